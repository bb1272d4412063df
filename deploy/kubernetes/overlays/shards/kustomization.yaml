# Three pods with one configuration, each behind its own Service.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../base, services.yaml]
replicas:
  - { name: dnp3-host, count: 3 }
configMapGenerator:
  - { name: dnp3-host, behavior: replace, files: [host.yaml] }
patches:
  # A Service in front of all the pods would send masters to the wrong shard.
  - patch: |
      $patch: delete
      apiVersion: v1
      kind: Service
      metadata:
        name: dnp3-host
