apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - nightly.yaml
  - lookup.yaml # or nodes.yaml, for a catalog that is served in parts
images:
  - name: earmark
    newName: registry.example.com/earmark
    newTag: 0.3.0
configMapGenerator:
  - name: earmark
    literals:
      - SOURCE=gs://example-earmark-audio
      - CATALOG=gs://example-earmark-catalog
      - KEPT=gs://example-earmark-kept
      - UPLOADS=gs://example-earmark-uploads-catalog
      - RESCANS=gs://example-earmark-rescans
