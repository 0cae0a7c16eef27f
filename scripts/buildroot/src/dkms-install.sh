#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-only
#
# Runs in a copy of such a system. Installs card-dkms, and leaves what DKMS has built in `modules`.
set -euo pipefail

chmod 1777 /tmp /var/tmp
release=$(<release)
if ! apt-get install ./card-dkms_*.deb 2>&1 | tee install.log; then
	cat /var/lib/dkms/card/*/build/make.log
	exit 1
fi
# A kernel that is skipped does not fail the installation.
dkms status card -k "$release" | grep ': installed'
if compgen -G '/lib/modules/*-16k'; then
	grep 'no modules for .*-16k: .*4 KiB' install.log
fi
[ -z "$(dpkg --audit)" ]

cp -R "/lib/modules/$release/updates/dkms" modules
find modules -name '*.xz' -exec xz --decompress {} +
