apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dnp3-host
spec:
  serviceName: dnp3-host-http
  replicas: 1
  podManagementPolicy: Parallel
  template:
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: dnp3-host
          image: dnp3-host
          args: [run, /etc/dnp3-host/host.yaml, --log-format, json]
          env:
            - name: DNP3_HOST_SHARD
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
          ports:
            - { name: dnp3, containerPort: 20000 }
            - { name: http, containerPort: 9620 }
          startupProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
          # For 1,000 outstations that are polled each second; docs/performance.md has the sizing guide.
          # There is no CPU limit, since throttling would delay responses.
          resources:
            requests: { cpu: 250m, memory: 128Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/dnp3-host, readOnly: true }
            - { name: state, mountPath: /var/lib/dnp3-host }
      volumes:
        - name: config
          projected:
            defaultMode: 0440
            sources:
              - configMap: { name: dnp3-host }
              - secret:
                  name: dnp3-host
                  items: [{ key: token, path: token }]
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
