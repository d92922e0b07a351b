description: Four correlated antennas over ten slots, with four pilot symbols in each
grid: {subcarriers: 96, symbols: 14, scs_khz: [15, 30], slots: 10}
antennas: 4
pilots: {symbols: [2, 5, 8, 11], period: 12, offsets: [0, 6], antenna_shift: 1}
channel:
  model: tdl
  profiles: [TDL-A30, TDL-B100, TDL-C300]
  carrier_ghz: 3.5
  speed_kmh: [30, 90, 300]
  antenna_correlation: [low, medium, medium-a, high]
snr_db: [5, 10, 15, 20, 25]
trajectories: 800
