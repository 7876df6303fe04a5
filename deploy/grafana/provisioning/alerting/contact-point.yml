apiVersion: 1
contactPoints:
  - orgId: 1
    name: batchmon
    receivers:
      - uid: batchmon-webhook
        type: webhook
        settings:
          url: $ALERT_WEBHOOK_URL # Grafana fills this in from its environment.
