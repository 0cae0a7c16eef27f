#!/bin/busybox sh
# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=dash
#
# A guest's first process. It lays a writable layer over the read-only system disk, which all
# guests share, adds what was built from the checkout, and hands over to the agent.
set -e

/bin/busybox --install -s /bin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
while read -r module; do
	insmod "/drivers/$module"
done </drivers/order

# The system disk is the last.
for disk in /sys/block/vd*; do
	system=/dev/${disk##*/}
done
mount -t erofs -o ro "$system" /system
mount -t tmpfs changes /changes
cp -a /payload /changes/upper
mkdir /changes/work
mount -t overlay -o lowerdir=/system,upperdir=/changes/upper,workdir=/changes/work root /root

cd /root
for dir in dev proc sys; do
	mount -o move "/$dir" "$dir"
done
mkdir dev/pts dev/shm
mount -t devpts pts dev/pts
mount -t tmpfs shm dev/shm
mount -t tmpfs tmp tmp
mount -t tmpfs -o mode=755 run run
mount -t debugfs debug sys/kernel/debug
mount -t tracefs trace sys/kernel/tracing
ln -s /proc/self/fd dev/fd
ln -s fd/0 dev/stdin
ln -s fd/1 dev/stdout
ln -s fd/2 dev/stderr

port=$(echo sys/class/virtio-ports/*)
until [ -e "$port" ] && [ -e "dev/${port##*/}" ]; do
	sleep 0.1
	port=$(echo sys/class/virtio-ports/*)
done

# There is no udev for dmsetup to wait for. Busybox comes last, to fill the gaps.
export DM_DISABLE_UDEV=1 HOME=/root PATH=/usr/local/bin:/usr/sbin:/usr/bin:/usr/lib/busybox
# The shell stays, to reap orphans.
exec /bin/switch_root . /bin/sh -c "qemu-agent guest /dev/${port##*/}; exit"
