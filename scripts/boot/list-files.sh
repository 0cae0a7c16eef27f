#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
#   list-files KERNEL
#
# Prints the files of /etc that an initramfs needs, one on a line, and warns of what is missing.
set -eu

warn() {
	echo "card-boot: warning: $1, so this initramfs cannot boot from CARD; $2" >&2
}

modinfo -k "$1" card >/dev/null 2>&1 ||
	warn "Linux $1 has no card module" "install card-modules or card-dkms for it"

KEY_FILE=
# shellcheck source=/dev/null
[ ! -e /etc/default/card-boot ] || . /etc/default/card-boot
if [ -n "$KEY_FILE" ]; then
	set -- "$KEY_FILE"
else
	set -- /etc/card/keys/*
fi
if [ $# -gt 1 ]; then
	warn "/etc/card/keys has several keys" "set KEY_FILE in /etc/default/card-boot to the root image's"
elif [ ! -f "$1" ]; then
	warn "there is no key $1" "run \`cardctl keygen --for NAME\`, and rebuild the initramfs"
else
	echo "$1"
fi

for file in /etc/card/card.conf /etc/card/card.conf.d/*.conf; do
	[ ! -f "$file" ] || echo "$file"
done
