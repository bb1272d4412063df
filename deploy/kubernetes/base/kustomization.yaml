apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [statefulset.yaml, services.yaml, secret.yaml, networkpolicy.yaml]
labels:
  - pairs: { app.kubernetes.io/name: dnp3-host }
    includeSelectors: true
images:
  # Point this at the registry that you pushed the image to.
  - { name: dnp3-host, newName: dnp3-host, newTag: 0.1.0 }
configMapGenerator:
  - name: dnp3-host
    files: [host.yaml]
generatorOptions:
  # The name stays the same, so a change is reloaded in place and restarts no pod.
  disableNameSuffixHash: true
