# It needs to read CATALOG, and to write in KEPT. The sizes suit 100,000 tracks.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: earmark-lookup
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: earmark-lookup
spec:
  replicas: 2
  selector:
    matchLabels: { app: earmark-lookup }
  strategy:
    rollingUpdate: { maxUnavailable: 0 }
  template:
    metadata:
      labels: { app: earmark-lookup }
    spec:
      serviceAccountName: earmark-lookup
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: serve
          image: earmark
          args:
            - serve
            - $(CATALOG)
            - --host=0.0.0.0
            - --port=8000
            - --workers=4
            - --poll-seconds=30
            - --keep=$(KEPT)
          ports:
            - { name: http, containerPort: 8000 }
          envFrom:
            - configMapRef: { name: earmark }
          env:
            - name: EARMARK_TOKEN
              valueFrom:
                secretKeyRef: { name: earmark-lookup, key: token }
          # Mapped shards count against the memory limit, so it has to hold the index.
          # The disk holds 128 uploads of 512 MiB, each worker's expanded archive, and the cache.
          resources:
            requests: { cpu: "4", memory: 12Gi, ephemeral-storage: 100Gi }
            limits: { memory: 12Gi }
          # A new pod fetches the index before it opens the port.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 5
            failureThreshold: 360
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 20
            timeoutSeconds: 5
          # Requests keep arriving for a moment after the pod has been told to stop.
          lifecycle:
            preStop:
              exec: { command: [sleep, "5"] }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: tmp, emptyDir: {} }
---
apiVersion: v1
kind: Service
metadata:
  name: earmark-lookup
spec:
  selector: { app: earmark-lookup }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: earmark-lookup
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: earmark-lookup }
