# Takes the place of lookup.yaml when one pod cannot hold the index: four nodes and their front.
# Both need to read CATALOG. For another number of parts, change `replicas`, `--part` and the
# `--node` list together, and run `earmark reindex --parts` with the same number.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: earmark-lookup
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: earmark-node
spec:
  serviceName: earmark-node
  replicas: 4
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: earmark-node }
  template:
    metadata:
      labels: { app: earmark-node }
    spec:
      serviceAccountName: earmark-lookup
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: serve
          image: earmark
          args:
            - serve
            - $(CATALOG)
            - --part=$(ORDINAL)/4
            - --host=0.0.0.0
            - --port=8000
            - --workers=4
            - --poll-seconds=30
          ports:
            - { name: http, containerPort: 8000 }
          envFrom:
            - configMapRef: { name: earmark }
          env:
            # Kubernetes sets this label from version 1.28 on.
            - name: ORDINAL
              valueFrom:
                fieldRef: { fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']" }
            - name: EARMARK_TOKEN
              valueFrom:
                secretKeyRef: { name: earmark-lookup, key: token }
            - { name: EARMARK_CACHE, value: /cache/earmark }
            - { name: EARMARK_CACHE_GB, value: "40" }
          # Mapped files count against the memory limit, so it has to hold the part's index.
          resources:
            requests: { cpu: "4", memory: 16Gi, ephemeral-storage: 30Gi }
            limits: { memory: 16Gi }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 5
            failureThreshold: 360
          # Ready once its part is fetched and in memory.
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 20
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
            - { name: cache, mountPath: /cache }
      volumes:
        - { name: tmp, emptyDir: {} }
  # The cache outlives the pod, so a restarted node fetches only what has changed.
  volumeClaimTemplates:
    - metadata:
        name: cache
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 60Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: earmark-node
spec:
  clusterIP: None
  # The front asks each node whether it is ready, and need not wait for DNS to learn of it.
  publishNotReadyAddresses: true
  selector: { app: earmark-node }
  ports:
    - { name: http, port: 8000, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: earmark-node
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: earmark-node }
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
            - --keep=$(KEPT)
            - --node=http://earmark-node-0.earmark-node:8000
            - --node=http://earmark-node-1.earmark-node:8000
            - --node=http://earmark-node-2.earmark-node:8000
            - --node=http://earmark-node-3.earmark-node:8000
            - --host=0.0.0.0
            - --port=8000
            - --workers=2
            - --poll-seconds=30
          ports:
            - { name: http, containerPort: 8000 }
          envFrom:
            - configMapRef: { name: earmark }
          env:
            - name: EARMARK_TOKEN
              valueFrom:
                secretKeyRef: { name: earmark-lookup, key: token }
          # It holds no index. Uploads and their samples wait in /tmp.
          resources:
            requests: { cpu: "2", memory: 5Gi, ephemeral-storage: 100Gi }
            limits: { memory: 5Gi }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 5
            failureThreshold: 60
          # Ready while every part has a node.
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
