description: OTFS with one embedded pilot and a full guard, at 125 to 500 km/h
waveform: block
grid: {modulation: otfs, rows: 128, columns: 16, scs_khz: 15, cyclic_prefix: 5}
# The pilot gets the energy of the 11 x 16 cells that carry no data: its amplitude is sqrt(176).
pilots: {rows: 64, columns: 0, guard_rows: 5, guard_columns: all}
channel:
  model: jakes
  tap_powers_db: [0, 0, 0, 0]
  speed_kmh: [125, 250, 500]
  carrier_ghz: 4
snr_db: [0, 5, 10, 15, 20, 25, 30]
trajectories: 1000
