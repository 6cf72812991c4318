//! The ways to select Uno, and the sockets and devices that it runs on.

use crate::flow::{Flow, algorithm, connect, socket};
use crate::path::{Path, counter, in_virtual_time};
use socket2::Protocol;
use std::net::TcpListener;
use std::time::{Duration, Instant};
use uno_qemu_tests::{Network, eventually, guest};

const SERVERS: [&str; 2] = [Network::SERVER_V4, Network::SERVER_V6];

fn algorithms(flow: &Flow) -> [String; 2] {
    [&flow.sender, &flow.receiver].map(algorithm)
}

#[test]
fn the_sysctl_selects_it_for_ipv4_and_ipv6() {
    guest::test(|| {
        let path = Path::new();
        for address in SERVERS {
            let flow = Flow::open(&path.client, &path.server, address);
            flow.carry(500_000);
            assert_eq!(algorithms(&flow), ["uno"; 2]);
        }
        for family in ["IpExtInECT0Pkts", "Ip6InECT0Pkts"] {
            assert!(counter(&path.server, family) > 300, "{family}");
        }
    });
}

#[test]
fn the_socket_option_selects_it_before_or_amid_a_transfer() {
    guest::test(|| {
        let path = Path::unselected();
        for address in SERVERS {
            let [sender, listener] =
                [&path.client, &path.server].map(|host| socket(host, address, Protocol::TCP));
            for socket in [&sender, &listener] {
                socket.set_tcp_congestion(b"uno").unwrap();
            }
            let receiver = connect(&sender, &listener, address);
            let flow = Flow::over(&path.client, sender, receiver);
            flow.while_busy(|| {
                for name in ["cubic", "uno", "reno", "uno"] {
                    flow.sender.set_tcp_congestion(name.as_bytes()).unwrap();
                    eventually("bytes arrive", || {
                        flow.mbps_over(Duration::from_millis(50)) > 0.0
                    });
                    assert_eq!(algorithms(&flow), [name, "uno"]);
                }
            });
        }
    });
}

#[test]
fn a_route_selects_it_for_its_prefix_only() {
    guest::test(|| {
        let path = Path::unselected();
        path.client
            .sh("ip route add 10.2.0.0/24 via 10.1.0.1 congctl uno
             ip route add fd02::/64 via fd01::1 congctl uno");
        path.server
            .sh("ip route add 10.1.0.0/24 via 10.2.0.1 congctl uno
             ip route add fd01::/64 via fd02::1 congctl uno");
        for address in SERVERS {
            let flow = Flow::open(&path.client, &path.server, address);
            flow.carry(200_000);
            assert_eq!(algorithms(&flow), ["uno"; 2]);
            assert_eq!(flow.status()["ecn_feedback"], "exact");
        }
        let elsewhere = Flow::open(&path.client, &path.router, "10.1.0.1");
        assert_eq!(algorithms(&elsewhere), ["cubic"; 2]);
    });
}

#[test]
fn it_paces_at_the_line_rate_with_or_without_fq_and_offloads() {
    in_virtual_time(|| {
        let path = Path::with(100, 10);
        for (qdisc, segments) in [("pfifo", 1), ("pfifo", 64), ("fq", 1), ("fq", 64)] {
            path.client
                .sh(&format!("tc qdisc replace dev eth0 root {qdisc}"));
            path.segments_per_packet(segments);
            // An unpaced window would overflow this.
            path.bottleneck(110, 40_000);
            let flow = path.flow();
            flow.carry(1_000_000);
            let (packets, start) = (counter(&path.client, "IpOutRequests"), Instant::now());
            flow.carry(2_000_000);
            let mbps = 16.0 / start.elapsed().as_secs_f64();
            let packets = counter(&path.client, "IpOutRequests") - packets;
            let shown = format!("{qdisc}, {segments}: {mbps} Mb/s, {packets} packets");
            assert!((80.0..100.0).contains(&mbps), "{shown} {}", flow.ss());
            assert_eq!(flow.field("bytes_retrans"), 0.0, "{shown}");
            assert_eq!(packets < 1_000, segments > 1, "{shown}");
        }
    });
}

#[test]
fn selected_before_a_deferred_fast_open_it_still_asks_for_ecn() {
    guest::test(|| {
        let path = Path::unselected();
        // A caller that needs no cookie sends its SYN only with the first write.
        path.client.sysctl("net.ipv4.tcp_fastopen", "5");
        (path.server).sysctl("net.ipv4.tcp_congestion_control", "uno");
        let listener = path.server.enter(|| TcpListener::bind("0.0.0.0:7000"));
        path.client.sh(&format!(
            "python3 -c \"import socket as s; c = s.socket(); c.setsockopt(6, 30, 1)
c.connect(('{}', 7000)); c.setsockopt(6, s.TCP_CONGESTION, b'uno')
c.setsockopt(s.SOL_SOCKET, s.SO_LINGER, bytes([1, 0, 0, 0, 99, 0, 0, 0]))
c.sendall(bytes(30000)); c.close()\"",
            Network::SERVER_V4
        ));
        drop(listener.unwrap());
        assert!(counter(&path.server, "IpExtInECT0Pkts") >= 20);
    });
}
