#!/bin/sh
# Runs a test in namespaces of its own, then tries to leave the guest as it was.
# usage: isolate.sh COMMAND...
parameters=$(busybox grep -rs '' /sys/module/tcp_uno/parameters)
# shellcheck disable=SC2016
unshare --net --mount --ipc --uts --pid --fork --mount-proc /usr/bin/busybox sh -ec '
	for dir in /tmp /run /dev/shm; do
		busybox mount -t tmpfs tmpfs "$dir"
	done
	for dir in etc var root; do
		layer=/run/.layers/$dir
		busybox mkdir -p "$layer/upper" "$layer/work"
		busybox mount -t overlay -o "lowerdir=/$dir,upperdir=$layer/upper,workdir=$layer/work" overlay "/$dir"
	done
	busybox mount -t sysfs sysfs /sys
	busybox ip link set lo up
	cd /tmp
	# Not the last command, so that the shell stays as PID 1 and reaps orphans.
	"$@"
	exit 0' test "$@" || exit

# There are some only if Uno is built in.
for parameter in $parameters; do
	echo "${parameter#*:}" >"${parameter%%:*}"
done
# Namespaces and sockets take a moment to let go of a module.
for module in tcp_uno sch_phantom tcp_gemini tcp_mprdma tcp_paper; do
	tries=0
	while [ -e "/sys/module/$module/refcnt" ] && ! busybox rmmod "$module" 2>/dev/null; do
		tries=$((tries + 1))
		[ "$tries" -lt 20 ] || exit 0
		busybox sleep 0.1
	done
done
echo 'uno-test: guest is clean'
