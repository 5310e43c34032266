# It needs to read SOURCE and KEPT, and to read, write and delete in CATALOG, UPLOADS and RESCANS.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: earmark-nightly
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: earmark-nightly
spec:
  schedule: "0 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 21600
  jobTemplate:
    spec:
      # A retry reuses what the failed pod had hashed.
      backoffLimit: 2
      activeDeadlineSeconds: 82800
      template:
        spec:
          serviceAccountName: earmark-nightly
          automountServiceAccountToken: false
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            seccompProfile: { type: RuntimeDefault }
          # Init containers run in turn, each only if the one before it succeeded.
          initContainers:
            - &step
              name: ingest
              image: earmark
              args: [ingest, $(SOURCE), $(CATALOG), --prune, --json]
              envFrom:
                - configMapRef: { name: earmark }
              # It starts a decoder or builder of 2 GB for each core of the limit. The driver needs
              # room beside them, since exceeding the limit kills the whole container.
              resources:
                requests: { cpu: "4", memory: 12Gi, ephemeral-storage: 10Gi }
                limits: { cpu: "4", memory: 12Gi }
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: tmp, mountPath: /tmp }
            - <<: *step
              name: gc
              args: [gc, $(CATALOG), --json]
            - <<: *step
              name: ingest-uploads
              args: [ingest, $(KEPT), $(UPLOADS), --uploads, --prune, --json]
            - <<: *step
              name: gc-uploads
              args: [gc, $(UPLOADS), --json]
          # The rescan comes last, since a retry must not find its output finished.
          containers:
            - <<: *step
              name: rescan
              args: [rescan, $(CATALOG), $(UPLOADS), "$(RESCANS)/{date}", --since=last, --json]
              # Memory and disk have to hold the uploads' index. These suit 100,000 uploads.
              resources:
                requests: { cpu: "4", memory: 18Gi, ephemeral-storage: 20Gi }
                limits: { cpu: "4", memory: 18Gi }
          volumes:
            - { name: tmp, emptyDir: {} }
