apiVersion: 1
providers:
  - name: batchmon
    folder: batchmon
    type: file
    options:
      path: /etc/grafana/dashboards
