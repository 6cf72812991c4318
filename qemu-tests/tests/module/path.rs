//! The path that the tests' flows take, and what can be done to it.

use crate::flow::Flow;
use std::fs;
use std::ops::Deref;
use uno_qemu_tests::{Engine, Netns, Network, guest, sh};

/// Runs a test whose result depends on time, on Debian's kernel with a virtual clock.
pub fn in_virtual_time(body: impl FnOnce()) {
    guest::Test::new().engine(Engine::QemuIcount).run(body);
}

/// A parameter's file.
pub fn parameter(name: &str) -> String {
    format!("/sys/module/tcp_uno/parameters/{name}")
}

/// One of a host's counters, as `nstat` names it.
pub fn counter(host: &Netns, name: &str) -> u64 {
    let shown = host.sh(&format!("nstat -asz {name}"));
    shown.split_whitespace().nth(2).unwrap().parse().unwrap()
}

/// A [`Network`] with the module loaded and no offloads.
pub struct Path(Network);

impl Deref for Path {
    type Target = Network;

    fn deref(&self) -> &Network {
        &self.0
    }
}

impl Path {
    /// Both hosts keep CUBIC as their default.
    pub fn unselected() -> Self {
        sh("modprobe tcp_uno");
        let path = Self(Network::new());
        path.segments_per_packet(1);
        path
    }

    /// Both hosts have Uno as their default.
    pub fn new() -> Self {
        let path = Self::unselected();
        for host in [&path.client, &path.server] {
            host.sh("sysctl net.ipv4.tcp_congestion_control=uno");
        }
        path
    }

    /// The same, with a line rate for the hosts and a delay.
    pub fn with(line_rate_mbps: u32, rtt_ms: u32) -> Self {
        let path = Self::new();
        fs::write(parameter("line_rate_mbps"), line_rate_mbps.to_string()).unwrap();
        path.delay(rtt_ms);
        // Programs and modules come from the host, and a virtual clock runs on while they load.
        let flow = path.flow();
        flow.status();
        flow.ss();
        drop(flow);
        path
    }

    /// A flow from the client to the server.
    pub fn flow(&self) -> Flow<'_> {
        Flow::open(&self.client, &self.server, Network::SERVER_V4)
    }

    /// Sets how many segments the hosts may send as one packet.
    pub fn segments_per_packet(&self, segments: u32) {
        for host in [&self.client, &self.server] {
            host.sh(&format!("ip link set eth0 gso_max_segs {segments}"));
        }
    }

    /// Sets the round trip. All of it is on the way to the client.
    pub fn delay(&self, rtt_ms: u32) {
        self.router.sh(&format!(
            "tc qdisc replace dev to-client root netem limit 100000 delay {rtt_ms}ms"
        ));
    }

    /// Sets the rate of the port to the server, which holds `buffer` bytes and never marks.
    pub fn bottleneck(&self, mbps: u32, buffer: u32) {
        self.router.sh(&format!(
            "tc qdisc replace dev to-server root handle 1: tbf rate {mbps}mbit burst 3100 limit {buffer}"
        ));
    }

    /// Replaces what the router does to the packets that it forwards with an nftables rule.
    pub fn rule(&self, rule: &str) {
        self.router.sh(&format!(
            "nft 'flush ruleset; table ip path {{ chain forward {{ type filter hook forward priority 0; {rule}; }}; }}'"
        ));
    }

    /// Marks `marked` in every `period` full, ECN-capable packets.
    pub fn mark(&self, marked: u32, period: u32) {
        self.rule(&format!(
            "ip ecn ect0 ip length > 1000 numgen inc mod {period} < {marked} ip ecn set ce"
        ));
    }
}
