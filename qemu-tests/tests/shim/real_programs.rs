//! Debian's programs, unmodified, across delay and loss.

use std::fs;

use uno_control::Totals;
use uno_qemu_tests::{Background, Netns, Network, eventually, sh};

use crate::calls::pattern;
use crate::sites::*;

/// Some 1,500 datagrams, so that the loss is sure to strike.
const LEN: u64 = 2 << 20;
const FILE: &str = "/tmp/payload";

/// Runs `body` across 20 ms of round trip and 1% loss each way, and checks that UnoRC carried
/// all connections, at least `least_bytes` from the client and to it, and met losses.
/// Whether parity or a resend makes up for a loss is chance: bulk data has little parity.
fn across_loss(least_bytes: [u64; 2], body: impl FnOnce(&Network)) {
    test(|network| {
        impair(network, "delay 10ms loss 1%");
        fs::write(FILE, pattern(LEN as usize)).unwrap();
        body(network);
        let [near, far]: [Totals; 2] =
            [&network.client, &network.server].map(|site| status(site).totals);
        let both = format!("{near:#?}\n{far:#?}");
        assert_eq!(near.fallbacks + far.fallbacks, 0, "{both}");
        assert!(far.counters.bytes_received >= least_bytes[0], "{both}");
        assert!(near.counters.bytes_received >= least_bytes[1], "{both}");
        assert!(
            near.counters.datagrams_lost + far.counters.datagrams_lost > 0,
            "{both}"
        );
    });
}

fn shimmed(command: &str) -> String {
    let settings = SHIMMED
        .iter()
        .map(|(name, value)| format!("{name}={value} "));
    format!(
        "exec timeout 400 env {}{command}",
        settings.collect::<String>()
    )
}

fn start_server(site: &Netns, port: u16, command: &str) -> Background {
    let server = site.spawn(&shimmed(command));
    wait_for_listener(site, port);
    server
}

#[track_caller]
fn assert_is_the_payload(path: &str) {
    assert!(fs::read(path).unwrap() == fs::read(FILE).unwrap(), "{path}");
}

#[test]
fn iperf3_runs_both_ways_with_parallel_streams() {
    // The client ends a test when it has written or read enough, whatever is still under way.
    across_loss([10_000, LEN], |network| {
        for (port, options) in [
            (5201, "-c 10.2.0.2 -P 2 -t 2".into()),
            (5202, format!("-c fd02::2 -R -n {LEN}")),
        ] {
            let server = start_server(&network.server, port, &format!("iperf3 -s -1 -p {port}"));
            let command = format!("iperf3 {options} -p {port} -J");
            let report: serde_json::Value =
                serde_json::from_str(&network.client.sh(&shimmed(&command))).unwrap();
            assert_eq!(report["start"]["connected"][0]["remote_port"], port);
            assert_eq!(report.get("error"), None);
            assert_eq!(server.wait(), 0);
        }
    });
}

#[test]
fn curl_fetches_from_nginx_with_workers_that_have_dropped_root() {
    across_loss([100, 3 * LEN], |network| {
        let config = "daemon off; user nobody nogroup; worker_processes 2; pid /tmp/nginx.pid;
            events {}
            http {
                sendfile on;
                log_format peer '$remote_addr $server_addr $status';
                access_log /tmp/access.log peer;
                server { listen 80 reuseport; listen [::]:80; root /tmp; }
            }";
        fs::write("/tmp/nginx.conf", config).unwrap();
        let _nginx = start_server(&network.server, 80, "nginx -e stderr -c /tmp/nginx.conf");
        network.client.sh(&shimmed(
            "curl -fsS --parallel --parallel-immediate -o a http://10.2.0.2/payload \
             -o b http://10.2.0.2/payload -o c 'http://[fd02::2]/payload'",
        ));
        ["a", "b", "c"].into_iter().for_each(assert_is_the_payload);
        let log = || fs::read_to_string("/tmp/access.log").unwrap();
        eventually("all are logged", || log().lines().count() == 3);
        assert_eq!(log().matches("10.1.0.2 10.2.0.2 200").count(), 2);
        assert!(log().contains("fd01::2 fd02::2 200"), "{}", log());
        assert_eq!(status(&network.server).totals.accepted, 3);
    });
}

