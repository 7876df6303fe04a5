# First: kubectl create configmap batchmon --from-file=batchmon.toml
# With `learn = true` in it, the references are kept in Kafka, and no volume is needed. Otherwise add
# --from-file=reference.json. A ConfigMap holds 1 MiB, so mount a volume for a larger reference.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: batchmon
spec:
  replicas: 3
  selector:
    matchLabels: { app: batchmon }
  template:
    metadata:
      labels: { app: batchmon }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: batchmon
          image: batchmon:VERSION # Built from deploy/Dockerfile, and tagged as `batchmon --version` says.
          args: [run, --config, /etc/batchmon/batchmon.toml]
          env:
            - name: BATCHMON_KAFKA__PASSWORD
              valueFrom:
                secretKeyRef: { name: batchmon, key: password, optional: true }
          ports:
            - { name: http, containerPort: 9464 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 5
            failureThreshold: 36
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 1Gi }
            limits: { memory: 6Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/batchmon, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: batchmon } }
        - { name: tmp, emptyDir: {} }
---
apiVersion: v1
kind: Service
metadata:
  name: batchmon
  labels: { app: batchmon }
spec:
  selector: { app: batchmon }
  ports:
    - { name: http, port: 9464, targetPort: http }
---
# Each pod has the metrics of its own partitions only, so Prometheus must scrape every one, ready
# or not. This name gives all their addresses; scrape.yml beside this file uses it.
apiVersion: v1
kind: Service
metadata:
  name: batchmon-pods
  labels: { app: batchmon }
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: batchmon }
  ports:
    - { name: http, port: 9464, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: batchmon
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: batchmon }
