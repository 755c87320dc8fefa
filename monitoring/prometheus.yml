# A whole Prometheus configuration for one box. For more boxes, add targets and give each `admin` an address
# that Prometheus can reach.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: ripcache
    static_configs:
      - targets: ["127.0.0.1:9150"]
