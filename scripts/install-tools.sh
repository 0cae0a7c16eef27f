#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
# Installs the programs built in $1 under $DESTDIR$PREFIX, with their units, udev rule, manual
# pages, completions and example configuration. Both make and the Debian package come here.
set -eu

built=$1
scripts=$(dirname "$0")
root=${DESTDIR:-}
prefix=${PREFIX:-/usr/local}
umask 022

for program in cardctl card-sim; do
	if [ ! -x "$built/$program" ]; then
		echo "error: there is no $program in $built: run \`make\` first" >&2
		exit 1
	fi
	install -D -t "$root$prefix/bin" "$built/$program"
done

# mount looks for its helpers in no other prefix.
mkdir -p "$root/usr/sbin"
ln -sfr "$root$prefix/bin/cardctl" "$root/usr/sbin/mount.card"
ln -sfr "$root$prefix/bin/cardctl" "$root/usr/sbin/umount.card"

units=$root$prefix/lib/systemd/system
rules=$root$prefix/lib/udev/rules.d
mkdir -p "$units/shutdown.target.wants"
bindir=$(printf '%s\n' "$prefix/bin" | sed 's/[\\&|]/\\&/g')
for file in "$scripts"/system/*; do
	case $file in
	*.rules) folder=$rules ;;
	*.yml) folder=$root$prefix/share/card ;;
	*) folder=$units ;;
	esac
	mkdir -p "$folder"
	sed "s|@BINDIR@|$bindir|g" "$file" >"$folder/${file##*/}"
done
ln -sf ../card-watch.service "$units/shutdown.target.wants/"

"$built/cardctl" generate "$root$prefix/share"
"$built/card-sim" generate "$root$prefix/share"
if [ "$prefix" != /usr ]; then
	# zsh reads vendor-completions in /usr alone.
	mkdir -p "$root$prefix/share/zsh/site-functions"
	for program in cardctl card-sim; do
		mv "$root$prefix/share/zsh/vendor-completions/_$program" "$root$prefix/share/zsh/site-functions"
	done
	rmdir --ignore-fail-on-non-empty "$root$prefix/share/zsh/vendor-completions"
fi

[ -e "$root/etc/card/card.conf" ] ||
	install -D -m 644 -t "$root/etc/card" "$scripts/../tools/cardctl/card.conf"

if [ -z "$root" ] && [ -d /run/systemd/system ]; then
	systemctl daemon-reload
	udevadm control --reload
	echo "To apply /etc/card/card.conf now and at each boot: systemctl enable --now card"
fi
