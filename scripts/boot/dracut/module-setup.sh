#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-only
# shellcheck disable=SC2154 # dracut sets the variables, and calls the functions.

check() {
	require_binaries cardctl
}

depends() {
	echo network
}

installkernel() {
	# shellcheck disable=SC2046 # Each module is a word.
	hostonly='' instmods overlay erofs ext4 squashfs \
		$(find "$srcmods/" -regex '.*/card\(_[a-z0-9_]*\)?\.ko[.a-z]*' -printf '%f\n' | cut -d . -f 1)
}

install() {
	local file
	inst_multiple cardctl blkid mount
	while read -r file; do
		inst_simple "$file"
	done < <(/usr/lib/card/list-files "$kernel")
	inst_hook cmdline 90 "$moddir/parse-cardroot.sh"
	inst_script "$moddir/cardroot.sh" /sbin/cardroot
	dracut_need_initqueue
}
