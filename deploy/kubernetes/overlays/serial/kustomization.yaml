# A serial port, handed to the pod by a device plugin, so that it needs no privilege and no hostPath.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../base]
configMapGenerator:
  - { name: dnp3-host, behavior: replace, files: [host.yaml] }
patches:
  - patch: |
      apiVersion: apps/v1
      kind: StatefulSet
      metadata:
        name: dnp3-host
      spec:
        template:
          spec:
            securityContext:
              supplementalGroups: [20]  # the group that owns the port on the node, often dialout
            containers:
              - name: dnp3-host
                resources:
                  limits:
                    example.com/serial: 1  # the name that your device plugin advertises
