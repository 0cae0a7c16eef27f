#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-only
#
#   build.sh VERSION DIST [ARCH PROGRAMS NATIVE [RELEASE MODULE...]]
#
# Makes card-dkms in DIST, from the checkout. With PROGRAMS, a folder in which they were built for
# ARCH, it also makes card-tools; their builds in NATIVE write the manual. With the modules for a
# kernel's RELEASE, it also makes the packages for a root image.
# `cargo xtask package` runs this in a build root, whose libraries are Debian 13's.
set -euo pipefail

version=$1 dist=$(realpath "$2") arch=${3:-} programs=${4:-} native=${5:-} release=${6:-}
cd "$(dirname "$0")/../.."
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
umask 022

# Adds the control files to the tree $1, and packs it. $2 is what the package's name adds to that.
pack() {
	local tree=$work/$1 name=$1${2:-} size file
	install -D -m 644 scripts/debian/copyright "$tree/usr/share/doc/$name/copyright"
	size=$(du --summarize --apparent-size --block-size=1K "$tree" | cut -f 1)
	mkdir "$tree/DEBIAN"
	(cd "$tree" && find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)
	for file in "scripts/debian/$1"/*; do
		sed "s/@VERSION@/$version/g; s/@SIZE@/$size/; s/@LIBRARIES@/${libraries:-}/
			s/@RELEASE@/$release/g; s/@ARCH@/$arch/" "$file" >"$tree/DEBIAN/${file##*/}"
		[[ $file != *inst && $file != *rm ]] || chmod +x "$tree/DEBIAN/${file##*/}"
	done
	chmod -R u+w,go+rX,go-w,a-s "$tree"
	rm -f "$dist/$name"_*.deb
	dpkg-deb --root-owner-group -z3 --build "$tree" "$dist" >/dev/null
}

source=$work/card-dkms/usr/src/card-$version
mkdir -p "$source"
cp -R --parents Kbuild card coopcache/{crate.mk,src} policies uapi/include \
	scripts/{build-modules,check-kdir,rust-metadata}.sh "$source"
rm "$source/policies/"{Cargo.toml,lib.rs}
policies=$(basename --multiple --suffix=.rs policies/*/card_*.rs | xargs)
sed "s/@VERSION@/$version/; s/@POLICIES@/$policies/" scripts/debian/dkms.conf >"$source/dkms.conf"
pack card-dkms

[ -n "$programs" ] || exit 0
strip=$(dpkg-architecture --host-arch "$arch" --query DEB_HOST_GNU_TYPE 2>/dev/null)-strip
tools=$work/card-tools
DESTDIR=$tools PREFIX=/usr scripts/install-tools.sh "$native"
for program in "$tools"/usr/bin/*; do
	"$strip" -o "$program" "$programs/${program##*/}"
done
find "$tools/usr/share/man" -type f -exec gzip -9n {} +
mkdir -p "$tools/usr/share/doc/card-tools"
cp -R README.md docs "$tools/usr/share/doc/card-tools"
# dpkg-shlibdeps wants to run in a source package.
mkdir "$work/debian"
touch "$work/debian/control"
libraries=$(cd "$work" && DEB_HOST_ARCH=$arch dpkg-shlibdeps -O card-tools/usr/bin/* 2> >(grep -v 'already be installed\|diver' >&2))
libraries=${libraries#*=}
pack card-tools

[ -n "$release" ] || exit 0
DESTDIR=$work/card-boot scripts/install-boot.sh
pack card-boot

updates=$work/card-modules/usr/lib/modules/$release/updates
install -D -m 644 -t "$updates" "${@:7}"
"$strip" --strip-debug "$updates"/*.ko
pack card-modules "-$release"
