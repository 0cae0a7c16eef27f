# SPDX-License-Identifier: GPL-2.0-only
#
#   make [KDIR=DIR]      the modules for the kernel in DIR, by default the running one, and the tools
#   make KDIR=stock      the same for Debian's kernel, with a toolchain that is fetched on first use
#   make install         both, once built; takes the same KDIR, and DESTDIR and PREFIX
#   make demo [IMAGE=F]  boot a cluster in QEMU and scan a shared disk
#   make demo-boot       boot diskless nodes in QEMU from one Debian image
#   make test            unit tests, the simulator and the QEMU scenarios
#   make test-all        those and the long tests, for hours; PARTS="A B" picks some, PARTS=--list lists them
#   make clean           what was built from the checkout; the set-up cache stays

KDIR ?= /lib/modules/$(shell uname -r)/build
PREFIX ?= /usr/local
CARGO ?= cargo
CARGO_TARGET_DIR ?= target

# IMAGE as one shell word, expanded by neither make nor the shell.
IMAGE_WORD = '$(subst ','\'',$(value IMAGE))'
unexport IMAGE

# These reach recipes through the environment, so that any character may be in them.
export KDIR PREFIX DESTDIR

.PHONY: all modules tools install modules_install tools_install demo demo-boot test test-all clean

all: modules tools
install: modules_install tools_install

ifeq ($(KDIR),stock)

modules:
	$(CARGO) xtask modules

modules_install:
	scripts/install-modules.sh $(CARGO_TARGET_DIR)/modules/stock

else

BUILT = $(abspath $(CARGO_TARGET_DIR))/modules/kdir

modules:
	+scripts/build-modules.sh "$$KDIR" "$(BUILT)"

# Only the tree that a kernel was built in has its signing key.
modules_install:
	if [ -f "$$KDIR/rust/libkernel.rmeta" ]; then \
		$(MAKE) -C "$$KDIR" M="$(CURDIR)" MO="$(BUILT)" \
			$(if $(DESTDIR),INSTALL_MOD_PATH="$$(realpath -m "$$DESTDIR")") modules_install; \
	else \
		scripts/install-modules.sh "$(BUILT)"; \
	fi

endif

tools:
	$(CARGO) build --release --bin=cardctl --bin=card-sim

tools_install:
	scripts/install-tools.sh $(CARGO_TARGET_DIR)/release

demo:
	@$(CARGO) xtask demo $(if $(value IMAGE),--image=$(IMAGE_WORD))

demo-boot:
	@$(CARGO) xtask demo-boot

test:
	$(CARGO) xtask setup
	$(CARGO) test --workspace
	$(CARGO) run --release --bin card-sim -- check --seeds 0..2000
	$(CARGO) xtask scenarios

test-all:
	@$(CARGO) xtask test-all $(PARTS)

clean:
	[ ! -d $(CARGO_TARGET_DIR)/cluster ] || $(CARGO) xtask cluster down
	$(CARGO) clean
