#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
# shellcheck disable=SC2154 # mkinitramfs sets the version.
set -e

[ "${1:-}" != prereqs ] || exit 0
# shellcheck source=/dev/null
. /usr/share/initramfs-tools/hook-functions

copy_exec /usr/bin/cardctl
# BusyBox's ip would take this one's place in /usr/sbin.
copy_exec /usr/bin/ip /usr/lib/card/ip
/usr/lib/card/list-files "$version" | while read -r file; do
	copy_file config "$file"
done

# shellcheck disable=SC2046 # Each module is a word.
manual_add_modules overlay erofs ext4 squashfs \
	$(find "/lib/modules/$version/" -regex '.*/card\(_[a-z0-9_]*\)?\.ko[.a-z]*' -printf '%f\n' | cut -d . -f 1)
# The machine that builds the image says nothing of the network cards of those that boot it.
[ "$MODULES" != dep ] || auto_add_modules net
