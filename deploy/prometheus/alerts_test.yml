# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: where there is advice, it alone decides
    interval: 1m
    input_series:
      - {series: 'streamrul_asset_replace_advised{instance="a", fleet="pumps", asset="p1"}', values: 0 1 0}
      - {series: 'streamrul_asset_life_left_ratio{instance="a", fleet="pumps", asset="p1"}', values: 0.09 0.05 1}
      - {series: 'streamrul_asset_replace_advised{instance="a", fleet="pumps", asset="p2"}', values: 1 1 1}
      - {series: 'streamrul_asset_status{instance="a", fleet="pumps", asset="p2", status="failed"}', values: 1 1 1}
    alert_rule_test:
      - {eval_time: 0m, alertname: StreamrulFailureSoon}
      - {eval_time: 0m, alertname: StreamrulReplacementDue}
      - eval_time: 1m
        alertname: StreamrulReplacementDue
        exp_alerts:
          - exp_labels: {severity: warning, fleet: pumps, asset: p1}
            exp_annotations: {summary: Replace p1 (pumps) at the next chance.}
      - {eval_time: 2m, alertname: StreamrulReplacementDue}

  - name: failure soon fires below 10%, holds while wavering, and ends with a new life
    interval: 1m
    input_series:
      - series: streamrul_asset_life_left_ratio{instance="a", fleet="pumps", asset="p1"}
        values: 0.15 0.09 0.11 1
    alert_rule_test:
      - {eval_time: 0m, alertname: StreamrulFailureSoon}
      - eval_time: 1m
        alertname: StreamrulFailureSoon
        exp_alerts:
          - exp_labels: {severity: warning, fleet: pumps, asset: p1}
            exp_annotations: {summary: p1 (pumps) has 9% of a typical life left.}
      - eval_time: 2m
        alertname: StreamrulFailureSoon
        exp_alerts:
          - exp_labels: {severity: warning, fleet: pumps, asset: p1}
            exp_annotations: {summary: p1 (pumps) has 11% of a typical life left.}
      - {eval_time: 3m, alertname: StreamrulFailureSoon}

  - name: a failed asset raises one alert, even on two daemons at once
    interval: 1m
    input_series:
      - {series: 'streamrul_asset_life_left_ratio{instance="a", fleet="pumps", asset="p1"}', values: 0}
      - {series: 'streamrul_asset_staleness_seconds{instance="a", fleet="pumps", asset="p1"}', values: 9000}
      - {series: 'streamrul_asset_status{instance="a", fleet="pumps", asset="p1", status="failed"}', values: 1}
      - {series: 'streamrul_asset_status{instance="b", fleet="pumps", asset="p1", status="failed"}', values: 1}
      - {series: 'streamrul_asset_status{instance="a", fleet="pumps", asset="p2", status="healthy"}', values: 1}
    alert_rule_test:
      - {eval_time: 0m, alertname: StreamrulFailureSoon}
      - {eval_time: 0m, alertname: StreamrulAssetSilent}
      - eval_time: 0m
        alertname: StreamrulAssetFailed
        exp_alerts:
          - exp_labels: {severity: critical, fleet: pumps, asset: p1}
            exp_annotations: {summary: p1 (pumps) is past its threshold.}

  - name: a silent asset, unless it had stopped
    interval: 1m
    input_series:
      - series: streamrul_asset_staleness_seconds{instance="a", fleet="pumps", asset="p1"}
        values: 3600 3660 5
      - {series: 'streamrul_asset_stopped{instance="a", fleet="pumps", asset="p1"}', values: 0x2}
      - {series: 'streamrul_asset_staleness_seconds{instance="a", fleet="pumps", asset="p2"}', values: 9000x2}
      - {series: 'streamrul_asset_stopped{instance="a", fleet="pumps", asset="p2"}', values: 1x2}
    alert_rule_test:
      - {eval_time: 0m, alertname: StreamrulAssetSilent}
      - eval_time: 1m
        alertname: StreamrulAssetSilent
        exp_alerts:
          - exp_labels: {severity: warning, fleet: pumps, asset: p1}
            exp_annotations: {summary: p1 (pumps) has had no update for 1h 1m 0s.}
      - {eval_time: 2m, alertname: StreamrulAssetSilent}

  - name: a sensor fault that lasts or keeps coming back, but not a burst
    interval: 1m
    input_series:
      - series: streamrul_asset_sensor_fault{instance="a", fleet="pumps", asset="p1", signal="vib", fault="frozen"}
        values: 1x4 stale _ 1x4 stale _ 1x4 stale
      - series: streamrul_asset_sensor_fault{instance="a", fleet="pumps", asset="p2", signal="vib", fault="implausible"}
        values: 1x4 stale
    alert_rule_test:
      - {eval_time: 14m, alertname: StreamrulSensorFault}
      - eval_time: 16m
        alertname: StreamrulSensorFault
        exp_alerts:
          - exp_labels: {severity: warning, fleet: pumps, asset: p1, signal: vib, fault: frozen}
            exp_annotations: {summary: "p1 (pumps) is predicted without vib: frozen."}
      - {eval_time: 25m, alertname: StreamrulSensorFault}

  - name: lasting drift on any daemon
    interval: 1m
    input_series:
      - {series: 'streamrul_model_drift{instance="a", fleet="pumps"}', values: 0 1x65}
      - {series: 'streamrul_model_drift{instance="b", fleet="pumps"}', values: 0x65}
    alert_rule_test:
      - {eval_time: 30m, alertname: StreamrulModelDrift}
      - eval_time: 62m
        alertname: StreamrulModelDrift
        exp_alerts:
          - exp_labels: {severity: warning, fleet: pumps}
            exp_annotations: {summary: Predictions for pumps have become worse. Fit again with the recent lives.}

  - name: lag that lasts, but not a burst
    interval: 1m
    input_series:
      - {series: 'streamrul_lag_messages{topic="pumps", partition="0"}', values: 8000x15}
      - {series: 'streamrul_lag_messages{topic="pumps", partition="1"}', values: 4000x15}
      - {series: 'streamrul_lag_messages{topic="wings", partition="0"}', values: 90000x5 0x10}
    alert_rule_test:
      - {eval_time: 5m, alertname: StreamrulLagging}
      - eval_time: 11m
        alertname: StreamrulLagging
        exp_alerts:
          - exp_labels: {severity: warning, topic: pumps}
            exp_annotations: {summary: "12000 messages of pumps are waiting, so predictions are behind."}

  - name: the first dead letter, a quiet spell, then another
    interval: 1m
    input_series:
      - {series: 'streamrul_rejected_total{instance="a", fleet="pumps", reason="late"}', values: _ _ 1x20 2x5}
    alert_rule_test:
      - {eval_time: 1m, alertname: StreamrulDeadLetters}
      - eval_time: 3m
        alertname: StreamrulDeadLetters
        exp_alerts: &late
          - exp_labels: {severity: warning, fleet: pumps, reason: late}
            exp_annotations: {summary: "Messages for pumps are being refused: late."}
      - {eval_time: 20m, alertname: StreamrulDeadLetters}
      - {eval_time: 25m, alertname: StreamrulDeadLetters, exp_alerts: *late}

  - name: not ready or not there, but not a short restart
    interval: 1m
    input_series:
      - {series: 'streamrul_ready{job="streamrul", instance="a"}', values: 0x6}
      - {series: 'up{job="streamrul", instance="b"}', values: 0x6}
      - {series: 'streamrul_ready{job="streamrul", instance="c"}', values: 1 1 1 1 0 0 0}
    alert_rule_test:
      - eval_time: 6m
        alertname: StreamrulNotReady
        exp_alerts:
          - exp_labels: {severity: critical, job: streamrul, instance: a}
            exp_annotations: {summary: a is not publishing predictions.}
          - exp_labels: {severity: critical, job: streamrul, instance: b}
            exp_annotations: {summary: b is not publishing predictions.}

  - name: a partition that stays unserved as its reason and daemon change, but not a restore or a first start
    interval: 30s
    input_series:
      - series: streamrul_partition_unserved{instance="a", fleet="pumps", partition="0", reason="broker"}
        values: 1 1 1 stale
      - series: streamrul_partition_unserved{instance="b", fleet="pumps", partition="0", reason="restoring"}
        values: _ _ _ _ 1 1 1 stale
      - series: streamrul_partition_unserved{instance="b", fleet="pumps", partition="1", reason="restoring"}
        values: _ _ _ _ 1 1 1 stale
      - series: streamrul_partition_unserved{instance="c", fleet="pumps", partition="unknown", reason="starting"}
        values: 1x8
    alert_rule_test:
      - {eval_time: 1m, alertname: StreamrulPartitionUnserved}
      - eval_time: 3m
        alertname: StreamrulPartitionUnserved
        exp_alerts:
          - exp_labels: {severity: critical, fleet: pumps, partition: "0"}
            exp_annotations: {summary: Partition 0 of pumps is not being served. /readyz says why.}
      - {eval_time: 5m, alertname: StreamrulPartitionUnserved}

  - name: one target vanishes, and later the last
    interval: 1m
    input_series:
      - {series: 'up{job="streamrul", instance="a"}', values: 1x120 stale}
      - {series: 'up{job="streamrul", instance="b"}', values: 1x200 stale}
      - {series: 'up{job="other", instance="c"}', values: 1x500}
    alert_rule_test:
      - {eval_time: 124m, alertname: StreamrulDaemonGone}
      - {eval_time: 127m, alertname: StreamrulAllGone}
      - eval_time: 127m
        alertname: StreamrulDaemonGone
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Prometheus knows of 1 fewer daemons than usual.}
      - {eval_time: 190m, alertname: StreamrulDaemonGone}
      - eval_time: 207m
        alertname: StreamrulAllGone
        exp_alerts: &all-gone
          - exp_labels: {severity: critical, job: streamrul}
            exp_annotations: {summary: "Prometheus knows of no daemon, so no other alert can fire."}
      - {eval_time: 500m, alertname: StreamrulAllGone, exp_alerts: *all-gone}

  - name: pods come back under new addresses, one after a gap and one before the old has gone
    interval: 1m
    input_series:
      - {series: 'up{job="streamrul", instance="a"}', values: 1x60 stale}
      - {series: 'up{job="streamrul", instance="a2"}', values: _x63 1x60}
      - {series: 'up{job="streamrul", instance="b"}', values: 1x80 stale}
      - {series: 'up{job="streamrul", instance="b2"}', values: _x72 1x60}
    alert_rule_test:
      - {eval_time: 67m, alertname: StreamrulDaemonGone}
      - {eval_time: 90m, alertname: StreamrulDaemonGone}

  - name: refused models
    interval: 1m
    input_series:
      - {series: 'streamrul_last_reload_successful{instance="a"}', values: 1 0}
    alert_rule_test:
      - {eval_time: 0m, alertname: StreamrulReloadFailed}
      - eval_time: 1m
        alertname: StreamrulReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a refused the new models and still serves the old ones.}
