#!/bin/sh
# Carries a transfer under the modules that DKMS built, in place of the checkout's.
# usage: modules.sh PACKAGE_DIR WORK_DIR
set -eu
rm -r "/usr/lib/modules/$(uname -r)/updates"
tar -xf "$2/modules.tar" -C /usr/lib/modules
modinfo -n tcp_uno | grep /updates/dkms/

uno setup --rate 1gbit --rtt 20ms
uno phantom add lo --rate 1mbit --rtt 1ms
python3 -c "import socket, threading
listener = socket.create_server(('127.0.0.1', 0))
sender = socket.create_connection(listener.getsockname())
threading.Thread(target=sender.sendall, args=[bytes(2_000_000)]).start()
assert len(listener.accept()[0].makefile('rb').read(2_000_000)) == 2_000_000
assert sender.getsockopt(6, socket.TCP_CONGESTION, 4) == b'uno\0'"
uno phantom show | grep 'marks [1-9]'
uno doctor | grep 'C shell'
