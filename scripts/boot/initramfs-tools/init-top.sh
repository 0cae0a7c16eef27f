#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
# Has init take the root from /scripts/card, as root=/dev/nfs has it take /scripts/nfs.

[ "${1:-}" != prereqs ] || exit 0
case $ROOT in
card:*) echo BOOT=card >>/conf/param.conf ;;
esac
