apiVersion: 1
providers:
  - name: dnp3-host
    options: { path: /dashboards }
