#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
# shellcheck disable=SC2034,SC2154 # dracut sets and reads the variables.
#
# Has dracut bring the network up for root=card:SOURCE, and then run /sbin/cardroot.

if [ "${root%%:*}" = card ]; then
	netroot=$root
	rootok=1
	echo '[ -L /run/card/root ]' >"$hookdir/initqueue/finished/cardroot.sh"
fi
