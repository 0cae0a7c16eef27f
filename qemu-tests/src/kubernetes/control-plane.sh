# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
#
# Starts Kubernetes' control plane in the rack, which only the guests can reach. The caller has
# written `kubeconfig` and `tokens`.

start() {
	"kubernetes/$1" "${@:2}" &>"$1.log" &
}

openssl genrsa -out accounts.key 2048
store=http://127.0.0.1:2379
start etcd --data-dir=/tmp/etcd --unsafe-no-fsync --listen-peer-urls=http://127.0.0.1:2380 \
	--listen-client-urls=$store --advertise-client-urls=$store
start kube-apiserver --etcd-servers=$store --cert-dir=/tmp/certificates \
	--advertise-address=192.0.2.1 --service-cluster-ip-range=198.51.100.0/24 \
	--token-auth-file=tokens --authorization-mode=RBAC --allow-privileged \
	--kubelet-preferred-address-types=InternalIP --service-account-issuer=https://192.0.2.1 \
	--service-account-key-file=accounts.key --service-account-signing-key-file=accounts.key
until kubernetes/kubectl --kubeconfig=kubeconfig get --raw /readyz &>/dev/null; do
	kill -0 $! || { tail kube-apiserver.log >&2 && exit 1; }
	sleep 1
done

alone=(--kubeconfig=kubeconfig --leader-elect=false --secure-port=0)
start kube-scheduler "${alone[@]}"
# An emulated node may be late with its reports.
start kube-controller-manager "${alone[@]}" --node-monitor-grace-period=5m \
	--root-ca-file=/tmp/certificates/apiserver.crt --service-account-private-key-file=accounts.key
