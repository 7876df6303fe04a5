# For `promtool test rules`. Time starts at 0, and there is a sample each minute.
rule_files: [../../deploy/prometheus/rules.yml]
tests:
  - name: the first alarm ever is one alert through a restart and a move, and then ends
    interval: 1m
    input_series:
      - series: batchmon_event_timestamp_seconds{job="batchmon",instance="a",kind="alarm",unit="R 1&",sensor="temp",chart="noise",severity="high",batch="B1",recipe="A",id="1f",cause="temp:noise rose"}
        values: _x5 290 stale
      - series: batchmon_event_timestamp_seconds{job="batchmon",instance="b",kind="alarm",unit="R 1&",sensor="temp",chart="noise",severity="high",batch="B1",recipe="A",id="1f",cause="temp:noise rose"}
        values: _x9 290x30 2390x5
    alert_rule_test:
      - { eval_time: 4m, alertname: BatchAlarm }
      - &firing
        eval_time: 5m
        alertname: BatchAlarm
        exp_alerts:
          - exp_labels: { job: batchmon, severity: critical, unit: R 1&, sensor: temp, chart: noise, batch: B1, recipe: A, id: 1f, cause: "temp:noise rose" }
            exp_annotations:
              summary: "Batch B1 of A on R 1& is abnormal: temp:noise rose"
              page: http://127.0.0.1:9464/batch?id=1f
              runbook: docs/alerts.md#batchalarm
      - { <<: *firing, eval_time: 8m }
      - { <<: *firing, eval_time: 19m }
      - { eval_time: 21m, alertname: BatchAlarm }
      - { <<: *firing, eval_time: 41m }

  - name: a move to an instance with another page neither repeats an alarm nor hides a new one
    interval: 1m
    input_series:
      - series: batchmon_event_timestamp_seconds{job="batchmon",page="http://b",kind="alarm",unit="R1"}
        values: _x5 290x3 stale _x110 290x29 stale
      - series: batchmon_event_timestamp_seconds{job="batchmon",page="http://a",kind="alarm",unit="R1"}
        values: _x9 290x110 stale _x29 290x2 9150x30
      - series: batchmon_event_timestamp_seconds{job="batchmon",page="http://c",kind="alarm",unit="R1"}
        values: _x190 290x5
    promql_expr_test:
      - &on_b
        eval_time: 6m
        expr: count by (page) (ALERTS{alertname="BatchAlarm"})
        exp_samples: [{ labels: '{page="http://b"}', value: 1 }]
      - { <<: *on_b, eval_time: 10m }
      - { <<: *on_b, eval_time: 19m }
      - { eval_time: 152m, expr: 'count_over_time(ALERTS{alertname="BatchAlarm"}[130m])' }
      - { <<: *on_b, eval_time: 154m, exp_samples: [{ labels: '{page="http://a"}', value: 1 }] }
      - { eval_time: 195m, expr: 'count_over_time(ALERTS{alertname="BatchAlarm"}[25m])' }

  - name: a failed scrape repeats no loss, and the same count after a restart is a new one
    interval: 1m
    input_series:
      - { series: batchmon_skipped_messages_total, values: &counts 0x4 7x34 stale 7x39 0 7x20 }
      - { series: 'batchmon_rejects_total{reason="late"}', values: *counts }
    promql_expr_test:
      - &both
        eval_time: 6m
        expr: count(ALERTS{alertname=~"Messages.*"})
        exp_samples: [{ labels: "{}", value: 2 }]
      - { eval_time: 81m, expr: 'count_over_time(ALERTS{alertname=~"Messages.*"}[59m])' }
      - { <<: *both, eval_time: 84m }

  - name: each rule fires for its own trouble
    interval: 1m
    input_series:
      # Raised an hour before Prometheus could scrape it.
      - { series: 'batchmon_event_timestamp_seconds{kind="drift",unit="R1"}', values: _x60 10x9 }
      - { series: 'batchmon_event_timestamp_seconds{kind="early_warning",unit="R1"}', values: _x60 3590x9 }
      - { series: 'batchmon_event_timestamp_seconds{kind="unscored",unit="R1"}', values: _x60 3590x9 }
      - { series: 'batchmon_last_reading_timestamp_seconds{unit="R1"}', values: 3000x70 }
      - { series: 'batchmon_unit_running{unit="R1"}', values: 1x70 }
      - { series: 'batchmon_last_reading_timestamp_seconds{unit="idle"}', values: 1x70 }
      - { series: 'batchmon_unit_running{unit="idle"}', values: 0x70 }
      - { series: 'batchmon_idle_seconds{unit="R2"}', values: 82700+60x70 }
      - { series: 'batchmon_idle_seconds{unit="R1"}', values: 0x70 }
      - { series: 'batchmon_rejects_total{reason="late"}', values: _x60 1x9 }
      - { series: 'batchmon_rejects_total{reason="time"}', values: 5x70 }
      - { series: batchmon_skipped_messages_total, values: 0x59 7x9 }
      - { series: batchmon_split_units, values: 0x59 1x9 }
      - { series: 'batchmon_lag_messages{partition="0"}', values: 0x59 200000x9 }
      - { series: 'batchmon_partition_stalled{partition="1"}', values: 0x59 1x9 }
      - { series: batchmon_reference_reload_success, values: 1x59 0x9 }
      - { series: batchmon_reference_proposed, values: 0x55 1x14 }
      - { series: batchmon_learning_problems, values: 0x70 }
      - { series: 'up{job="batchmon"}', values: 1x59 0x9 }
    promql_expr_test:
      - { eval_time: 55m, expr: ALERTS }
      - eval_time: 66m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="BatchDrift"}', value: 1 }
          - { labels: '{alertname="BatchEarlyWarning"}', value: 1 }
          - { labels: '{alertname="BatchUnscored"}', value: 1 }
          - { labels: '{alertname="UnitSilent"}', value: 1 }
          - { labels: '{alertname="UnitOnlyIdle"}', value: 1 }
          - { labels: '{alertname="MessagesRejected"}', value: 1 }
          - { labels: '{alertname="MessagesLost"}', value: 1 }
          - { labels: '{alertname="UnitSplit"}', value: 1 }
          - { labels: '{alertname="InputLagging"}', value: 2 }
          - { labels: '{alertname="ReferenceReloadFailed"}', value: 1 }
          - { labels: '{alertname="ReferenceNeedsReview"}', value: 1 }
          - { labels: '{alertname="BatchmonDown"}', value: 1 }
