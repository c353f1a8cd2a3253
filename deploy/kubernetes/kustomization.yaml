apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: trestle
resources: [trestle.yaml]
images:
  # Set newName to where you pushed the image.
  - name: trestle
    newTag: 0.1.0
# A change to the file changes the map's name, which restarts the bridge.
configMapGenerator:
  - name: trestle
    files: [trestle.toml]
