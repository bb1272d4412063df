# Scraping and alerts for the Prometheus operator. Add any label that your Prometheus selects them by.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../base, podmonitor.yaml, rules.yaml]
