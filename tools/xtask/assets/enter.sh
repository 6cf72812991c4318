#!/bin/sh
# Runs a command in the sysroot. The caller provides new mount and PID namespaces.
# usage: enter.sh ROOT [NAME HOST_DIR]... -- COMMAND...
# Each HOST_DIR appears as /mnt/NAME.
set -eu
PATH=/usr/sbin:/usr/bin:/sbin:/bin
export PATH
root=$1
shift
mount --rbind /dev "$root/dev"
mount --rbind /proc "$root/proc"
mount -t tmpfs tmpfs "$root/tmp"
mount -t tmpfs tmpfs "$root/mnt"
while [ "$1" != -- ]; do
	mkdir "$root/mnt/$1"
	mount --rbind "$2" "$root/mnt/$1"
	shift 2
done
shift
# Not exec: as PID 1 the command would not get the signals that it sends itself.
chroot "$root" "$@"
