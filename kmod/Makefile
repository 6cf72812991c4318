# SPDX-License-Identifier: GPL-2.0
#
# Builds the modules against KDIR, a kernel build tree that has Rust metadata
# (rust/*.rmeta). See Documentation/module.md.

KDIR ?= /lib/modules/$(shell uname -r)/build

.PHONY: modules modules_install clean metadata
modules: metadata
modules modules_install clean:
	$(MAKE) -C $(KDIR) M=$(CURDIR) $@

metadata:
	@test -e $(KDIR)/rust/libkernel.rmeta || { \
		echo "$(KDIR) has no Rust metadata; Documentation/module.md says how to get it" >&2; \
		exit 1; }
