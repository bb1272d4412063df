# Empty, so that no token is ever published. The pod waits until it has one:
#   kubectl patch secret dnp3-host -p "{\"stringData\": {\"token\": \"$(openssl rand -hex 24)\"}}"
apiVersion: v1
kind: Secret
metadata:
  name: dnp3-host
type: Opaque
