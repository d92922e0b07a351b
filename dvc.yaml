# The channels and models live in the chanlab workspace. The files here are their receipts:
# results/dataset.json holds the dataset's digest, so the sweep runs again when the data changes.
stages:
  generate:
    cmd: >-
      mkdir -p results &&
      chanlab data generate ${scenario} ${data} --json > results/dataset.json
    deps:
      - chanlab/radio/presets
      - chanlab/simulators
    outs:
      - results/dataset.json:
          cache: false
  sweep:
    cmd: chanlab sweep ${scenario} ${sweep} --metrics results/metrics.json
    deps:
      - chanlab/estimators
      - results/dataset.json
    metrics:
      - results/metrics.json:
          cache: false
