#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
#   build-modules.sh KDIR OUT [MAKE ARGUMENT...]
#
# Builds the modules in OUT for the kernel tree KDIR. Both make and DKMS come here.
set -eu

scripts=$(dirname "$(realpath "$0")")
kdir=$1
out=$(realpath -m "$2")
shift 2

tools=$("$scripts/check-kdir.sh" "$kdir")
while read -r tool; do
	export "${tool?}"
	set -- "$tool" "$@"
done <<EOF
$tools
EOF
case " ${MAKEFLAGS:-} $* " in
*" -j"*) ;;
*) set -- "-j$(nproc)" "$@" ;;
esac

if [ ! -f "$kdir/rust/libkernel.rmeta" ]; then
	# The kernel has the versions of its crates' symbols already, and these objects have no code.
	"$scripts/rust-metadata.sh" "$kdir" "$out.kernel" skip_gendwarfksyms=1 "$@"
	kdir=$out.kernel
	# BTF for a module needs tools that the headers may lack, and says nothing of Rust.
	set -- CONFIG_DEBUG_INFO_BTF_MODULES= "$@"
fi

# Objects do not record which kernel's Rust metadata they were built against.
kernel=$(cat "$kdir/include/config/kernel.release" && cksum <"$kdir/rust/libkernel.rmeta")
if [ "$kernel" != "$(cat "$out/.kernel" 2>/dev/null)" ]; then
	[ ! -f "$out/.kernel" ] || rm -r "$out"
	mkdir -p "$out"
	echo "$kernel" >"$out/.kernel"
fi
exec make --no-print-directory -C "$kdir" M="${scripts%/*}" MO="$out" "$@" modules
