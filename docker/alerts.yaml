# Example Prometheus rules for `chanlab serve`. Name this file under `rule_files`.
# Each threshold is a starting point: set it above what your own traffic shows on a good day.
groups:
  - name: chanlab
    rules:
      # Where a model misses the pilots, `guard` replaces its estimate by one that fits them. The
      # residual then looks well, so this rule counts the replacements and the unusual offsets.
      - alert: ChanlabDrift
        expr: |
          max by (scenario, family, version) (
            sum by (scenario, family, version, kind) (
              rate(chanlab_estimate_warnings_total{kind=~"misfit|offset"}[10m])
            )
          )
          / sum by (scenario, family, version) (rate(chanlab_estimate_seconds_count[10m]))
          > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            The channels of {{ $labels.scenario }} are not those that its model was fitted on.
            Run `chanlab data capture` and sweep the result.

      # The same for a model without `guard`, whose misses stay in the residual.
      - alert: ChanlabPilotMisfit
        expr: |
          histogram_quantile(0.9, sum by (scenario, family, version, le) (
            rate(chanlab_estimate_pilot_residual_ratio_bucket[10m])
          )) > 2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            The estimates of {{ $labels.scenario }} miss the pilots by more than twice the noise.
            Look for new channels, an interferer or a wrong noise_var.

      - alert: ChanlabCapturesDropped
        expr: sum by (scenario) (rate(chanlab_captured_requests_total{outcome="dropped"}[10m])) > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: Requests of {{ $labels.scenario }} cannot be captured. The server's log says why.
