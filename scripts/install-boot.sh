#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
# Installs the initramfs hooks, and the units of a system that boots from CARD, under $DESTDIR.
# They expect cardctl in /usr/bin.
set -eu

root=$(realpath -m "${DESTDIR:-/}")
cd "$(dirname "$0")/boot"
umask 022

install -D list-files.sh "$root/usr/lib/card/list-files"
install -D lock-shutdown.sh "$root/usr/lib/card/lock-shutdown"
install -D -t "$root/usr/lib/dracut/modules.d/95card" dracut/*

tools=$root/usr/share/initramfs-tools
install -D initramfs-tools/hook.sh "$tools/hooks/card"
install -D initramfs-tools/init-top.sh "$tools/scripts/init-top/card"
install -m 644 initramfs-tools/boot.sh "$tools/scripts/card"

units=$root/usr/lib/systemd/system
install -D -m 644 -t "$units" card-root.service card-ending@.path
for target in multi-user halt kexec poweroff reboot; do
	mkdir -p "$units/$target.target.wants"
done
ln -sf ../card-root.service "$units/multi-user.target.wants/"
for target in halt kexec poweroff reboot; do
	ln -sf ../card-ending@.path "$units/$target.target.wants/card-ending@$target.path"
done

[ -e "$root/etc/default/card-boot" ] || install -D -m 644 card-boot.default "$root/etc/default/card-boot"
