apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dnp3-host
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: dnp3-host }
  policyTypes: [Ingress, Egress]
  ingress:
    # Masters. Add an ipBlock for each control centre outside the cluster.
    - from:
        - podSelector: {}
      ports:
        - { protocol: TCP, port: 20000, endPort: 20099 }
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports:
        - { protocol: TCP, port: 9620 }
  egress:
    # Name lookups only. Add an ipBlock for the field devices, and for any master that the host dials.
    - ports:
        - { protocol: UDP, port: 53 }
        - { protocol: TCP, port: 53 }
