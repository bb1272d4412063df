apiVersion: v1
kind: Service
metadata:
  name: dnp3-host
spec:
  # For masters outside the cluster, use type LoadBalancer. Add externalTrafficPolicy: Local if you use allow_from.
  ports:
    - { name: dnp3, port: 20000, targetPort: 20000 }
---
apiVersion: v1
kind: Service
metadata:
  name: dnp3-host-http
spec:
  clusterIP: None
  ports:
    - { name: http, port: 9620, targetPort: http }
