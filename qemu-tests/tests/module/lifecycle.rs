//! Loading, looking and unloading.

use crate::flow::{Flow, algorithm, connect, socket};
use crate::path::{Path, counter};
use socket2::{Protocol, SockAddr, SockAddrStorage};
use std::fs;
use uno_qemu_tests::{Network, eventually, guest, sh, try_sh};

fn unloads() -> bool {
    try_sh("rmmod tcp_uno").status == 0
}

#[test]
fn ss_shows_the_algorithm_and_its_marks() {
    guest::test(|| {
        let path = Path::new();
        path.mark(1, 2);
        let flow = path.flow();
        flow.carry(300_000);
        let shown = flow.ss();
        assert!(
            shown.contains(" uno ") && shown.contains("pacing_rate"),
            "{shown}"
        );
        let alpha = shown.split_once("alpha:").unwrap().1.split(',').next();
        let alpha: u32 = alpha.unwrap().parse().unwrap();
        assert!((400..620).contains(&alpha), "half of 1024 in {shown}");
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
        // SAFETY: All zeroes is a valid address of the family AF_UNSPEC, and longer than this.
        let nowhere = unsafe { SockAddr::new(SockAddrStorage::zeroed(), 16) };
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
            sender.connect(&nowhere).unwrap();
        }
        drop(sender);
        for host in [&path.client, &path.server] {
            host.sysctl("net.ipv4.tcp_congestion_control", "cubic");
        }
        eventually("the module unloads", unloads);
    });
}

#[test]
#[should_panic(expected = "the kernel warned")]
fn a_kernel_warning_fails_a_test() {
    guest::test(|| fs::write("/dev/kmsg", "<4>WARNING: provoked by a test\n").unwrap());
}
