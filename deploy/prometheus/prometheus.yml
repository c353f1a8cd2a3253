global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # The alerts know the job by this name.
  - job_name: trestle
    static_configs:
      - targets: ["127.0.0.1:8081"]

# Without an Alertmanager, alerts show in Prometheus and reach nobody.
#alerting:
#  alertmanagers:
#    - static_configs:
#        - targets: ["127.0.0.1:9093"]
