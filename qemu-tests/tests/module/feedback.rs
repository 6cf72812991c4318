//! How marks get back to the sender, from each kind of peer.

use crate::flow::{Flow, connect, socket};
use crate::path::{Path, counter, in_virtual_time, parameter};
use socket2::Protocol;
use std::io::Write;
use std::mem::MaybeUninit;
use std::thread::{self, sleep};
use std::time::Duration;
use uno_qemu_tests::{Network, eventually, has_accurate_ecn, sh};

/// Marks one packet in ten, and returns the marks that the sender counted per mark that arrived.
fn counted_per_mark(path: &Path, flow: &Flow) -> f64 {
    path.mark(1, 10);
    flow.carry(1_500_000);
    // The next bytes are not sent until the last ACK is in.
    flow.carry(1);
    let marks = counter(&path.server, "IpExtInCEPkts");
    assert!(marks >= 100, "{marks}");
    flow.field("delivered_ce") / marks as f64
}

#[test]
fn a_receiver_echoes_each_mark_exactly() {
    in_virtual_time(|| {
        let path = Path::with(1_000, 1);
        let flow = path.flow();
        let ratio = counted_per_mark(&path, &flow);
        assert!((0.97..=1.03).contains(&ratio), "{ratio}");
        assert_eq!(flow.status()["ecn_feedback"], "exact");
        each_mark_counts_while_the_reader_is_busy(&path);
    });
}

/// Segments that arrive while a call holds the socket wait in its backlog, and the stack would
/// answer all of those with one ACK.
fn each_mark_counts_while_the_reader_is_busy(path: &Path) {
    const LEN: usize = 1_000 * 1_448;
    path.server
        .sysctl("net.ipv4.tcp_rmem", "4096 6291456 6291456");
    let [sender, listener] =
        [&path.client, &path.server].map(|host| socket(host, Network::SERVER_V4, Protocol::TCP));
    let receiver = connect(&sender, &listener, Network::SERVER_V4);
    let counts = || {
        [
            (&path.client, "TcpExtTCPDeliveredCE"),
            (&path.server, "IpExtInCEPkts"),
        ]
        .map(|(host, name)| counter(host, name))
    };
    let before = counts();
    let mut room = vec![MaybeUninit::new(0); LEN];
    thread::scope(|scope| {
        scope.spawn(|| (&sender).write_all(&vec![0; LEN]).unwrap());
        while receiver.peek(&mut room).unwrap() < LEN {}
    });
    sleep(Duration::from_millis(500));
    let after = counts();
    assert!(after[1] - before[1] >= 100, "{after:?}");
    assert_eq!(after[0] - before[0], after[1] - before[1]);
}

#[test]
fn accurate_ecn_is_used_where_both_ends_have_it() {
    in_virtual_time(|| {
        let path = Path::with(1_000, 1);
        // Without it, the stack's flags must not be taken for it.
        let mut expected = "exact";
        if has_accurate_ecn() {
            expected = "accurate";
            path.server
                .sysctl("net.ipv4.tcp_congestion_control", "cubic");
            for host in [&path.client, &path.server] {
                host.sysctl("net.ipv4.tcp_ecn", "3");
            }
        }
        let flow = path.flow();
        let ratio = counted_per_mark(&path, &flow);
        assert!((0.97..=1.03).contains(&ratio), "{ratio}");
        let status = flow.status();
        assert_eq!(status["ecn_feedback"], expected);
        assert!(status["marked_fraction"].as_f64().unwrap() > 0.0);
    });
}

/// A flow from the client to a server that runs CUBIC. The server calls, so its `tcp_ecn` decides.
fn towards_cubic<'a>(path: &'a Path, tcp_ecn: &str) -> Flow<'a> {
    path.server
        .sysctl("net.ipv4.tcp_congestion_control", "cubic");
    path.server.sysctl("net.ipv4.tcp_ecn", tcp_ecn);
    let [receiver, listener] =
        [&path.server, &path.client].map(|host| socket(host, Network::CLIENT_V4, Protocol::TCP));
    let sender = connect(&receiver, &listener, Network::CLIENT_V4);
    Flow::over(&path.client, sender, receiver)
}

#[test]
fn a_peer_with_classic_echo_is_recognised_and_the_link_stays_full() {
    in_virtual_time(|| {
        let path = Path::with(50, 10);
        path.bottleneck(25, 200_000);
        path.router.sh(
            "tc qdisc add dev to-server parent 1:1 red limit 200000 min 10000 max 50000 \
             avpkt 1500 burst 7 bandwidth 25mbit probability 1 ecn",
        );
        let flow = towards_cubic(&path, "1");
        flow.while_busy(|| {
            sleep(Duration::from_secs(2));
            let mbps = flow.mbps_over(Duration::from_secs(1));
            assert!(mbps > 0.85 * 25.0, "{mbps}");
            assert_eq!(flow.status()["ecn_feedback"], "classic");
        });
        assert_eq!(flow.field("bytes_retrans"), 0.0);
    });
}

