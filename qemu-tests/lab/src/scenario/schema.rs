//! The tables and keys of a scenario's file.

use super::units::{Fraction, Rate, Size, Time};
use crate::algorithm::{Algorithm, Queue};
use crate::metrics::Metric;
use crate::target::Target;
use serde::Deserialize;
use std::collections::BTreeMap;

/// One experiment.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    /// One line on what it shows.
    #[serde(default)]
    pub about: String,
    /// What to compare. Targets apply to the first.
    pub algorithms: Vec<Algorithm>,
    /// The engine, unless the command line names one.
    pub engine: Option<String>,
    /// The table's columns.
    #[serde(default)]
    pub report: Vec<Metric>,
    /// What the first algorithm should reach.
    #[serde(default)]
    pub targets: Vec<Target>,
    /// The time between samples of the flows.
    pub sample: Option<Time>,
    /// When to give up on unfinished flows.
    pub limit: Option<Time>,
    /// The topology and its links.
    #[serde(default)]
    pub network: Network,
    /// Groups of like connections.
    #[serde(default)]
    pub flows: BTreeMap<String, Flows>,
    /// Streams of flows that arrive at random.
    #[serde(default)]
    pub workloads: BTreeMap<String, Workload>,
    /// What goes wrong on the links between the sites.
    #[serde(default)]
    pub faults: BTreeMap<String, Fault>,
    /// Module parameters by algorithm, and under `shim` its settings.
    #[serde(default)]
    pub modules: BTreeMap<String, BTreeMap<String, toml::Value>>,
    /// More options for `uno phantom add`.
    #[serde(default)]
    pub phantom: BTreeMap<String, toml::Value>,
    /// Variations, each run in place of the scenario itself.
    #[serde(default)]
    pub cases: Vec<Case>,
}

impl Scenario {
    /// What to measure: the columns asked for, or the usual ones, and whatever a target needs.
    pub fn metrics(&self) -> Vec<Metric> {
        use Metric::*;
        let mut metrics = match (self.report.is_empty(), self.workloads.is_empty()) {
            (false, _) => self.report.clone(),
            (true, true) => vec![Jain, Utilisation, MeanFctMs, QueueP99Us, MarksPct, DropsPct],
            (true, false) => vec![
                MeanFctMs,
                P99FctMs,
                P99Slowdown,
                QueueP99Us,
                MarksPct,
                DropsPct,
            ],
        };
        for target in &self.targets {
            if !metrics.contains(&target.metric) {
                metrics.push(target.metric);
            }
        }
        metrics
    }
}

/// The shape of a network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Topology {
    /// A host for each sender, near or far, and one port to one receiver.
    Star,
    /// Two fat trees, joined through a border switch each.
    FatTrees,
    /// One host talking to itself.
    Loopback,
}

/// The links. The defaults are the paper's network slowed ten times, which keeps every BDP.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Network {
    /// The shape.
    pub topology: Topology,
    /// The ports of a fat tree's switches.
    pub arity: usize,
    /// The rate of every link not named below.
    pub rate: Rate,
    /// The rate of a star's port to the receiver.
    pub bottleneck: Option<Rate>,
    /// What that port may send at once after a pause. With a small `buffer`, it is a policer.
    pub burst: Option<Size>,
    /// The round trip inside a site.
    pub intra_rtt: Time,
    /// The round trip between the sites.
    pub inter_rtt: Time,
    /// The largest IP packet.
    pub mtu: u64,
    /// What each switch port holds.
    pub buffer: Size,
    /// The links between the sites.
    pub wan_links: Option<usize>,
    /// How much longer, one way, the last of them is than the first. The others lie evenly between.
    pub wan_spread: Time,
    /// The rate of each. A star's have no limit without it.
    pub wan_rate: Option<Rate>,
    /// What each of their ports holds.
    pub wan_buffer: Option<Size>,
    /// Whether an MPTCP connection's subflows take those links in turn, and all else takes the first.
    pub wan_pinned: bool,
    /// The subflows of an MPTCP connection.
    pub mptcp_subflows: usize,
    /// The queue for all algorithms that name none.
    pub queue: Option<Queue>,
    /// Whether hosts build segmentation-offload packets.
    pub offloads: bool,
    /// The hosts' `net.ipv4.tcp_ecn`.
    pub tcp_ecn: u8,
}

