#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Compiles the modules' logic into freestanding objects in DIR, or checks one.
# usage: logic.sh build DIR | logic.sh check OBJECT
#
# The objects know no kernel's layouts and have all of the hardening that an x86-64
# kernel can ask for, so the same two serve every kernel.
set -eu
here=$(dirname "$0")

check() {
	listing=$(objdump --syms --disassemble --reloc --no-show-raw-insn "$1")
	printf '%s\n' "$listing" | awk -v object="$1" -f "$here/hardening.awk" >&2
}

# compile NAME DIR
compile() {
	# The library of the host's target assumes vector registers, and rustc does not let them be
	# turned off there. So LTO brings in what little is used, and LLVM is told to avoid them.
	# RUSTC_BOOTSTRAP unlocks the hardening options on a stable compiler, as in the kernel's build.
	RUSTC_BOOTSTRAP=1 "${RUSTC:-rustc}" --edition=2021 --crate-type=staticlib \
		--target=x86_64-unknown-linux-gnu --remap-path-prefix="$here/=" \
		-Copt-level=2 -Clto -Ccodegen-units=1 -Cpanic=abort -Cforce-unwind-tables=no \
		-Ccode-model=kernel -Crelocation-model=static -Zplt=yes -Zfunction-sections=no \
		-Cno-redzone=y -Cforce-frame-pointers=y \
		-Cllvm-args=-force-attribute=noimplicitfloat -Cllvm-args=-min-jump-table-entries=1000000 \
		-Zfunction-return=thunk-extern -Zcf-protection=branch -Zpatchable-function-entry=16,16 \
		--emit=obj="$2/$1.new" "$here/$1.rs"
	objcopy --strip-debug --discard-locals --remove-section=.eh_frame --remove-section=.comment \
		--remove-section='.note.gnu.property' --remove-section=__patchable_function_entries "$2/$1.new"
	check "$2/$1.new"
	# The `make clean` of the kernel, which older DKMS runs before a build, deletes every `.o`.
	mv "$2/$1.new" "$2/$1.o_shipped"
}

case $1 in
check) check "$2" ;;
build)
	mkdir -p "$2"
	compile tcp_uno "$2"
	compile sch_phantom "$2"
	;;
esac
