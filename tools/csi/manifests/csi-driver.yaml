# SPDX-License-Identifier: GPL-2.0-only OR MIT
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.card
spec:
  attachRequired: false
  # kubelet could not change the owners of read-only files.
  fsGroupPolicy: None
  # This tells the plug-in whether a volume is inline.
  podInfoOnMount: true
  volumeLifecycleModes: [Ephemeral, Persistent]
