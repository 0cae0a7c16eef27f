#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only OR MIT
#
# Stands in for cardctl in a test, which links to it from the folder that has its script.
cd "${0%/*}" || exit
echo "$*" >>calls
exec sh script "$@"
