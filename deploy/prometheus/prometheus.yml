global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: streamrul
    static_configs:
      - targets: ["streamrul:9464"]
