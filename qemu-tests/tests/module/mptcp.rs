//! The subflows of an MPTCP connection.

use crate::flow::{Flow, connect, socket};
use crate::path::{Path, counter, in_virtual_time};
use socket2::Protocol;
use std::thread::sleep;
use std::time::{Duration, Instant};
use uno_qemu_tests::{Network, eventually, guest};

/// Gives the client an address for each of `subflows`.
fn allow_subflows(path: &Path, subflows: u64) {
    for host in [&path.client, &path.server] {
        host.sh("ip mptcp limits set subflows 8");
    }
    for host in 3..subflows + 2 {
        path.client.sh(&format!(
            "ip address add 10.1.0.{host}/24 dev eth0; ip mptcp endpoint add 10.1.0.{host} subflow"
        ));
    }
}

/// Connects the client to the server, and returns the caller, the accepted end, and the listener
/// that further subflows join through.
fn call(path: &Path) -> [socket2::Socket; 3] {
    let [caller, listener] =
        [&path.client, &path.server].map(|host| socket(host, Network::SERVER_V4, Protocol::MPTCP));
    let callee = connect(&caller, &listener, Network::SERVER_V4);
    [caller, callee, listener]
}

fn await_joins(path: &Path, flow: &Flow, joins: u64) {
    eventually("the subflows join", || {
        flow.carry(20_000);
        counter(&path.server, "MPTcpExtMPJoinAckRx") == joins
    });
}

#[test]
fn every_subflow_runs_it() {
    guest::test(|| {
        let path = Path::new();
        allow_subflows(&path, 2);
        let [caller, callee, _listener] = call(&path);
        let flow = Flow::over(&path.client, caller, callee);
        await_joins(&path, &flow, 1);
        flow.carry(1_000_000);
        let subflows = path.client.sh("ss -tiH state established");
        for word in ["tcp-ulp-mptcp", " uno "] {
            assert_eq!(subflows.matches(word).count(), 2, "{subflows}");
        }
    });
}

#[test]
fn a_connection_takes_one_flows_rate_whichever_end_sends() {
    in_virtual_time(|| {
        let path = Path::with(100, 10);
        allow_subflows(&path, 4);
        // An older kernel may not grow the buffer, which must hold what overtakes a slow subflow.
        for host in [&path.client, &path.server] {
            host.sysctl("net.ipv4.tcp_rmem", "4096 6291456 6291456");
        }
        // With no bottleneck, the marked fraction alone sets a flow's rate.
        path.rule("ip ecn ect0 ip length > 1000 numgen random mod 2 0 ip ecn set ce");
        let plain = path.flow();
        let [caller, callee, _listener] = call(&path);
        let upload = Flow::over(&path.client, caller, callee);
        await_joins(&path, &upload, 3);
        let [caller, callee, _listener] = call(&path);
        let download = Flow::over(&path.server, callee, caller);
        await_joins(&path, &download, 6);

        // All three run at once, so two connections must not be taken for one.
        let [plain, upload, download] = std::thread::scope(|scope| {
            let measure = |flow: &Flow| {
                flow.while_busy(|| {
                    sleep(Duration::from_secs(1));
                    let (before, start) = (flow.acked_on_all_subflows(), Instant::now());
                    // The marks are random. Over 20 s they move a ratio by about 2%.
                    sleep(Duration::from_secs(20));
                    let bytes = flow.acked_on_all_subflows() - before;
                    bytes as f64 * 8e-6 / start.elapsed().as_secs_f64()
                })
            };
            [&plain, &upload, &download]
                .map(|flow| scope.spawn(move || measure(flow)))
                .map(|thread| thread.join().unwrap())
        });
        println!("{plain} Mb/s plain, {upload} up, {download} down");
        for ratio in [upload / plain, download / plain] {
            assert!((1.0 / 1.3..=1.3).contains(&ratio), "{ratio}");
        }
    });
}
