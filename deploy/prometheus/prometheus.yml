global:
  scrape_interval: 10s
  evaluation_interval: 10s

# Grafana sends the notifications in the compose stack. To have Alertmanager send them
# instead, add an `alerting` section here and remove Grafana's rules.
rule_files: [rules.yml]

scrape_configs:
  - job_name: batchmon
    static_configs:
      - targets: ["batchmon:9464"]
        labels:
          page: http://127.0.0.1:9464 # Where a person's browser finds the page; alerts link to it.