impl Default for Network {
    fn default() -> Self {
        Self {
            topology: Topology::Star,
            arity: 4,
            rate: Rate(10_000_000_000),
            bottleneck: None,
            burst: None,
            intra_rtt: Time(140_000),
            inter_rtt: Time(20_000_000),
            mtu: 4096,
            buffer: Size(1 << 20),
            wan_links: None,
            wan_spread: Time(0),
            wan_rate: None,
            wan_buffer: None,
            wan_pinned: false,
            mptcp_subflows: 8,
            queue: None,
            offloads: false,
            tcp_ecn: 1,
        }
    }
}

impl Network {
    /// The links between the sites.
    pub fn wan_links(&self) -> usize {
        self.wan_links
            .unwrap_or(if self.topology == Topology::FatTrees {
                8
            } else {
                1
            })
    }

    /// The rate of the port to the receiver.
    pub fn bottleneck(&self) -> Rate {
        self.bottleneck.unwrap_or(self.rate)
    }

    /// The hosts of both fat trees.
    pub fn tree_hosts(&self) -> usize {
        self.arity.pow(3) / 2
    }

    /// The bytes on the wire for each byte of payload, with Ethernet, IPv4, TCP and its timestamps.
    pub fn overhead(&self) -> f64 {
        (self.mtu + 14) as f64 / (self.mtu - 52) as f64
    }
}

/// Where flows go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Path {
    /// Inside a site.
    #[default]
    Intra,
    /// From one site to the other.
    Inter,
    /// From each host of the fat trees to a different one, in either site.
    Permutation,
}

/// Like connections.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Flows {
    /// How many: one by default, or one for each host in a permutation.
    pub count: Option<usize>,
    /// Where they go.
    #[serde(default)]
    pub path: Path,
    /// A round trip of their own, for a star's inter-DC flows.
    pub rtt: Option<Time>,
    /// The group whose senders they use, in a star. Its name must sort before theirs.
    pub from: Option<String>,
    /// What each sends. Without it, they send until `stop`.
    pub size: Option<Size>,
    /// When they start.
    #[serde(default)]
    pub start: Time,
    /// When they are cut off.
    pub stop: Option<Time>,
    /// Sends `size` several times.
    pub repeat: Option<Repeat>,
    /// Unmeasured writes, from time zero.
    pub warmup: Option<Warmup>,
    /// Whether they connect only at `start`, so that the handshake counts.
    #[serde(default)]
    pub handshake: bool,
    /// Their algorithm, whichever is being compared.
    pub algorithm: Option<String>,
}

/// See [`Flows::repeat`].
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Repeat {
    /// How many messages.
    pub count: u16,
    /// The time from one to the next.
    pub every: Time,
}

/// See [`Flows::warmup`].
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Warmup {
    /// How many writes.
    pub count: u16,
    /// The size of each.
    pub size: Size,
    /// The time from one to the next.
    #[serde(default)]
    pub every: Time,
}

/// Flows that arrive as a Poisson process, each on a connection of its own.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Workload {
    /// Where they go.
    #[serde(default)]
    pub path: Path,
    /// The file or built-in distribution of their sizes.
    pub cdf: Option<String>,
    /// Leaves out the flows of this size and more.
    pub below: Option<Size>,
    /// Shrinks every size.
    pub scale: Option<Fraction>,
    /// Their bytes as a share of all hosts' links, or of a star's bottleneck.
    pub load: Fraction,
    /// When arrivals begin.
    #[serde(default)]
    pub start: Time,
    /// When arrivals end.
    pub stop: Time,
}

/// The way that a fault faces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Direction {
    /// Both ways.
    #[default]
    Both,
    /// Towards the receiver's site.
    Forward,
    /// Away from it.
    Reverse,
}

/// The state of links between the sites from some time on.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fault {
    /// When it begins.
    #[serde(default)]
    pub at: Time,
    /// The link, from 0. Without it, all of them.
    pub link: Option<usize>,
    /// Whether the fault affects only the link that has carried the most by then.
    #[serde(default)]
    pub busiest: bool,
    /// Which way.
    #[serde(default)]
    pub direction: Direction,
    /// The share of packets lost at random.
    #[serde(default)]
    pub loss: Fraction,
    /// Whether packets are also lost in bursts, as the paper measured between datacenters.
    #[serde(default)]
    pub bursts: bool,
    /// Delay added.
    #[serde(default)]
    pub delay: Time,
    /// The most by which each packet's delay differs from the link's. Packets keep their order.
    #[serde(default)]
    pub jitter: Time,
    /// Holds packets back, and releases them together this often.
    #[serde(default)]
    pub slot: Time,
}

/// A variation.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Case {
    /// Its name.
    pub name: String,
    /// What differs, as for `--set`.
    #[serde(default)]
    pub set: Vec<String>,
}
