#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-only
#
#   build.sh VERSION PROGRAMS DIST [MODULES]
#
# Makes the Debian packages in DIST, from the checkout and the programs built in PROGRAMS.
# With MODULES, a folder in which they were built, it also makes those for a root image.
# `cargo xtask package` runs this in the build root, whose libraries are Debian 13's.
set -euo pipefail

version=$1 programs=$(realpath "$2") dist=$(realpath "$3") modules=${4:+$(realpath "$4")}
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
			s/@RELEASE@/${release:-}/g" "$file" >"$tree/DEBIAN/${file##*/}"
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

tools=$work/card-tools
DESTDIR=$tools PREFIX=/usr scripts/install-tools.sh "$programs"
strip "$tools"/usr/bin/*
find "$tools/usr/share/man" -type f -exec gzip -9n {} +
mkdir -p "$tools/usr/share/doc/card-tools"
cp -R README.md docs "$tools/usr/share/doc/card-tools"
# dpkg-shlibdeps wants to run in a source package.
mkdir "$work/debian"
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O card-tools/usr/bin/* 2> >(grep -v 'already be installed\|diver' >&2))
libraries=${libraries#*=}
pack card-tools

[ -n "$modules" ] || exit 0
DESTDIR=$work/card-boot scripts/install-boot.sh
pack card-boot

release=$(head -n 1 "$modules/.kernel")
DESTDIR=$work/card-modules/usr scripts/install-modules.sh "$modules" &>/dev/null
find "$work/card-modules" -name '*.ko' -exec strip --strip-debug {} +
pack card-modules "-$release"