#[test]
fn rsync_copies_over_openssh() {
    across_loss([LEN, 1000], |network| {
        sh(
            "mkdir -p /run/sshd; for key in host user; do ssh-keygen -qt ed25519 -N '' -f $key; done",
        );
        // The remote shell notes the addresses that sshd saw.
        let _sshd = start_server(
            &network.server,
            22,
            "/usr/sbin/sshd -De -f /dev/null -h /tmp/host -o StrictModes=no -o UsePAM=no \
             -o AuthorizedKeysFile=/tmp/user.pub -o LoginGraceTime=0",
        );
        network.client.sh(&shimmed(&format!(
            "rsync -e 'ssh -i /tmp/user -o StrictHostKeyChecking=no -o BatchMode=yes' \
             --rsync-path 'echo $SSH_CONNECTION >/tmp/seen; rsync' {FILE} 10.2.0.2:/tmp/copy"
        )));
        assert_is_the_payload("/tmp/copy");
        let seen = fs::read_to_string("/tmp/seen").unwrap();
        assert!(
            seen.starts_with("10.1.0.2 ") && seen.ends_with(" 10.2.0.2 22\n"),
            "{seen}"
        );
    });
}

#[test]
fn redis_serves_large_values_and_many_small_requests() {
    across_loss([LEN, LEN], |network| {
        let _redis = start_server(
            &network.server,
            6379,
            "redis-server --protected-mode no --save '' --loglevel warning",
        );
        let cli = |arguments: &str| {
            (network.client).sh(&shimmed(&format!("redis-cli -h 10.2.0.2 {arguments}")))
        };
        assert_eq!(cli(&format!("-x set big <{FILE}")), "OK");
        cli("--raw -D '' get big >/tmp/copy");
        assert_is_the_payload("/tmp/copy");
        (network.client).sh(&shimmed(
            "redis-benchmark -h 10.2.0.2 -c 10 -n 300 -q incr hits",
        ));
        assert_eq!(cli("get hits"), "300");
        assert!(cli("client info").contains(" addr=10.1.0.2:"));
    });
}

#[test]
fn python_asyncio_echoes_on_many_connections() {
    const SERVER: &str = "
import asyncio
async def echo(reader, writer):
    assert writer.get_extra_info('peername')[0] == '10.1.0.2'
    while data := await reader.read(65536):
        writer.write(data)
        await writer.drain()
    writer.close()
async def main():
    await (await asyncio.start_server(echo, '0.0.0.0', 7000)).serve_forever()
asyncio.run(main())";
    const CLIENT: &str = "
import asyncio, os
async def call():
    reader, writer = await asyncio.open_connection('10.2.0.2', 7000)
    data = os.urandom(65536)
    writer.write(data)
    writer.write_eof()
    return await reader.read() == data
async def main():
    print(sum(await asyncio.gather(*(call() for _ in range(16)))))
asyncio.run(main())";
    across_loss([16 << 16; 2], |network| {
        fs::write("server.py", SERVER).unwrap();
        fs::write("client.py", CLIENT).unwrap();
        let _server = start_server(&network.server, 7000, "python3 server.py");
        assert_eq!(network.client.sh(&shimmed("python3 client.py")), "16");
        assert_eq!(status(&network.client).totals.connected, 16);
    });
}

#[test]
fn open_mpi_completes_an_allreduce() {
    const PROGRAM: &str = "
from array import array
from mpi4py import MPI
rank, count = MPI.COMM_WORLD.rank, 1 << 18
ours, sums = array('d', [rank + 1, 10 * rank]) * (count // 2), array('d', [0]) * count
MPI.COMM_WORLD.Allreduce(ours, sums)
print(MPI.Get_processor_name(), sums == array('d', [3, 10]) * (count // 2))";
    /// Stands in for ssh: it drops the options and the host, and runs the rest at the other site.
    const AGENT: &str = r#"#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
shift
exec nsenter --net=/run/netns/server unshare --uts sh -c "hostname far; $*""#;
    across_loss([LEN / 2; 2], |network| {
        fs::write("allreduce.py", PROGRAM).unwrap();
        fs::write("agent", AGENT).unwrap();
        sh("chmod +x agent; hostname near; printf '10.1.0.2 near\\n10.2.0.2 far\\n' >>/etc/hosts");
        let output = network.client.sh(&shimmed(
            "HWLOC_COMPONENTS=-pci,-opencl,-gl,-linuxio mpirun --allow-run-as-root --host near,far \
             --prtemca plm_ssh_agent /tmp/agent --bind-to none --mca pml ob1 --mca btl tcp,self \
             --mca mpi_yield_when_idle 1 python3 /tmp/allreduce.py",
        ));
        assert!(
            output.contains("near True") && output.contains("far True"),
            "{output}"
        );
    });
}
