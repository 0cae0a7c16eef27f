#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
# Says why the modules cannot be built against the kernel tree $1, and what to do, if they cannot.
# Kbuild's own errors for these cases name neither. If they can, it prints the arguments that
# make needs to find the tools, one on each line.
set -eu

kdir=$1
supported=${CARD_SERIES:-7.2 7.3}
config=$kdir/include/config/auto.conf
arch=$(dpkg --print-architecture 2>/dev/null) || arch=amd64
backports="install Debian's own with \`apt install -t trixie-backports linux-image-$arch linux-headers-$arch\`"

refuse() {
	printf 'card: no modules for %s: %s; %s\n' "${release:-$kdir}" "$1" "$2" >&2
	exit 1
}

has() {
	grep -qx "CONFIG_$1=[ym]" "$config"
}

# The version of the tool $1 that built the kernel, without its patch level.
series_of() {
	sed -En "s/^CONFIG_$1_VERSION_TEXT=[^ ]* ([0-9]+\.[0-9]+).*/\1/p" "$config"
}

# The first of the arguments that is a program.
first_of() {
	for program; do
		command -v "$program" && return
	done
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
if ! { has X86_64 || has ARM64; } || has UML; then
	refuse "that kernel is for neither x86-64 nor arm64" "use a machine of one of those architectures"
fi
has PAGE_SIZE_4KB ||
	refuse "its pages are not of 4 KiB, as CARD's blocks are" "use a kernel whose pages are, or $backports"
for option in RUST MODULES MODULE_UNLOAD BLOCK INET CRYPTO_LIB_SHA256 CRYPTO_LIB_UTILS; do
	has $option || refuse "that kernel lacks CONFIG_$option" "rebuild it with that, or $backports"
done
! has TRIM_UNUSED_KSYMS ||
	refuse "CONFIG_TRIM_UNUSED_KSYMS has removed symbols that CARD needs" "rebuild it without that, or $backports"
[ -f "$kdir/Module.symvers" ] ||
	refuse "that tree has no Module.symvers" "run \`make modules\` in it"
if has MODVERSIONS && [ ! -x "$kdir/scripts/gendwarfksyms/gendwarfksyms" ]; then
	refuse "it has CONFIG_MODVERSIONS, and its headers lack scripts/gendwarfksyms" \
		"run make with KDIR= the tree in which that kernel was built"
fi
if has CC_IS_CLANG; then
	command -v clang >/dev/null ||
		refuse "it was built by clang, which is missing" "run \`apt install clang lld llvm\`"
	echo LLVM=1
fi

# rustup's compiler often hides the one that built the kernel, which may also have its version in
# its name.
wanted=$(sed -n 's/^CONFIG_RUSTC_VERSION_TEXT=//p' "$config" | tr -d '"')
rust=$(series_of RUSTC)
found=none
for rustc in rustc /usr/bin/rustc "rustc-$rust" "/usr/lib/rust-$rust/bin/rustc"; do
	rustc=${RUSTC:-$rustc}
	text=$("$rustc" --version 2>/dev/null) || continue
	found=$text
	[ "$found" != "$wanted" ] || break
done
[ "$found" = "$wanted" ] ||
	refuse "it was built by $wanted, and this machine has $found" \
		"install that very compiler (Debian 13's: \`apt install rustc/trixie rust-src/trixie\`), or name it in RUSTC"
bindgen=$(first_of "${BINDGEN:-bindgen-$(series_of BINDGEN)}" "${BINDGEN:-bindgen}") ||
	refuse "bindgen is missing" "run \`apt install bindgen\`, or name it in BINDGEN"
# bindgen runs it, but can do without.
rustfmt=$(first_of "${RUSTFMT:-rustfmt-$rust}") || rustfmt=rustfmt

if [ ! -f "$kdir/rust/libkernel.rmeta" ]; then
	version=$(sed -n 's/.*" Debian \(.*\)"/\1/p' "$kdir/include/generated/package.h" 2>/dev/null) || true
	[ -n "$version" ] ||
		refuse "its headers lack the Rust metadata, and are not Debian's" \
			"run make with KDIR= the tree in which that kernel was built"
	[ -f "${RUST_LIB_SRC:-$("$rustc" --print sysroot)/lib/rustlib/src/rust/library}/core/src/lib.rs" ] ||
		refuse "the source of Rust's library is missing" \
			"run \`apt install rust-src/trixie\`, or install rust-$rust-src for a versioned compiler"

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
printf '%s\n' "RUSTC=$rustc" "BINDGEN=$bindgen" "RUSTFMT=$rustfmt"
