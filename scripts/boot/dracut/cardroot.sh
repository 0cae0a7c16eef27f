#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
#   cardroot INTERFACE NETROOT FOLDER
#
# dracut runs this for each interface that comes up.

# shellcheck source=/dev/null
. /lib/dracut-lib.sh

# Without systemd-resolved, nothing passes on the name servers that systemd-networkd has learnt.
copy_name_servers() {
	while IFS='=' read -r key values; do
		case $key in
		DNS) for value in $values; do echo "nameserver $value"; done ;;
		DOMAINS) echo "search $values" ;;
		esac
	done </run/systemd/netif/state >/etc/resolv.conf.new
	mv -f /etc/resolv.conf.new /etc/resolv.conf
}

if [ ! -s /etc/resolv.conf ] && [ -e /run/systemd/netif/state ]; then
	copy_name_servers
	# They may come later, through another interface.
	while sleep 2; do copy_name_servers; done &
	copier=$!
	trap 'kill $copier' EXIT
fi

# The files of /etc/cmdline.d count too.
until [ -L /run/card/root ] || cardctl boot "$3" --cmdline "$(getcmdline)"; do
	emergency_shell "Cannot mount $2. Leaving this shell tries again."
done
