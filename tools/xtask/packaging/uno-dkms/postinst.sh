#!/bin/sh
set -e
[ "$1" = configure ] || exit 0
# DKMS keeps the build's messages in a log, and passes over a kernel without Rust.
make -s -C /usr/src/uno-@VERSION@ preflight 2>&1 | grep -v '^make: ' || true
/usr/lib/dkms/common.postinst uno @VERSION@ /usr/share/uno-dkms '' "$2"
