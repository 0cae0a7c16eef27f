#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
# Installs the modules built in $1 under $DESTDIR, for the kernel that they were built for.
# Kbuild would do it, but not with a tree in the build root, and it skips depmod with Debian's headers.
set -eu

built=$1
PATH=$PATH:/usr/sbin:/sbin

if [ ! -s "$built/modules.order" ]; then
	echo "error: there are no modules in $built: run \`make\` first, with the same KDIR" >&2
	exit 1
fi
release=$(head -n 1 "$built/.kernel")
while read -r object; do
	install -v -D -m 644 -t "${DESTDIR:-}/lib/modules/$release/updates" "$built/${object%.o}.ko"
done <"$built/modules.order"

if [ -z "${DESTDIR:-}" ]; then
	depmod "$release"
fi
if [ "$release" != "$(uname -r)" ]; then
	echo "These modules load into Linux $release only; this machine runs $(uname -r)." >&2
fi
