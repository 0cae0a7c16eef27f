#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
# Says why the modules cannot be built against the kernel tree $1, and what to do, if they cannot.
# Kbuild's own errors for these cases name neither. If they can, it prints the rustc to use.
set -eu

kdir=$1
supported=${CARD_SERIES:-7.2 7.3}
config=$kdir/include/config/auto.conf
backports="install Debian's own with \`apt install -t trixie-backports linux-image-amd64 linux-headers-amd64\`"

refuse() {
	printf 'card: no modules for %s: %s; %s\n' "${release:-$kdir}" "$1" "$2" >&2
	exit 1
}

[ -f "$config" ] ||
	refuse "it is not a configured kernel tree" \
		"install the kernel's headers, or run make with KDIR=DIR or KDIR=stock"
release=$(cat "$kdir/include/config/kernel.release" 2>/dev/null) ||
	refuse "that tree has not been built" "run \`make modules_prepare\` in it"

series=$(echo "$release" | sed -E 's/^([0-9]+\.[0-9]+).*/\1/')
case " $supported " in
*" $series "*) ;;
*) refuse "Linux $series is not among the supported series ($supported)" "use a kernel that is, or $backports" ;;
esac
grep -qx CONFIG_RUST=y "$config" ||
	refuse "that kernel lacks CONFIG_RUST" "rebuild it with that, or $backports"

# rustup's compiler often hides the one that built the kernel.
wanted=$(sed -n 's/^CONFIG_RUSTC_VERSION_TEXT=//p' "$config" | tr -d '"')
for rustc in "${RUSTC:-rustc}" "${RUSTC:-/usr/bin/rustc}"; do
	found=$("$rustc" --version 2>/dev/null) || found=none
	[ "$found" != "$wanted" ] || break
done
[ "$found" = "$wanted" ] ||
	refuse "it was built by $wanted, and this machine has $found" \
		"install that very compiler (Debian 13's: \`apt install rustc/trixie rust-src/trixie\`), or name it in RUSTC"
command -v "${BINDGEN:-bindgen}" >/dev/null ||
	refuse "bindgen is missing" "run \`apt install bindgen\`"

if [ ! -f "$kdir/rust/libkernel.rmeta" ]; then
	version=$(sed -n 's/.*" Debian \(.*\)"/\1/p' "$kdir/include/generated/package.h" 2>/dev/null) || true
	[ -n "$version" ] ||
		refuse "its headers lack the Rust metadata, and are not Debian's" \
			"run make with KDIR= the tree in which that kernel was built"
	[ -f "$("$rustc" --print sysroot)/lib/rustlib/src/rust/library/core/src/lib.rs" ] ||
		refuse "the source of Rust's library is missing" "run \`apt install rust-src/trixie\`"

	# Another version could yield the same symbol names for other layouts.
	package=linux-source-$series
	have=none
	if [ -f "$(dirname "$(realpath "$kdir")")/$package.tar.xz" ]; then
		have=$(dpkg-query --show --showformat='${Version}' "$package" 2>/dev/null) || have=none
	fi
	[ "$have" = "$version" ] ||
		refuse "it needs version $version of $package, and this machine has $have" \
			"run \`apt install $package=$version\`, or move to the kernel of the newest $package"
fi
echo "$rustc"
