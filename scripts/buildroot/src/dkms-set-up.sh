#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-only
#
# Runs in a new Debian system, with the network. Installs what DKMS needs to build for the newest
# kernel of the series $1, flavour $2 and architecture $3, and the dependencies $4.
set -euo pipefail

series=$1 flavor=$2 arch=$3 depends=$4
printf '%s\n' 'APT::Get::Assume-Yes "true";' 'APT::Install-Recommends "false";' \
	'APT::Sandbox::User "root";' >/etc/apt/apt.conf.d/guest
cd /root

if ! abi=$(apt-cache pkgnames "linux-binary-$series" |
	sed -En "s/^linux-binary-([0-9].*\+deb[0-9]+)-$flavor$/\1/p" | sort -V | tail -n 1 | grep .); then
	echo "this suite has no $flavor kernel of Linux $series" >&2
	exit 1
fi
release=$abi-$flavor
echo "$release" >release

apt-get install "linux-headers-$release:$arch"
# The archive's newest source may be ahead of its newest signed kernel.
version=$(dpkg-query --show --showformat='${Version}' "linux-headers-$release")
apt-get install "linux-source-$(cut -d . -f 1,2 <<<"$version")=$version"
# A kernel that CARD can't serve, and a strip that knows both architectures.
[ "$arch" != arm64 ] || apt-get install "linux-headers-$abi-arm64-16k:arm64" binutils-multiarch
apt-get satisfy "$depends"
apt-get download linux-{base,binary,modules}-"$release:$arch"
