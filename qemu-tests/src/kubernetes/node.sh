# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
#
# Makes a guest a Kubernetes node. Its first disk has the programs, and its second the images. The
# caller has written /etc/kubeconfig, and set $index.

modprobe -a card_adaptive veth loop
mkdir -p /etc/cni/net.d /var/lib/{containerd,kubelet} /usr/local/bin
mount -t erofs -o ro /dev/vda /usr/local/bin
mount -t cgroup2 cgroup /sys/fs/cgroup
# containerd's overlays cannot lie on the root, which is an overlay itself.
mount -t tmpfs containerd /var/lib/containerd
mount -t tmpfs kubelet /var/lib/kubelet
mount --make-rshared /

cat >/etc/cni/net.d/pods.conf <<EOF
{"cniVersion": "1.0.0", "name": "pods", "type": "ptp",
 "ipam": {"type": "host-local", "subnet": "10.0.${index:?}.0/24", "routes": [{"dst": "0.0.0.0/0"}]}}
EOF
cat >/etc/containerd.toml <<EOF
version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/pause:latest"
cni.bin_dir = "/usr/local/bin"
EOF
cat >/etc/kubelet.yaml <<EOF
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
localStorageCapacityIsolation: false
makeIPTablesUtilChains: false
resolvConf: ""
# An unused image could not be pulled again.
imageGCHighThresholdPercent: 100
EOF

containerd --config=/etc/containerd.toml &>/var/log/containerd.log &
until [ -e /run/containerd/containerd.sock ]; do sleep 0.2; done
ctr --namespace=k8s.io images import /dev/vdb
# As a service manager would, this starts it again when it is killed.
while sleep 1; do
	kubelet --config=/etc/kubelet.yaml --kubeconfig=/etc/kubeconfig --housekeeping-interval=1m \
		--node-ip="192.0.2.$((100 + index))" || true
done &>/var/log/kubelet.log &
