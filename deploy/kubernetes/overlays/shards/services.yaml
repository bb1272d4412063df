apiVersion: v1
kind: Service
metadata:
  name: dnp3-host-0
spec:
  selector: { statefulset.kubernetes.io/pod-name: dnp3-host-0 }
  ports:
    - { name: dnp3, port: 20000, targetPort: 20000 }
---
apiVersion: v1
kind: Service
metadata:
  name: dnp3-host-1
spec:
  selector: { statefulset.kubernetes.io/pod-name: dnp3-host-1 }
  ports:
    - { name: dnp3, port: 20000, targetPort: 20001 }
---
apiVersion: v1
kind: Service
metadata:
  name: dnp3-host-2
spec:
  selector: { statefulset.kubernetes.io/pod-name: dnp3-host-2 }
  ports:
    - { name: dnp3, port: 20000, targetPort: 20002 }
