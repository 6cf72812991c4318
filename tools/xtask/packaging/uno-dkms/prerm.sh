#!/bin/sh
set -e
if [ "$1" != failed-upgrade ] && [ -n "$(dkms status -m uno -v @VERSION@)" ]; then
	dkms remove -m uno -v @VERSION@ --all
fi
