# SPDX-License-Identifier: GPL-2.0-only OR MIT
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: card-csi
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: card-csi}
  template:
    metadata:
      labels: {app.kubernetes.io/name: card-csi}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "7441"
    spec:
      # The driver works only in the host's network.
      hostNetwork: true
      automountServiceAccountToken: false
      enableServiceLinks: false
      priorityClassName: system-node-critical
      nodeSelector: {kubernetes.io/os: linux}
      tolerations:
        - operator: Exists
      containers:
        - name: card-csi
          image: card-csi
          envFrom:
            - configMapRef: {name: card-csi}
          env:
            - name: CARD_NODE
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
          ports:
            - {name: http, containerPort: 7441}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          securityContext:
            # Kubernetes lets no other container make mounts for the host.
            privileged: true
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: kubelet, mountPath: /var/lib/kubelet, mountPropagation: Bidirectional}
            - {name: devices, mountPath: /dev}
            - {name: notes, mountPath: /run/card}
            - {name: key, mountPath: /etc/card-csi, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: kubelet
          hostPath: {path: /var/lib/kubelet, type: Directory}
        - name: devices
          hostPath: {path: /dev, type: Directory}
        - name: notes
          hostPath: {path: /run/card, type: DirectoryOrCreate}
        - name: key
          secret: {secretName: card-key, optional: true, defaultMode: 0400}
        # Keys pass through here, so it must not be on a disk.
        - name: scratch
          emptyDir: {medium: Memory}
