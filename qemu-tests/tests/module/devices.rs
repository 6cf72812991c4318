//! The line rate that follows from a flow's device.

use crate::flow::Flow;
use crate::path::{Path, parameter};
use std::fs;
use uno_qemu_tests::{eventually, guest, sh};

/// Routes the client's flow through `dev`. Its packets still leave by the real link.
fn route_through(path: &Path, dev: &str) {
    path.client.sh(&format!(
        "ip link set {dev} up
         ip neighbour replace 10.1.0.1 lladdr 02:00:00:00:01:01 dev {dev}
         ip route replace 10.2.0.0/24 via 10.1.0.1 dev {dev} onlink src 10.1.0.2
         tc qdisc add dev {dev} clsact
         tc filter add dev {dev} egress matchall action mirred egress redirect dev eth0"
    ));
}

/// Routes the client's flow through a tap, which reports the speed that it is told.
fn route_through_tap(path: &Path, mbps: u64) {
    path.client.sh(&format!(
        "modprobe tun
         ip tuntap add tap0 mode tap
         ethtool -s tap0 speed {mbps} duplex full"
    ));
    route_through(path, "tap0");
}

fn line_rate_becomes(flow: &Flow, mbps: u64) {
    eventually(&format!("the line rate is {mbps} Mb/s"), || {
        flow.carry(10_000);
        flow.status()["line_rate_bits_per_second"] == mbps * 1_000_000
    });
}

#[test]
fn the_line_rate_is_the_devices_until_the_parameter_is_set() {
    guest::test(|| {
        let path = Path::new();
        route_through_tap(&path, 2_500);
        let flow = path.flow();
        line_rate_becomes(&flow, 2_500);
        path.client.sh("ip route del 10.2.0.0/24");
        line_rate_becomes(&flow, 10_000);
        fs::write(parameter("line_rate_mbps"), "400").unwrap();
        line_rate_becomes(&flow, 400);
    });
}

#[test]
fn a_bond_and_its_vlan_follow_members_that_come_and_go_while_it_is_up() {
    guest::test(|| {
        let path = Path::new();
        // A veth reports 10 Gb/s.
        path.client
            .sh("ip link add bond up type bond mode balance-xor miimon 100
             ip link add vlan link bond type vlan id 7
             for n in 1 2 3; do ip link add peer$n up type veth peer member$n; done
             ip link set member1 master bond");
        route_through(&path, "vlan");
        let flow = path.flow();
        for (change, mbps) in [
            ("member2 master bond", 20_000),
            ("member3 master bond", 30_000),
            ("peer1 down", 20_000),
            ("member2 nomaster", 10_000),
        ] {
            path.client.sh(&format!("ip link set {change}"));
            line_rate_becomes(&flow, mbps);
        }
    });
}

#[test]
fn a_vlan_on_a_physical_nic_is_limited_to_its_speed_and_a_macvlan_is_not() {
    // The guest's NIC reports 20 Mb/s.
    guest::Test::new().exclusive().run(|| {
        let path = Path::new();
        sh("modprobe virtio_net; ip link set eth0 name nic netns client");
        path.client.sh("ip link set nic up");
        for (dev, kind, is_limited) in [("vlan", "vlan id 7", true), ("mac", "macvlan", false)] {
            path.client
                .sh(&format!("ip link add {dev} link nic type {kind}"));
            route_through(&path, dev);
            let flow = path.flow();
            line_rate_becomes(&flow, 20);
            let exceeds = || {
                flow.carry(200_000);
                flow.status()["pacing_bits_per_second"].as_u64().unwrap() > 20_000_000
            };
            if is_limited {
                assert!(!(0..5).any(|_| exceeds()), "{}", flow.ss());
            } else {
                eventually("the pacing rate passes the NIC's speed", exceeds);
            }
        }
    });
}

#[test]
fn the_speed_that_an_old_kernel_gives_a_tunnel_is_not_the_line_rate() {
    guest::test(|| {
        let path = Path::new();
        route_through_tap(&path, 10);
        let flow = path.flow();
        flow.carry(200_000);
        let rate = &flow.status()["line_rate_bits_per_second"];
        assert_eq!(rate, 10_000_000_000_u64);
    });
}
