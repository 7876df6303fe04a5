# Written by `make monitoring` from deploy/monitoring/alerts.py. Edit that.
apiVersion: 1
groups:
- orgId: 1
  name: batchmon
  folder: batchmon
  interval: 30s
  rules:
  - uid: batchmon-batchalarm
    title: BatchAlarm
    condition: B
    data:
    - refId: A
      datasourceUid: batchmon-prometheus
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: A
        expr: label_replace(label_replace(bottomk by (job, unit, severity, sensor, chart, recipe, batch,
          id, cause) (1, (min by (job, unit, severity, sensor, chart, recipe, batch, id, cause, page)
          (min_over_time(timestamp(batchmon_event_timestamp_seconds{kind="alarm"})[15m:5s])) or (max by
          (job, unit, severity, sensor, chart, recipe, batch, id, cause, page) (max_over_time(batchmon_event_timestamp_seconds{kind="alarm"}[15m]))
          * 0 + time())) and ((max by (job, unit, severity, sensor, chart, recipe, batch, id, cause, page)
          (max_over_time(batchmon_event_timestamp_seconds{kind="alarm"}[15m])) > time() - 6 * 3600) unless
          (max by (job, unit, severity, sensor, chart, recipe, batch, id, cause, page) (max_over_time(batchmon_event_timestamp_seconds{kind="alarm"}[15m]))
          <= on (job, unit, severity, sensor, chart, recipe, batch, id, cause) group_left () max by (job,
          unit, severity, sensor, chart, recipe, batch, id, cause) (max_over_time(batchmon_event_timestamp_seconds{kind="alarm"}[6h]
          offset 15m))))), "severity", "critical", "severity", "high"), "severity", "warning", "severity",
          "low")
        instant: true
        range: false
    - refId: B
      datasourceUid: __expr__
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: B
        type: math
        expression: is_number($A)
    for: 0s
    noDataState: OK
    execErrState: Error
    labels: {}
    annotations:
      summary: 'Batch {{ .Labels.batch }}{{ if .Labels.recipe }} of {{ .Labels.recipe }}{{ end }} on {{
        .Labels.unit }} is abnormal: {{ .Labels.cause }}'
      page: '{{ or .Labels.page "http://127.0.0.1:9464" }}/batch?id={{ urlquery .Labels.id }}'
      runbook: docs/alerts.md#batchalarm
    notification_settings:
      receiver: batchmon
  - uid: batchmon-batchearlywarning
    title: BatchEarlyWarning
    condition: B
    data:
    - refId: A
      datasourceUid: batchmon-prometheus
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: A
        expr: label_replace(label_replace(bottomk by (job, unit, severity, sensor, chart, recipe, batch,
          id, cause) (1, (min by (job, unit, severity, sensor, chart, recipe, batch, id, cause, page)
          (min_over_time(timestamp(batchmon_event_timestamp_seconds{kind="early_warning"})[15m:5s])) or
          (max by (job, unit, severity, sensor, chart, recipe, batch, id, cause, page) (max_over_time(batchmon_event_timestamp_seconds{kind="early_warning"}[15m]))
          * 0 + time())) and ((max by (job, unit, severity, sensor, chart, recipe, batch, id, cause, page)
          (max_over_time(batchmon_event_timestamp_seconds{kind="early_warning"}[15m])) > time() - 6 *
          3600) unless (max by (job, unit, severity, sensor, chart, recipe, batch, id, cause, page) (max_over_time(batchmon_event_timestamp_seconds{kind="early_warning"}[15m]))
          <= on (job, unit, severity, sensor, chart, recipe, batch, id, cause) group_left () max by (job,
          unit, severity, sensor, chart, recipe, batch, id, cause) (max_over_time(batchmon_event_timestamp_seconds{kind="early_warning"}[6h]
          offset 15m))))), "severity", "critical", "severity", "high"), "severity", "warning", "severity",
          "low")
        instant: true
        range: false
    - refId: B
      datasourceUid: __expr__
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: B
        type: math
        expression: is_number($A)
    for: 0s
    noDataState: OK
    execErrState: Error
    labels: {}
    annotations:
      summary: 'Batch {{ .Labels.batch }}{{ if .Labels.recipe }} of {{ .Labels.recipe }}{{ end }} on {{
        .Labels.unit }} is running, and looks wrong: {{ .Labels.cause }}'
      page: '{{ or .Labels.page "http://127.0.0.1:9464" }}/batch?id={{ urlquery .Labels.id }}'
      runbook: docs/alerts.md#batchearlywarning
    notification_settings:
      receiver: batchmon
  - uid: batchmon-batchdrift
    title: BatchDrift
    condition: B
    data:
    - refId: A
      datasourceUid: batchmon-prometheus
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: A
        expr: label_replace(label_replace(bottomk by (job, unit, severity, sensor, chart, recipe, batch,
          id, cause) (1, (min by (job, unit, severity, sensor, chart, recipe, batch, id, cause, page)
          (min_over_time(timestamp(batchmon_event_timestamp_seconds{kind="drift"})[15m:5s])) or (max by
          (job, unit, severity, sensor, chart, recipe, batch, id, cause, page) (max_over_time(batchmon_event_timestamp_seconds{kind="drift"}[15m]))
          * 0 + time())) and ((max by (job, unit, severity, sensor, chart, recipe, batch, id, cause, page)
          (max_over_time(batchmon_event_timestamp_seconds{kind="drift"}[15m])) > time() - 6 * 3600) unless
          (max by (job, unit, severity, sensor, chart, recipe, batch, id, cause, page) (max_over_time(batchmon_event_timestamp_seconds{kind="drift"}[15m]))
          <= on (job, unit, severity, sensor, chart, recipe, batch, id, cause) group_left () max by (job,
          unit, severity, sensor, chart, recipe, batch, id, cause) (max_over_time(batchmon_event_timestamp_seconds{kind="drift"}[6h]
          offset 15m))))), "severity", "critical", "severity", "high"), "severity", "warning", "severity",
          "low")
        instant: true
        range: false
    - refId: B
      datasourceUid: __expr__
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: B
        type: math
        expression: is_number($A)
    for: 0s
    noDataState: OK
    execErrState: Error
    labels: {}
    annotations:
      summary: 'Batch {{ .Labels.batch }}{{ if .Labels.recipe }} of {{ .Labels.recipe }}{{ end }} on {{
        .Labels.unit }} shows a drift: {{ .Labels.cause }}'
      page: '{{ or .Labels.page "http://127.0.0.1:9464" }}/batch?id={{ urlquery .Labels.id }}'
      runbook: docs/alerts.md#batchdrift
    notification_settings:
      receiver: batchmon
  - uid: batchmon-batchunscored
    title: BatchUnscored
    condition: B
    data:
    - refId: A
      datasourceUid: batchmon-prometheus
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: A
        expr: label_replace(label_replace(bottomk by (job, unit, severity, sensor, chart, recipe, batch,
          id, cause) (1, (min by (job, unit, severity, sensor, chart, recipe, batch, id, cause, page)
          (min_over_time(timestamp(batchmon_event_timestamp_seconds{kind="unscored"})[15m:5s])) or (max
          by (job, unit, severity, sensor, chart, recipe, batch, id, cause, page) (max_over_time(batchmon_event_timestamp_seconds{kind="unscored"}[15m]))
          * 0 + time())) and ((max by (job, unit, severity, sensor, chart, recipe, batch, id, cause, page)
          (max_over_time(batchmon_event_timestamp_seconds{kind="unscored"}[15m])) > time() - 6 * 3600)
          unless (max by (job, unit, severity, sensor, chart, recipe, batch, id, cause, page) (max_over_time(batchmon_event_timestamp_seconds{kind="unscored"}[15m]))
          <= on (job, unit, severity, sensor, chart, recipe, batch, id, cause) group_left () max by (job,
          unit, severity, sensor, chart, recipe, batch, id, cause) (max_over_time(batchmon_event_timestamp_seconds{kind="unscored"}[6h]
          offset 15m))))), "severity", "critical", "severity", "high"), "severity", "warning", "severity",
          "low")
        instant: true
        range: false
    - refId: B
      datasourceUid: __expr__
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: B
        type: math
        expression: is_number($A)
    for: 0s
    noDataState: OK
    execErrState: Error
    labels: {}
    annotations:
      summary: 'Batch {{ .Labels.batch }}{{ if .Labels.recipe }} of {{ .Labels.recipe }}{{ end }} on {{
        .Labels.unit }} could not be scored: {{ .Labels.cause }}'
      page: '{{ or .Labels.page "http://127.0.0.1:9464" }}/batch?id={{ urlquery .Labels.id }}'
      runbook: docs/alerts.md#batchunscored
    notification_settings:
      receiver: batchmon
  - uid: batchmon-unitsilent
    title: UnitSilent
    condition: B
    data:
    - refId: A
      datasourceUid: batchmon-prometheus
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: A
        expr: time() - max by (job, page, unit) (batchmon_last_reading_timestamp_seconds) > 86400 - 85800
          * max by (job, page, unit) (batchmon_unit_running)
        instant: true
        range: false
    - refId: B
      datasourceUid: __expr__
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: B
        type: math
        expression: is_number($A)
    for: 0s
    noDataState: OK
    execErrState: Error
    labels:
      severity: warning
    annotations:
      summary: '{{ .Labels.unit }} has sent nothing for 10 minutes of a batch, or for a day'
      page: '{{ or .Labels.page "http://127.0.0.1:9464" }}/unit?name={{ urlquery .Labels.unit }}'
      runbook: docs/alerts.md#unitsilent
    notification_settings:
      receiver: batchmon
  - uid: batchmon-unitonlyidle
    title: UnitOnlyIdle
    condition: B
    data:
    - refId: A
      datasourceUid: batchmon-prometheus
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: A
        expr: max by (job, page, unit) (batchmon_idle_seconds) > 86400
        instant: true
        range: false
    - refId: B
      datasourceUid: __expr__
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: B
        type: math
        expression: is_number($A)
    for: 0s
    noDataState: OK
    execErrState: Error
    labels:
      severity: warning
    annotations:
      summary: '{{ .Labels.unit }} has sent readings for a day, but none of them was in a batch'
      page: '{{ or .Labels.page "http://127.0.0.1:9464" }}/unit?name={{ urlquery .Labels.unit }}'
      runbook: docs/alerts.md#unitonlyidle
    notification_settings:
      receiver: batchmon
  - uid: batchmon-messagesrejected
    title: MessagesRejected
    condition: B
    data:
    - refId: A
      datasourceUid: batchmon-prometheus
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: A
        expr: sum by (job, page, reason) (((last_over_time(batchmon_rejects_total[15m]) > 0) unless (last_over_time(batchmon_rejects_total[15m])
          == last_over_time(batchmon_rejects_total[1d] offset 15m))) or (increase(batchmon_rejects_total[15m])
          > 0))
        instant: true
        range: false
    - refId: B
      datasourceUid: __expr__
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: B
        type: math
        expression: is_number($A)
    for: 0s
    noDataState: OK
    execErrState: Error
    labels:
      severity: warning
    annotations:
      summary: 'Messages are being rejected: {{ .Labels.reason }}'
      page: '{{ or .Labels.page "http://127.0.0.1:9464" }}/'
      runbook: docs/alerts.md#messagesrejected
    notification_settings:
      receiver: batchmon
  - uid: batchmon-messageslost
    title: MessagesLost
    condition: B
    data:
    - refId: A
      datasourceUid: batchmon-prometheus
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: A
        expr: sum by (job, page) (((last_over_time(batchmon_skipped_messages_total[15m]) > 0) unless (last_over_time(batchmon_skipped_messages_total[15m])
          == last_over_time(batchmon_skipped_messages_total[1d] offset 15m))) or (increase(batchmon_skipped_messages_total[15m])
          > 0))
        instant: true
        range: false
    - refId: B
      datasourceUid: __expr__
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: B
        type: math
        expression: is_number($A)
    for: 0s
    noDataState: OK
    execErrState: Error
    labels:
      severity: critical
    annotations:
      summary: Readings were gone from Kafka before batchmon read them
      page: '{{ or .Labels.page "http://127.0.0.1:9464" }}/'
      runbook: docs/alerts.md#messageslost
    notification_settings:
      receiver: batchmon
  - uid: batchmon-unitsplit
    title: UnitSplit
    condition: B
    data:
    - refId: A
      datasourceUid: batchmon-prometheus
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: A
        expr: max by (job, page) (batchmon_split_units) > 0
        instant: true
        range: false
    - refId: B
      datasourceUid: __expr__
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: B
        type: math
        expression: is_number($A)
    for: 0s
    noDataState: OK
    execErrState: Error
    labels:
      severity: critical
    annotations:
      summary: A unit's readings arrive on several partitions
      page: '{{ or .Labels.page "http://127.0.0.1:9464" }}/'
      runbook: docs/alerts.md#unitsplit
    notification_settings:
      receiver: batchmon
  - uid: batchmon-inputlagging
    title: InputLagging
    condition: B
    data:
    - refId: A
      datasourceUid: batchmon-prometheus
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: A
        expr: max by (job, page, partition) (batchmon_lag_messages > 100000 or batchmon_partition_stalled
          == 1)
        instant: true
        range: false
    - refId: B
      datasourceUid: __expr__
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: B
        type: math
        expression: is_number($A)
    for: 5m
    noDataState: OK
    execErrState: Error
    labels:
      severity: warning
    annotations:
      summary: Partition {{ .Labels.partition }} is far behind, or has stalled
      page: '{{ or .Labels.page "http://127.0.0.1:9464" }}/'
      runbook: docs/alerts.md#inputlagging
    notification_settings:
      receiver: batchmon
  - uid: batchmon-referencereloadfailed
    title: ReferenceReloadFailed
    condition: B
    data:
    - refId: A
      datasourceUid: batchmon-prometheus
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: A
        expr: batchmon_reference_reload_success == 0
        instant: true
        range: false
    - refId: B
      datasourceUid: __expr__
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: B
        type: math
        expression: is_number($A)
    for: 1m
    noDataState: OK
    execErrState: Error
    labels:
      severity: warning
    annotations:
      summary: '{{ .Labels.instance }} cannot load a changed reference, and keeps the old one'
      page: '{{ or .Labels.page "http://127.0.0.1:9464" }}/'
      runbook: docs/alerts.md#referencereloadfailed
    notification_settings:
      receiver: batchmon
  - uid: batchmon-referenceneedsreview
    title: ReferenceNeedsReview
    condition: B
    data:
    - refId: A
      datasourceUid: batchmon-prometheus
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: A
        expr: max by (job, page) (batchmon_reference_proposed + batchmon_learning_problems) > 0
        instant: true
        range: false
    - refId: B
      datasourceUid: __expr__
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: B
        type: math
        expression: is_number($A)
    for: 10m
    noDataState: OK
    execErrState: Error
    labels:
      severity: warning
    annotations:
      summary: A new reference is proposed, or a fit gave nothing to use
      page: '{{ or .Labels.page "http://127.0.0.1:9464" }}/references'
      runbook: docs/alerts.md#referenceneedsreview
    notification_settings:
      receiver: batchmon
  - uid: batchmon-batchmondown
    title: BatchmonDown
    condition: B
    data:
    - refId: A
      datasourceUid: batchmon-prometheus
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: A
        expr: up{job="batchmon"} == 0 or batchmon_ready == 0 or absent(up{job="batchmon"})
        instant: true
        range: false
    - refId: B
      datasourceUid: __expr__
      relativeTimeRange:
        from: 600
        to: 0
      model:
        refId: B
        type: math
        expression: is_number($A)
    for: 3m
    noDataState: OK
    execErrState: Error
    labels:
      severity: critical
    annotations:
      summary: batchmon {{ .Labels.instance }} is down, or is not getting its readings
      page: '{{ or .Labels.page "http://127.0.0.1:9464" }}/'
      runbook: docs/alerts.md#batchmondown
    notification_settings:
      receiver: batchmon
