# Asset alerts drop the instance label, so they keep firing when an asset moves to another daemon.
groups:
  - name: streamrul-assets
    rules:
      # The advice does not waver, so this fires once in a life.
      - alert: StreamrulReplacementDue
        expr: |
          max by (fleet, asset) (streamrul_asset_replace_advised) == 1
          unless on (fleet, asset) streamrul_asset_status{status="failed"}
        labels:
          severity: warning
        annotations:
          summary: "Replace {{ $labels.asset }} ({{ $labels.fleet }}) at the next chance."

      # For fleets with no `maintenance`, and so no advice. Fires below 10% and holds up to 20%.
      - alert: StreamrulFailureSoon
        expr: |
          min by (fleet, asset) (streamrul_asset_life_left_ratio) < 0.2
          and min by (fleet, asset) (min_over_time(streamrul_asset_life_left_ratio[1h])) < 0.1
          unless on (fleet, asset) streamrul_asset_replace_advised
          unless on (fleet, asset) streamrul_asset_status{status="failed"}
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.asset }} ({{ $labels.fleet }}) has {{ $value | humanizePercentage }} of a typical life left."

      - alert: StreamrulAssetFailed
        expr: max by (fleet, asset) (streamrul_asset_status{status="failed"})
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.asset }} ({{ $labels.fleet }}) is past its threshold."

      # Raise the limit for a fleet that reports less often than twice an hour.
      - alert: StreamrulAssetSilent
        expr: |
          min by (fleet, asset) (streamrul_asset_staleness_seconds) > 3600
          unless on (fleet, asset) streamrul_asset_status{status="failed"}
          unless on (fleet, asset) streamrul_asset_stopped == 1
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.asset }} ({{ $labels.fleet }}) has had no update for {{ $value | humanizeDuration }}."

      # A short burst passes. A sensor that is good only now and then still counts as faulty.
      - alert: StreamrulSensorFault
        expr: max by (fleet, asset, signal, fault) (max_over_time(streamrul_asset_sensor_fault[5m]))
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.asset }} ({{ $labels.fleet }}) is predicted without {{ $labels.signal }}: {{ $labels.fault }}."

      # A large fleet meets a run of bad luck now and then, but soon has the good lives that clear it.
      - alert: StreamrulModelDrift
        expr: max by (fleet) (streamrul_model_drift) == 1
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "Predictions for {{ $labels.fleet }} have become worse. Fit again with the recent lives."

  - name: streamrul-daemon
    rules:
      - alert: StreamrulLagging
        expr: sum by (topic) (streamrul_lag_messages) > 10000
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} messages of {{ $labels.topic }} are waiting, so predictions are behind."

      # A reason's series begins with its first rejects, which increase() alone would miss.
      - alert: StreamrulDeadLetters
        expr: |
          sum by (fleet, reason) (
            (streamrul_rejected_total unless streamrul_rejected_total offset 10m)
            or increase(streamrul_rejected_total[10m])
          ) > 0
        labels:
          severity: warning
        annotations:
          summary: "Messages for {{ $labels.fleet }} are being refused: {{ $labels.reason }}."

      - alert: StreamrulNotReady
        expr: streamrul_ready == 0 or up{job="streamrul"} == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} is not publishing predictions."

      # For 2 of the last 5 minutes, on any daemon and for any reason, so one that comes and goes counts too.
      - alert: StreamrulPartitionUnserved
        expr: |
          count_over_time(
            max by (fleet, partition) (streamrul_partition_unserved{reason!="starting"})[5m:15s]
          ) > 8
          and max by (fleet, partition) (max_over_time(streamrul_partition_unserved[1m]))
        labels:
          severity: critical
        annotations:
          summary: "Partition {{ $labels.partition }} of {{ $labels.fleet }} is not being served. /readyz says why."

      # A target that service discovery has dropped is not down: it has no series at all.
      - alert: StreamrulAllGone
        expr: absent(up{job="streamrul"})
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Prometheus knows of no daemon, so no other alert can fire."

      # By count, since a restarted pod has a new address. A lower count becomes the usual one in an hour.
      - alert: StreamrulDaemonGone
        expr: |
          quantile_over_time(0.5, count(up{job="streamrul"})[2h:1m]) - count(up{job="streamrul"}) >= 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Prometheus knows of {{ $value }} fewer daemons than usual."

      - alert: StreamrulReloadFailed
        expr: streamrul_last_reload_successful == 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} refused the new models and still serves the old ones."
