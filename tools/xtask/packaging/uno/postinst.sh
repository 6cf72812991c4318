#!/bin/sh
set -e
# Relays keep running, since a restart would reset their connections.
if [ "$1" = configure ] && [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
fi
