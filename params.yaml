# What `dvc repro` generates and sweeps. The keys of `data` and `sweep` are the commands' options.
scenario: demo  # for a scenario file, also add its path to the first stage's `deps` in dvc.yaml
data:
  trajectories: 600
  seed: 0
sweep:
  families: lmmse,graphnet
  time: 1m
  seed: 0
