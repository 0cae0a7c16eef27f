#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-only
#
# Rewrites src/bindings.rs from include/card.h. The result is committed, so that building cardctl
# needs no libclang. Without bindgen on the host: cargo xtask enter uapi/generate-bindings.sh
set -eu
cd "$(dirname "$0")"

bindings=$(bindgen include/card.h \
    --allowlist-file include/card.h \
    --rust-target 1.85 --use-core --ctypes-prefix ::core::ffi \
    --with-derive-default --no-debug 'card_(keys|setup|export|attach|rekey|attach_source|image|own_keys)' \
    --no-prepend-enum-name --no-layout-tests --no-doc-comments)

cat >src/bindings.rs <<EOF
// SPDX-License-Identifier: GPL-2.0-only

// Made by generate-bindings.sh from the card.h whose cksum is $(cksum <include/card.h).

$bindings
EOF
