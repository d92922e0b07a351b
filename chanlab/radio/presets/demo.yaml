description: Four RB and two receive antennas, small enough to sweep in minutes
grid: {subcarriers: 48, symbols: 14, scs_khz: 30, slots: 4}
antennas: 2
pilots: {symbols: [2, 11], period: 12, offsets: [0, 1, 6, 7]}
channel:
  model: tdl
  profiles: [TDL-A, TDL-B, TDL-C]
  delay_spread_ns: {min: 10, max: 300}
  doppler_hz: {min: 5, max: 250}
snr_db: [0, 5, 10, 15, 20]
trajectories: 600
