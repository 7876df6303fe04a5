# Add this job to the config of a Prometheus in the cluster. Do not scrape the Service `batchmon`,
# which answers from a different pod each time.
scrape_configs:
  - job_name: batchmon
    dns_sd_configs:
      - names: [batchmon-pods.default.svc.cluster.local] # Put your namespace for `default`.
        type: A
        port: 9464
    relabel_configs:
      - target_label: page
        replacement: http://127.0.0.1:9464 # Where a person's browser finds the page.
