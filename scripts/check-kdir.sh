#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
# Says why Rust modules cannot be built against the kernel tree $1, if they cannot.
# Kbuild's own errors for these cases name neither the cause nor the remedy.
set -eu

kdir=$1
config=$kdir/include/config/auto.conf

refuse() {
	printf '%s\n' "error: cannot build against $kdir: $1" \
		"For Debian's own kernel, \`make KDIR=stock\` fetches all that is needed." >&2
	exit 1
}

[ -f "$config" ] ||
	refuse "it is not a configured kernel tree; name one with KDIR="
grep -qx CONFIG_RUST=y "$config" ||
	refuse "that kernel lacks CONFIG_RUST; name one that has it with KDIR="
[ -f "$kdir/rust/libkernel.rmeta" ] ||
	refuse "it lacks the Rust metadata, as header packages do; name the tree that the kernel was built in, or one after \`make modules_prepare\`"

wanted=$(sed -n 's/^CONFIG_RUSTC_VERSION_TEXT=//p' "$config" | tr -d '"')
found=$("${RUSTC:-rustc}" --version 2>/dev/null) || found=missing
[ "$found" = "$wanted" ] ||
	refuse "it needs $wanted and yours is $found; name that compiler with RUSTC="
