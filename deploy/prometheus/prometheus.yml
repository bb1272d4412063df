global: { scrape_interval: 15s, evaluation_interval: 15s }
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: dnp3-host
    static_configs: [{ targets: ["dnp3-host:9620"] }]
