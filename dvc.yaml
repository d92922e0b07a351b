# The channels and models live in the chanlab workspace. The files here are their receipts:
# results/dataset.json names the version to sweep, so the sweep runs again when the data changes.
stages:
  generate:
    cmd: >-
      mkdir -p results &&
      chanlab data generate "${scenario}" ${data} --json > results/dataset.json
    deps:
      - chanlab/cli/data.py
      - chanlab/cli/data_output.py
      - chanlab/pipelines/generate.py
      - chanlab/platform
      - chanlab/radio
      - chanlab/simulators
    outs:
      - results/dataset.json:
          cache: false
  sweep:
    cmd: >-
      chanlab sweep ${sweep} --metrics results/metrics.json
      $(python -c "import json, sys; print('{name}@{version}'.format(**json.load(sys.stdin)))"
      < results/dataset.json)
    deps:
      - chanlab
      - results/dataset.json
    metrics:
      - results/metrics.json:
          cache: false
