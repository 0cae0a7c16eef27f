#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
#   rust-metadata.sh HEADERS TREE [MAKE ARGUMENT...]
#
# Makes TREE, a kernel tree that Rust modules build against, from Debian's HEADERS folder and the
# archive of linux-source beside it. Nothing outside TREE is written.
#
# The headers have the kernel's configuration and tools, but not the metadata of its Rust crates.
# The same source, configuration and compiler yield that again, with the same symbol names.
set -eu

headers=$(realpath "$1")
tree=$(realpath -m "$2")
shift 2

series=$(sed -E 's/^([0-9]+\.[0-9]+).*/\1/' "$headers/include/config/kernel.release")
archive=${headers%/*}/linux-source-$series.tar.xz
common=${headers%/*}/$(sed -n 's|^include .*/\([^/]*\)/Makefile$|\1|p' "$headers/Makefile")

recipe=$(echo "$headers" && cat "$0" "$headers/.config" "$headers/Module.symvers" | cksum)
[ "$recipe" != "$(cat "$tree/.recipe" 2>/dev/null)" ] || exit 0

echo "Generating the Rust metadata of ${headers##*/} from $archive"
rm -rf "$tree"
mkdir -p "$tree"
cd "$tree"

# Debian splits the headers in two, and the flavour's Makefile only points to the common one.
cp -RLs "$common"/* .
cp -RLs "$headers/arch" "$headers/include" .
ln -s "$headers/.config" "$headers/.kernelvariables" "$headers/Module.symvers" .

# The bindings also include a few drivers' private headers.
xz --decompress --stdout --threads=0 "$archive" |
	tar --extract --no-same-owner --strip-components=1 --wildcards --no-wildcards-match-slash \
		'*/rust' '*/scripts/generate_rust_target.rs' '*/drivers/base/*.h' '*/drivers/android/binder/*.h'

# arm64 uses a target that is built into rustc.
if grep -qx CONFIG_X86_64=y .config; then
	"${RUSTC:-rustc}" --edition=2021 -o scripts/generate_rust_target scripts/generate_rust_target.rs
	scripts/generate_rust_target <include/config/auto.conf >scripts/target.json
fi

# Kbuild takes the crates for an external module's, and so leaves the configuration alone. The
# kernel has their code already. Unlike --emit=metadata, -Zno-codegen still records which functions
# those are, so that modules call them and do not bring copies.
echo 'obj-y := rust/' >Kbuild
make --no-print-directory M="$tree" KRUSTFLAGS=-Zno-codegen OBJCOPY=true cmd_objtool= "$@" rust/kernel.o

echo "$recipe" >.recipe
