description: Four receive antennas on 20 MHz with type 1 DM-RS, under offsets and interference
grid: {subcarriers: 612, symbols: 14, scs_khz: 30, slots: 1}
antennas: 4
pilots: {symbols: [2, 11], period: 2, offsets: [0]}
channel:
  model: tdl
  profiles: [TDL-A, TDL-B, TDL-C]
  delay_spread_ns: {min: 10, max: 400}
  doppler_hz: {min: 5, max: 250}
  antenna_correlation: [low, medium, high]
impairments:
  timing_offset_ns: {min: -1000, max: 1000}
  frequency_offset_hz: {min: -1000, max: 1000}
  timing_jitter_ns: 0
  slot_phase: false
  prg_size: 0
  interferer: {probability: 0.3, rb: {min: 1, max: 8}, inr_db: {min: 0, max: 20}}
  spur: {probability: 0.2, power_db: {min: -10, max: 10}}
snr_db: [-5, 0, 5, 10, 15, 20]
trajectories: 1000
