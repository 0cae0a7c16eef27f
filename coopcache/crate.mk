# SPDX-License-Identifier: GPL-2.0-only
#
# A Kbuild file includes this to get coopcache.o. The objects in $(card-crates) can use the crate.

coopcache-src := $(dir $(lastword $(MAKEFILE_LIST)))src

$(foreach o,$(card-crates),$(eval RUSTFLAGS_$o := --extern coopcache=$(obj)/libcoopcache.rmeta))
$(addprefix $(obj)/,$(card-crates)): $(obj)/coopcache.o

# Kbuild passes no_std to every crate, and this one also says so itself, for Cargo.
RUSTFLAGS_coopcache.o := --crate-name coopcache -Aunused_attributes -Aclippy::duplicated_attributes \
	--emit=metadata=$(obj)/libcoopcache.rmeta
clean-files += libcoopcache.rmeta

$(obj)/coopcache.o: $(coopcache-src)/lib.rs FORCE
	+$(call if_changed_rule,rustc_o_rs)
