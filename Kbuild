# SPDX-License-Identifier: GPL-2.0-only

# `make clean` reads this file with no configuration at all.
ifeq ($(CONFIG_MODULES)-$(CONFIG_RUST),y-)
$(error CARD needs a kernel that was built with CONFIG_RUST=y)
endif

# Each policies/NAME/card_NAME.rs becomes card_NAME.ko.
card-policies := $(sort $(patsubst card_%.rs,%,$(notdir $(wildcard $(src)/policies/*/card_*.rs))))

obj-m := card.o $(card-policies:%=card_%.o)
card-y := card/card.o card/sys/shims.o card/sys/net_shims.o card/sys/events.o coopcache.o
$(foreach p,$(card-policies),$(eval card_$p-y := policies/$p/card_$p.o policies/$p/coopcache.o))

# Modules for the scenarios, never to be installed.
ifeq ($(CARD_TEST_MODULES),y)
obj-m += card_other_abi.o
card_other_abi-y := qemu-tests/modules/other_abi.o
endif

ccflags-y := -I$(src)/uapi/include
# The kernel's tracing headers include events.h again, by name.
CFLAGS_card/sys/events.o := -I$(src)/card/sys

# coopcache is a crate of its own. Each policy module links a private copy of it, so all that
# the modules share is the versioned table.
card-crates := card/card.o $(foreach p,$(card-policies),policies/$p/card_$p.o)
include $(src)/coopcache/crate.mk

ifeq ($(VERSION).$(PATCHLEVEL),7.2)
RUSTFLAGS_card/card.o += --cfg card_linux_7_2
endif

$(card-policies:%=$(obj)/policies/%/coopcache.o): $(obj)/coopcache.o FORCE
	$(call if_changed,copy)

# bindgen needs only the flags that decide what the headers say; libclang rejects many of GCC's.
card-bindgen-cflags = -w -fno-builtin -D__BINDGEN__ -Wp,-MMD,$(depfile) \
	$(NOSTDINC_FLAGS) $(LINUXINCLUDE) -include $(srctree)/include/linux/compiler_types.h \
	$(filter -D% -U% -std=% -fms-% -funsigned-char -fshort-wchar --target=%,$(c_flags)) \
	$(if $(CONFIG_ARM64),--target=aarch64-linux-gnu) $(ccflags-y)

card-bindgen-parameters := $(src)/card/sys/bindgen_parameters

quiet_cmd_card_bindgen = BINDGEN $@
      cmd_card_bindgen = \
	$(BINDGEN) $< $(shell grep -Ev '^$(pound)|^$$' $(card-bindgen-parameters)) \
		-o $@ -- $(card-bindgen-cflags); \
	sed -Ei 's/pub const CARD_CONST_/pub const /g' $@

$(obj)/card/sys/%_generated.rs: $(src)/card/sys/%.h $(card-bindgen-parameters) FORCE
	$(call if_changed_dep,card_bindgen)

card-generated := card/sys/bindings_generated.rs card/sys/uapi_generated.rs
targets += $(card-generated)
export CARD_GENERATED := $(abspath $(obj)/card/sys)
$(obj)/card/card.o: $(addprefix $(obj)/,$(card-generated))
