#!/bin/sh
# Runs the host's commands in a guest. Job N is the directory /.job/N: job 0
# is there at boot, and the host types the number of each later one on TERMINAL.
# usage: agent.sh TERMINAL
export HOME=/root PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8
cd "$(cat /.job/cwd)" 2>/dev/null || cd /root || exit
echo '<4>uno-guest: ready' >/dev/kmsg

if [ -e /.job/interactive ]; then
	# The shell reads and writes one terminal.
	# shellcheck disable=SC2094
	TERM=linux /usr/bin/setsid --ctty --wait /bin/bash <"$1" >"$1" 2>&1
	echo $? >/.job/status
	exec busybox reboot -f
fi

exec 3<"$1"
# Output goes through pipes, so that a command may open /dev/stdout without truncating it.
mkfifo /dev/.stdout /dev/.stderr
number=0
while :; do
	job=/.job/$number
	cat /dev/.stdout >>"$job/stdout" &
	out=$!
	cat /dev/.stderr >>"$job/stderr" &
	err=$!
	{ (exec /bin/sh "$job/command" <"$job/stdin" >/dev/.stdout 2>/dev/.stderr 3<&-); } 2>/dev/null
	status=$?
	# What the command left running would hold the pipes open.
	for process in /proc/[0-9]*; do
		case ${process#/proc/} in
		1 | "$out" | "$err") ;;
		*) [ -e "$process/exe" ] && kill -9 "${process#/proc/}" 2>/dev/null ;;
		esac
	done
	wait "$out" "$err"
	echo "$status" >"$job/status"
	read -r number <&3 || exec busybox reboot -f
done
