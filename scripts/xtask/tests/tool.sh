#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
# Stands in for rustc and dpkg-query, with answers from the working folder.
case $1 in
--version) cat rustc-version ;;
--print) pwd ;;
--show) cat source-version ;;
esac
