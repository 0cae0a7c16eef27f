#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
# Stands in for rustc, dpkg-query and make, with answers from the working folder.
case $1 in
--version) cat "${0##*/}-version" ;;
--print) pwd ;;
--show) cat source-version ;;
*) echo "$@" ;;
esac
