# SPDX-License-Identifier: GPL-2.0-only OR MIT
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: kube-system
resources:
  - csi-driver.yaml
  - daemon-set.yaml
images:
  - name: card-csi
    # If you have pushed the image to a registry, write its name there.
    newName: localhost/card-csi
    newTag: 0.2.0
