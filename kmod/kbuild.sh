#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Checks that the modules can be built for a kernel, and builds them into OUT/modules.
# usage: kbuild.sh preflight|modules KDIR RELEASE OUT
#
# A Rust module needs the compiled metadata of the kernel's own crates. Where the
# headers lack it, the same source, configuration and rustc give it again, with
# the same symbol names. That tree is kept in OUT/kernel.
set -eu
goal=$1 headers=$2 release=$3 out=$4
config=$headers/.config
oldest=7.2

refuse() {
	printf 'uno: %s\n     fix: %s\n' "$1" "$2" >&2
	exit 1
}

# need PROGRAM DEBIAN_PACKAGE
need() {
	command -v "$1" >/dev/null || refuse "$1 is not installed" "apt install $2"
}

check_kernel() {
	if [ -z "$release" ] || [ ! -f "$config" ]; then
		refuse "there are no kernel headers in $headers" \
			"apt install linux-headers-$(uname -r), or give their place as KDIR"
	fi
	newer='apt install -t trixie-backports linux-image-amd64 linux-headers-amd64 linux-source'
	grep -qx CONFIG_RUST=y "$config" ||
		refuse "kernel $release was built without CONFIG_RUST" "boot one with it; on Debian 13: $newer"
	! grep -qx CONFIG_CFI=y "$config" ||
		refuse "kernel $release has CONFIG_CFI, which would trap on a callback of tcp_uno" "boot one without it"
	version=$(sed -n 's/^# Linux\/[^ ]* \([0-9.]*\).* Kernel Configuration$/\1/p' "$config")
	series=$(echo "$version" | cut -d. -f1,2)
	printf '%s\n' "$oldest" "$series" | sort -CV ||
		refuse "kernel $release is older than $oldest" "boot a newer one; on Debian 13: $newer"
}

# rustup's compiler often hides the distribution's, so look behind it too.
find_rustc() {
	wanted=$(sed -n 's/^CONFIG_RUSTC_VERSION_TEXT="\(.*\)"$/\1/p' "$config")
	if [ -n "${RUSTC:-}" ]; then
		set -- "$RUSTC"
	else
		set -- rustc /usr/bin/rustc /usr/bin/rustc-[0-9]*
	fi
	for rustc; do
		[ "$("$rustc" --version 2>/dev/null)" != "$wanted" ] || return 0
	done
	refuse "kernel $release was built by $wanted, but $1 is $("$1" --version 2>/dev/null || echo missing)" \
		"install that very compiler (apt install rustc), or give its path as RUSTC"
}

source_makefile() {
	if [ -d "$source" ]; then
		cat "$source/Makefile"
	else
		tar -xOf "$source" --wildcards --no-wildcards-match-slash --occurrence '*/Makefile'
	fi
}

find_source() {
	source=${KSOURCE:-/usr/src/linux-source-$series.tar.xz}
	get="apt install linux-source-$series in the kernel's own version, or give its tarball or directory as KSOURCE"
	[ -e "$source" ] ||
		refuse "the headers of $release have no Rust metadata, and the source to make it from is not in $source" "$get"
	found=$(source_makefile | sed -n 's/^\(VERSION\|PATCHLEVEL\|SUBLEVEL\) = //p' | paste -sd.)
	[ "$found" = "$version" ] || refuse "$source is Linux ${found:-of no version}, but $release is $version" "$get"
	[ -d "${RUST_LIB_SRC:-$("$rustc" --print sysroot)/lib/rustlib/src/rust/library}/core" ] ||
		refuse "the source of Rust's core library is not installed" "apt install rust-src"
	for program in flex bison bc; do
		need $program $program
	done
	! grep -qx CONFIG_DEBUG_INFO_BTF=y "$config" || need pahole pahole
}

kbuild() {
	make RUSTC="$rustc" HOSTRUSTC="$rustc" BINDGEN="$bindgen" KERNELRELEASE="$release" "$@"
}

regenerate_metadata() {
	echo "uno: making the Rust metadata of $release from $source; this takes a few minutes"
	rm -rf "$out/kernel"
	mkdir -p "$tree"
	if [ ! -d "$source" ]; then
		mkdir "$out/kernel/source"
		# Half of the source is drivers, which nothing here compiles.
		tar -xf "$source" -C "$out/kernel/source" --strip-components=1 \
			--exclude='*/drivers/*.c' --exclude='*/drivers/gpu/drm/amd/include'
		source=$out/kernel/source
	fi
	cp "$config" "$headers/Module.symvers" "$tree"
	kbuild -C "$source" O="$tree" olddefconfig
	# Kconfig silently drops what the tools here cannot do, which could move a structure's fields.
	lost=$(grep '=[ym]$' "$config" | grep -vxFf "$tree/.config" | grep -vE 'OPENSSL|MODULE_SIG|CAN_LINK' | paste -sd' ')
	[ -z "$lost" ] ||
		refuse "the tools here cannot give these options of $release: $lost" \
			"install the compiler and tools that built the kernel (apt build-dep linux)"
	kbuild -C "$source" O="$tree" modules_prepare ||
		refuse "the kernel's build failed, as shown above" "if it lacks a header: apt install libelf-dev libdw-dev libssl-dev"
	cp "$config" "$out/kernel/done"
}

check_kernel
find_rustc
bindgen=${BINDGEN:-bindgen}
need "$bindgen" bindgen
out=$(realpath -m "$out")
tree=$headers
source=
if [ ! -e "$headers/rust/libkernel.rmeta" ]; then
	tree=$out/kernel/build
	cmp -s "$config" "$out/kernel/done" || find_source
fi
if [ "$goal" = preflight ]; then
	echo "uno: the modules can be built for $release with $rustc"
	exit
fi

[ -z "$source" ] || regenerate_metadata
mkdir -p "$out/modules"
kbuild -C "$tree" M="$PWD" MO="$out/modules" modules
ls "$out"/modules/*.ko
