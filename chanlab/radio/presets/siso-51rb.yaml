description: One antenna on 20 MHz with type 2 DM-RS positions
grid: {subcarriers: 612, symbols: 14, scs_khz: 30, slots: 1}
antennas: 1
pilots: {symbols: [2, 11], period: 12, offsets: [0, 1, 6, 7]}
channel:
  model: tdl
  profiles: [TDL-A, TDL-B, TDL-C, TDL-D, TDL-E]
  delay_spread_ns: {min: 1, max: 300}
  doppler_hz: {min: 5, max: 250}
snr_db: [-5, 0, 5, 10, 15, 20]
trajectories: 2000
