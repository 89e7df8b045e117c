# Scrapes each replica, never the load balancer, and loads the alerts. The names are those of the Compose stack.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # The alerts know the job by this name. Under [tls], add `scheme: https` and a `tls_config` with the `ca_file`.
  - job_name: tagward
    static_configs:
      - targets: ["tagward-a:8470", "tagward-b:8470"]
