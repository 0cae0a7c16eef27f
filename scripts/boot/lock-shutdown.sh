#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
# Locks the programs that begin and end a shutdown in memory, so that it needs no server.
set -eu

programs=$(ls /usr/bin/systemctl /usr/bin/dbus-daemon /usr/bin/dbus-broker \
	/usr/lib/systemd/systemd /usr/lib/systemd/systemd-executor \
	/usr/lib/systemd/systemd-logind /usr/lib/systemd/systemd-shutdown 2>/dev/null) || true
# shellcheck disable=SC2086 # None of these paths has a space.
libraries=$(ldd $programs | grep -o '[[:space:]]/[^ ]*' | sort -u)
# shellcheck disable=SC2086
exec cardctl boot-lock $programs $libraries /etc/ld.so.cache /usr/sbin/halt /usr/sbin/poweroff \
	/usr/sbin/reboot /usr/sbin/shutdown