#[test]
fn a_classic_peers_marks_are_not_inflated_by_segmentation_offload() {
    in_virtual_time(|| {
        let path = Path::with(100, 2);
        path.segments_per_packet(64);
        // The stack builds large packets and they are cut up on leaving, as by a NIC.
        path.client.sh("ethtool -K eth0 tso off");
        let flow = towards_cubic(&path, "1");
        let counts = || {
            flow.carry(1);
            let marks = counter(&path.server, "IpExtInCEPkts") as f64;
            (flow.field("delivered_ce"), marks)
        };
        path.mark(1, 23);
        eventually("the peer is recognised", || {
            flow.carry(500_000);
            flow.status()["ecn_feedback"] == "classic"
        });
        let before = counts();
        flow.carry(3_000_000);
        let after = counts();
        let ratio = (after.0 - before.0) / (after.1 - before.1);
        assert!((0.9..1.6).contains(&ratio), "{ratio} counted for each mark");

        path.mark(0, 1);
        flow.carry(3_000_000);
        let packets = counter(&path.client, "IpOutRequests");
        flow.carry(1_500_000);
        let packets = counter(&path.client, "IpOutRequests") - packets;
        assert!(
            packets < 500,
            "without marks, offload is back: {packets} packets"
        );
    });
}

#[test]
fn a_peer_without_ecn_gets_no_capable_packets_and_loss_sets_the_rate() {
    in_virtual_time(|| {
        let path = Path::with(1_000, 10);
        // Delay alone would hold the flow at a queue of about 8 ms, so the buffer is well below that.
        path.bottleneck(25, 15_000);
        // The path's trial flow is still closing.
        sleep(Duration::from_millis(100));
        let capable = counter(&path.server, "IpExtInECT0Pkts");
        let flow = towards_cubic(&path, "0");
        let mbps = flow.while_busy(|| {
            sleep(Duration::from_secs(1));
            let (sent, again) = (flow.field("bytes_sent"), flow.field("bytes_retrans"));
            let mbps = flow.mbps_over(Duration::from_secs(2));
            let loss = (flow.field("bytes_retrans") - again) / (flow.field("bytes_sent") - sent);
            assert!(loss > 0.0 && loss < 0.02, "{loss}");
            mbps
        });
        assert!(mbps > 0.8 * 25.0, "{mbps}");
        assert_eq!(flow.status()["ecn_feedback"], "none");
        // The listener cannot know before its SYN-ACK.
        assert!(counter(&path.server, "IpExtInECT0Pkts") <= capable + 1);
    });
}

#[test]
fn full_marking_never_waits_for_a_delayed_ack_and_is_then_forgotten() {
    in_virtual_time(|| {
        let path = Path::with(20, 2);
        path.mark(1, 1);
        let flow = path.flow();
        // The path's trial flow may have closed with one.
        sleep(Duration::from_millis(100));
        let delayed = counter(&path.server, "TcpExtDelayedACKs");
        let marked = || flow.status()["marked_fraction"].as_f64().unwrap();
        flow.while_busy(|| {
            // After two seconds the flow would ignore these marks.
            sleep(Duration::from_millis(1_200));
            assert!(
                flow.field("cwnd") <= 4.0 && marked() > 0.99,
                "{}",
                flow.ss()
            );
            for (marks, period) in [(1, 1), (1, 2), (3, 7)] {
                path.mark(marks, period);
                sleep(Duration::from_millis(400));
            }
            assert_eq!(counter(&path.server, "TcpExtDelayedACKs"), delayed);

            path.mark(0, 1);
            sleep(Duration::from_secs(1));
            assert_eq!(marked(), 0.0);
            assert!(flow.mbps_over(Duration::from_millis(200)) > 17.0);
        });
    });
}

const DROP_ECN_CAPABLE_SYNS: &str = "tcp flags & syn == syn ip ecn != not-ect drop";

#[test]
fn a_repeated_syn_is_not_ecn_capable() {
    in_virtual_time(|| {
        let path = Path::new();
        (path.server).sysctl("net.ipv4.tcp_congestion_control", "cubic");
        path.rule(DROP_ECN_CAPABLE_SYNS);
        let flow = path.flow();
        flow.carry(100_000);
        assert_eq!(counter(&path.client, "TcpExtTCPSynRetrans"), 1);
        assert_eq!(flow.status()["ecn_feedback"], "none");
    });
}

#[test]
fn with_ecn_off_both_ends_pass_a_middlebox_that_drops_ecn_capable_syns() {
    in_virtual_time(|| {
        sh("modprobe tcp_uno ecn=0");
        assert!(std::fs::write(parameter("ecn"), "1").is_err());
        let path = Path::new();
        path.rule(DROP_ECN_CAPABLE_SYNS);
        let flow = path.flow();
        flow.carry(100_000);
        assert_eq!(counter(&path.client, "TcpExtTCPSynRetrans"), 0);
        assert_eq!(flow.status()["ecn_feedback"], "none");
    });
}

#[test]
fn status_says_that_marks_on_every_packet_are_ignored() {
    in_virtual_time(|| {
        let path = Path::with(100, 20);
        let flow = path.flow();
        path.mark(1, 1);
        flow.carry(2_000_000);
        assert_eq!(flow.status()["ignored_signals"][0], "marks");
        assert!(path.client.sh("uno status").contains("ignores ECN marks"));
    });
}
