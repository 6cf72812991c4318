#!/bin/sh
set -e
[ "$1" = configure ] || exit 0
# DKMS keeps the build's messages in a log, so show which shell it will pick, or what is missing.
make -s -C /usr/src/uno-@VERSION@ preflight 2>&1 | grep -v '^make: ' || true
/usr/lib/dkms/common.postinst uno @VERSION@ /usr/share/uno-dkms '' "$2"
