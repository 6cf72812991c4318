//! What a move changes on the wire. Whether it helps is the lab's test.

use crate::flow::Flow;
use crate::path::{Path, counter, in_virtual_time, parameter};
use serde_json::Value;
use std::fs;
use uno_qemu_tests::{Netns, Network, sh, try_sh};

/// What a lossy flow did.
#[derive(Debug)]
struct Moves {
    /// The different values of the field that the router watched.
    seen: u64,
    /// What `uno status` counts, less the hashes that the stack drew at timeouts.
    own: u64,
    timeouts: u64,
}

/// Sends from `host` to `address`, while the router drops some packets and notes each one's `field`.
fn lossy_flow(path: &Path, host: &Netns, address: &str, field: &str) -> Moves {
    path.router.sh(&format!(
        "nft 'flush ruleset; table inet path {{
            set seen {{ typeof {field}; flags dynamic; }}
            chain forward {{
                type filter hook forward priority 0
                meta length > 1000 add @seen {{ {field} }} numgen inc mod 25 20 drop
            }}
        }}'"
    ));
    let timeouts = || counter(host, "TcpExtTcpTimeoutRehash");
    let (before, flow) = (timeouts(), Flow::open(host, &path.server, address));
    flow.carry(250_000);
    let listed = path.router.sh("nft -j list set inet path seen");
    let listed: Value = serde_json::from_str(&listed).unwrap();
    let timeouts = timeouts() - before;
    Moves {
        seen: listed["nftables"][1]["set"]["elem"]
            .as_array()
            .unwrap()
            .len() as u64,
        own: flow.status()["moves"].as_u64().unwrap() - timeouts,
        timeouts,
    }
}

#[track_caller]
fn assert_moved(moves: &Moves, by: &str) {
    assert!(
        moves.own > 0 && moves.seen > 1 + moves.timeouts,
        "{by}: {moves:?}"
    );
}

fn doctor(host: &Netns) -> String {
    let shown = host.enter(|| try_sh("uno doctor")).stdout;
    let line = shown.lines().find(|line| line.contains(" repath "));
    line.unwrap().into()
}

#[test]
fn a_lossy_flow_changes_its_label_unless_a_setting_forbids_it() {
    in_virtual_time(|| {
        let path = Path::with(100, 10);
        let moves = || lossy_flow(&path, &path.client, Network::SERVER_V6, "ip6 flowlabel");
        assert_moved(&moves(), "label");
        assert!(doctor(&path.client).contains("can move IPv6 flows"));

        fs::write(parameter("repath"), "0").unwrap();
        let fixed = moves();
        assert!(
            fixed.own == 0 && fixed.seen <= 1 + fixed.timeouts,
            "{fixed:?}"
        );
        assert!(doctor(&path.client).contains("repath is 0"));
        fs::write(parameter("repath"), "1").unwrap();

        // Kernels before 5.18 have no such setting, and always allow a new hash.
        if fs::exists("/proc/sys/net/core/txrehash").unwrap() {
            path.client.sysctl("net.core.txrehash", "0");
            let fixed = moves();
            assert_eq!([fixed.seen, fixed.own], [1, 0]);
            assert!(doctor(&path.client).contains("txrehash is 0"));
        }
    });
}

#[test]
fn only_a_flow_that_may_move_has_a_short_timeout_and_a_routes_minimum_stays() {
    in_virtual_time(|| {
        let path = Path::with(100, 10);
        let timeout_ms = |address| {
            let flow = Flow::open(&path.client, &path.server, address);
            flow.carry(1_000_000);
            let port = flow
                .sender
                .local_addr()
                .unwrap()
                .as_socket()
                .unwrap()
                .port();
            let shown = path.client.sh(&format!("ss -ti sport = :{port}"));
            let timeout = shown
                .split_whitespace()
                .find_map(|it| it.strip_prefix("rto:"));
            timeout.unwrap().parse::<f64>().unwrap()
        };
        // The kernel's own minimum is 200 ms.
        assert!(timeout_ms(Network::SERVER_V6) < 200.0);
        assert!(timeout_ms(Network::SERVER_V4) > 200.0);

        fs::write(parameter("repath"), "0").unwrap();
        assert!(timeout_ms(Network::SERVER_V6) > 200.0);
        fs::write(parameter("repath"), "1").unwrap();

        (path.client).sh("ip -6 route change $(ip -6 route show default) rto_min 400ms");
        assert!(timeout_ms(Network::SERVER_V6) > 400.0);
    });
}

#[test]
fn a_pods_ipv4_flow_changes_the_outer_port_of_its_nodes_tunnel() {
    in_virtual_time(|| {
        let (path, pod) = (Path::with(100, 10), Netns::new("pod"));
        sh("modprobe -a vxlan geneve fou ipip");
        path.client.sh("sysctl net.ipv4.ip_forward=1
            ip link add to-pod up type veth peer name eth0 mtu 1400 gso_max_segs 1 netns pod
            ip address add 10.9.0.1/24 dev to-pod");
        pod.sh("sysctl net.ipv4.tcp_congestion_control=uno
            ip link set eth0 up
            ip address add 10.9.0.2/24 dev eth0
            ip route add default via 10.9.0.1");
        assert!(doctor(&pod).contains("no flow can leave a bad path"));
        let ends = [
            (&path.client, 1, Network::SERVER_V4),
            (&path.server, 2, Network::CLIENT_V4),
        ];
        for (host, ..) in ends {
            host.sh("ip fou add port 5555 ipproto 4");
        }
        for kind in [
            "vxlan id 1 dstport 4789",
            "geneve id 1",
            "ipip encap fou encap-sport auto encap-dport 5555",
        ] {
            for (host, number, remote) in ends {
                host.sh(&format!(
                    "ip link add overlay type {kind} remote {remote}
                    ip link set overlay up
                    ip address add 10.8.0.{number}/24 dev overlay"
                ));
            }
            path.server.sh("ip route add 10.9.0.0/24 via 10.8.0.1");
            assert_moved(&lossy_flow(&path, &pod, "10.8.0.2", "udp sport"), kind);
            for (host, ..) in ends {
                host.sh("ip link del overlay");
            }
        }
    });
}
