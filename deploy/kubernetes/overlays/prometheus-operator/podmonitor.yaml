apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: dnp3-host
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: { app.kubernetes.io/name: dnp3-host }
  podMetricsEndpoints:
    - { port: http, interval: 15s }
