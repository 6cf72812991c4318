//! Loading and unloading, which a kernel with Uno built in cannot do.

use crate::churn::disconnect;
use crate::flow::{Flow, algorithm, connect, socket};
use crate::parameters;
use crate::path::{Path, counter, parameter};
use socket2::Protocol;
use std::time::Duration;
use std::{fs, thread};
use uno_qemu_tests::{Network, eventually, guest, sh, soak, try_sh};

fn unloads() -> bool {
    try_sh("rmmod tcp_uno").status == 0
}

#[test]
fn modprobe_takes_parameters_and_fails_on_a_bad_one() {
    guest::test(|| {
        // The refusal is also logged, which here is no fault.
        let refused = try_sh("dmesg -n 1; trap 'dmesg -n 5' EXIT; modprobe tcp_uno intra_rtt_us=0");
        assert!(refused.status != 0 && !fs::exists("/sys/module/tcp_uno").unwrap());
        sh("modprobe tcp_uno line_rate_mbps=25000 intra_rtt_us=56");
        assert_eq!(
            ["line_rate_mbps", "intra_rtt_us"].map(parameters::read),
            [25_000, 56]
        );
    });
}

#[test]
fn every_way_of_loading_on_demand_leaves_the_network_configurable() {
    // The default qdisc is global. The kernel holds the RTNL while it loads a route's algorithm.
    let test = guest::Test::new().exclusive();
    test.timeout(Duration::from_secs(300)).run(|| {
        sh("ip link add one up type veth peer two; ip link set two up");
        let socket =
            "python3 -c \"import socket as s; s.socket().setsockopt(6, s.TCP_CONGESTION, b'uno')\"";
        for (module, load, undo) in [
            (
                "tcp_uno",
                "ip route add 10.9.0.0/16 dev one congctl uno",
                "true",
            ),
            (
                "tcp_uno",
                "ip route add fd09::/64 dev one congctl uno",
                "true",
            ),
            ("tcp_uno", socket, "true"),
            (
                "tcp_uno",
                "sysctl net.ipv4.tcp_congestion_control=uno",
                "sysctl net.ipv4.tcp_congestion_control=cubic",
            ),
            // `tc` cannot give the settings, so the qdisc is refused, but only after it has loaded.
            ("sch_phantom", "! tc qdisc add dev one root phantom", "true"),
            (
                "sch_phantom",
                "sysctl net.core.default_qdisc=phantom",
                "sysctl net.core.default_qdisc=pfifo_fast",
            ),
        ] {
            sh(load);
            sh(&format!(
                "{undo}; ip link set two down; ip link set two up; rmmod {module}"
            ));
        }
    });
}

#[test]
fn rmmod_is_refused_while_it_is_in_use_and_clean_afterwards() {
    guest::test(|| {
        let path = Path::new();
        assert!(!unloads(), "while it is a default");
        // A peer without ECN moves the sender to the module's second table.
        path.server
            .sysctl("net.ipv4.tcp_congestion_control", "cubic");
        path.server.sysctl("net.ipv4.tcp_ecn", "0");
        let flow = path.flow();
        path.client
            .sysctl("net.ipv4.tcp_congestion_control", "cubic");
        flow.carry(100_000);
        assert_eq!(algorithm(&flow.sender), "uno");
        assert!(!unloads(), "while a socket has it");
        drop(flow);
        eventually("the module unloads", unloads);

        let available = || sh("sysctl -n net.ipv4.tcp_available_congestion_control");
        assert!(!available().contains("uno"));
        for _ in 0..3 {
            sh("modprobe tcp_uno");
            assert!(available().contains("uno"));
            assert!(unloads());
            // A notifier or work left behind would run now.
            sh("ip link add one up type veth peer two; ip link del one");
        }
    });
}

#[test]
fn a_socket_is_reused_after_disconnecting_from_any_kind_of_peer() {
    guest::test(|| {
        let path = Path::new();
        path.server.sysctl("net.ipv4.tcp_ecn", "0");
        let sender = socket(&path.client, Network::SERVER_V4, Protocol::TCP);
        for peer in ["uno", "cubic", "uno", "cubic"] {
            let capable = counter(&path.server, "IpExtInECT0Pkts");
            let listener = socket(&path.server, Network::SERVER_V4, Protocol::TCP);
            listener.set_tcp_congestion(peer.as_bytes()).unwrap();
            let receiver = connect(&sender, &listener, Network::SERVER_V4);
            let flow = Flow::over(&path.client, sender.try_clone().unwrap(), receiver);
            flow.carry(200_000);
            assert_eq!(algorithm(&sender), "uno");
            let capable = counter(&path.server, "IpExtInECT0Pkts") - capable;
            assert_eq!(capable > 100, peer == "uno", "{capable} towards {peer}");
            disconnect(&sender);
        }
        drop(sender);
        for host in [&path.client, &path.server] {
            host.sysctl("net.ipv4.tcp_congestion_control", "cubic");
        }
        eventually("the module unloads", unloads);
    });
}

/// Sends over a connection under Uno, unless the module is not there.
fn use_if_loaded(path: &Path) -> bool {
    let sender = socket(&path.client, Network::SERVER_V4, Protocol::TCP);
    let is_loaded = sender.set_tcp_congestion(b"uno").is_ok();
    if is_loaded {
        sender.set_linger(Some(Duration::ZERO)).unwrap();
        let listener = socket(&path.server, Network::SERVER_V4, Protocol::TCP);
        let receiver = connect(&sender, &listener, Network::SERVER_V4);
        Flow::over(&path.client, sender, receiver).carry(20_000);
    }
    is_loaded
}

#[test]
fn load_cycles_that_race_with_users_cause_no_kernel_warning() {
    guest::Test::new().cpus(soak::cpus()).run(|| {
        let (path, cycles) = (Path::unselected(), soak::scaled(3, 100));
        // Otherwise, asking for the algorithm would load the module.
        fs::write("/proc/sys/kernel/modprobe", "\n").unwrap();
        let mut rng = fastrand::Rng::with_seed(soak::seed());
        thread::scope(|scope| {
            let operator = scope.spawn(|| {
                for _ in 0..cycles {
                    path.client.sh("modprobe -a tcp_uno sch_phantom
                        uno phantom add eth0 --rate 2mbit --rtt 20ms");
                    assert!(use_if_loaded(&path));
                    path.client
                        .sh("tc qdisc del dev eth0 root; rmmod sch_phantom");
                    eventually("the module unloads", unloads);
                    assert!(!use_if_loaded(&path));
                }
            });
            while !operator.is_finished() {
                let start = std::time::Instant::now();
                use_if_loaded(&path);
                // The write fails while the module is unloaded.
                let _ = fs::write(parameter("intra_rtt_us"), rng.u32(1..1000).to_string());
                thread::sleep(start.elapsed() * rng.u32(..4) + Duration::from_millis(10));
            }
        });
        println!("{cycles} cycles of loading and unloading");
        soak::assert_kernel_is_sound();
    });
}
