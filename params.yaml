scenario: demo
data:
  trajectories: 600
  seed: 0
sweep:
  families: lmmse,graphnet
  time: 1m
  seed: 0
