description: One uplink symbol at a dual-polarised 8 x 8 array, tested on RB counts unseen in training
grid:
  subcarriers: 120
  symbols: 1
  scs_khz: 30
  slots: 1
  train_rb: [2, 4, 6]
  test_rb: [2, 3, 4, 5, 6, 8, 10]
antennas: {polarisations: 2, columns: 8, rows: 8}
pilots: {symbols: [0], period: 1, offsets: [0]}
channel:
  model: uma
  carrier_ghz: 2.6
  speed_kmh: 0
  line_of_sight: false
  indoor_probability: 0
snr_db: [-20, -16, -12, -8, -4, 0, 4, 8, 12, 16, 20]
trajectories: 1500
