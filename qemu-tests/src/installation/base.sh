#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-only
#
# Runs in a new Debian system, with the network. Installs the kernel $1 and the dependencies $2.
set -euo pipefail

# Emulated guests are slow to unpack an initramfs that has every driver.
echo MODULES=list >/etc/initramfs-tools/conf.d/guest
printf '%s\n' virtio_pci virtio_blk virtio_net >>/etc/initramfs-tools/modules
printf '%s\n' 'APT::Get::Assume-Yes "true";' 'APT::Install-Recommends "false";' \
	'APT::Sandbox::User "root";' >/etc/apt/apt.conf.d/guest

apt-get install -t trixie-backports "linux-image-$1" "linux-headers-$1"
# The archive's newest source may be ahead of its newest signed kernel.
version=$(dpkg-query --show --showformat='${Version}' "linux-headers-$1")
apt-get install "linux-source-$(cut -d . -f 1,2 <<<"$version")=$version"
# Debian 13's own kernel is one that CARD can't serve.
apt-get install linux-headers-cloud-amd64
apt-get satisfy "$2"
