//! The commands that build a graph out of veth pairs and qdiscs.
//!
//! A switch port is netem for the delay, then tbf for the rate, then the queue
//! under test. Nesting them spares each packet a hop through another namespace.

use super::topology::{Graph, PLAIN_PLANE, Port, address};
use crate::algorithm::Queue;
use crate::job::{Action, NAMESPACES, Step};
use crate::scenario::{self, Direction, Fault, Scenario, Topology};
use std::collections::{BTreeMap, BTreeSet};

/// Every interface has this address and ARP off, so no neighbour can go stale on a lossy link.
const MAC: &str = "02:00:00:00:00:01";
/// The next hop of every route. No interface has this address. Using one keeps the neighbour table small.
const GATEWAY: &str = "169.254.0.1";
/// netem holds a whole BDP, and a host's own queue all that TCP lets into it. Neither may drop.
const NO_LIMIT: u64 = 1 << 30;
/// The socket buffers' ceiling. Their initial sizes stay the kernel's.
const SOCKET_BUFFER_BYTES: u64 = 1 << 30;
/// How late a timer may fire without the link losing time.
const TIMER_SLACK_NS: u64 = 2_000;
/// The lossier setup of the paper's Table 1, as a Gilbert-Elliott model: 3.9 bursts in 100,000
/// packets, of which 78% take one packet, 17% two and 5% more. The random loss follows.
const BURSTS: &str = "gemodel 0.00391% 78.5% 100%";

/// A command, given as words between spaces.
pub fn run(node: Option<usize>, command: &str, input: String) -> Step {
    Step {
        node,
        action: Action::Run(
            command.split_whitespace().map(String::from).collect(),
            input,
        ),
        keep: None,
    }
}

/// Reads a file into the record.
pub fn read(node: Option<usize>, path: &str, label: &str) -> Step {
    Step {
        node,
        action: Action::Read(path.into()),
        keep: Some(label.into()),
    }
}

/// Writes to a file.
pub fn write(node: Option<usize>, path: &str, value: impl ToString) -> Step {
    Step {
        node,
        action: Action::Write(path.into(), value.to_string()),
        keep: None,
    }
}

/// Sets one of `net.*`, with slashes for dots.
pub fn sysctl(node: Option<usize>, name: &str, value: impl ToString) -> Step {
    write(node, &format!("/proc/sys/net/{name}"), value)
}

/// Lifts the machine-wide limits that would otherwise drop packets or shrink windows unasked.
pub fn lift_limits() -> [Step; 5] {
    [
        sysctl(None, "core/netdev_max_backlog", 1 << 24),
        sysctl(None, "core/rmem_max", SOCKET_BUFFER_BYTES),
        sysctl(None, "ipv4/tcp_mem", "16000000 16000000 16000000"),
        sysctl(None, "ipv4/neigh/default/gc_thresh2", 1 << 16),
        sysctl(None, "ipv4/neigh/default/gc_thresh3", 1 << 16),
    ]
}

/// The threshold of step marking: a whole intra-DC BDP, or a quarter of a smaller buffer.
pub fn step_threshold_bytes(scenario: &Scenario) -> u64 {
    let network = &scenario.network;
    let bdp = network.bottleneck().0 as f64 * network.intra_rtt.0 as f64 / 8e9;
    (bdp as u64).min(network.buffer.0 / 4).max(2 * network.mtu)
}

/// A network with its queues chosen.
pub struct Builder<'a> {
    /// The declaration.
    pub scenario: &'a Scenario,
    /// The nodes and links.
    pub graph: &'a Graph,
    /// The queue of ports inside a site.
    pub queue: Queue,
    /// The queue of ports between sites.
    pub wan_queue: Queue,
    /// The longest round trip.
    pub long_rtt_ns: u64,
    /// Whether any flow runs under the shim.
    pub has_shim: bool,
    /// The planes in which each node has an address.
    pub planes: BTreeSet<u8>,
    /// Seeds the choice of paths and the losses.
    pub seed: u64,
}

impl Builder<'_> {
    /// Builds the network.
    pub fn setup(&self) -> Vec<Step> {
        let graph = self.graph;
        let mut random = fastrand::Rng::with_seed(self.seed);
        let mut steps = Vec::new();
        for (node, is_host) in graph.is_host.iter().enumerate() {
            let mut set = |name, value: String| steps.push(sysctl(Some(node), name, value));
            set("ipv6/conf/default/disable_ipv6", "1".into());
            if *is_host {
                set("ipv4/tcp_ecn", self.scenario.network.tcp_ecn.to_string());
                set("ipv4/tcp_no_metrics_save", "1".into());
                if self.scenario.network.topology != Topology::Loopback {
                    set(
                        "ipv4/tcp_rmem",
                        format!("4096 131072 {SOCKET_BUFFER_BYTES}"),
                    );
                    set("ipv4/tcp_wmem", format!("4096 16384 {SOCKET_BUFFER_BYTES}"));
                }
            } else {
                set("ipv4/ip_forward", "1".into());
                // The packet's own addresses, protocol and ports, not the hash that its socket gave it.
                set("ipv4/fib_multipath_hash_fields", 0x37.to_string());
                set("ipv4/fib_multipath_hash_policy", "3".into());
                set(
                    "ipv4/fib_multipath_hash_seed",
                    random.u32(1..1 << 31).to_string(),
                );
            }
        }
        steps.push(run(None, "ip -batch -", self.links()));
        let hosts = (0..graph.is_host.len()).filter(|node| graph.is_host[*node]);
        let routes: Vec<_> = hosts.map(|host| (host, graph.next_hops(host))).collect();
        for node in 0..graph.is_host.len() {
            steps.push(run(
                Some(node),
                "ip -batch -",
                self.addresses_and_routes(node, &routes),
            ));
            let qdiscs: String = self
                .ports_of(node)
                .map(|(index, port)| self.qdiscs(index, port))
                .collect();
            if !qdiscs.is_empty() {
                steps.push(run(Some(node), "tc -batch -", qdiscs));
            }
            steps.extend(
                self.ports_of(node)
                    .filter_map(|(index, port)| self.phantom(index, port)),
            );
        }
        if self.scenario.faults.values().any(|fault| fault.busiest) {
            // Loading these from the host in mid-run would make the fault late.
            steps.push(run(None, "sh", "awk 'BEGIN {}'; nsenter -V".into()));
        }
        steps
    }

    /// The commands for the faults, each with its time.
    pub fn faults(&self) -> Vec<(u64, Step)> {
        let mut faults: Vec<_> = self.scenario.faults.values().collect();
        faults.sort_by_key(|fault| (fault.at, fault.link));
        let mut steps = Vec::new();
        for fault in faults {
            let apply_fault = |index: usize| {
                let port = &self.graph.ports[index];
                let (netem, percent) = (
                    netem(index, port.delay_ns + fault.delay.0),
                    fault.loss.value() * 100.0,
                );
                let seed = self.seed.wrapping_mul(10_000).wrapping_add(index as u64);
                let model = if fault.bursts { BURSTS } else { "random" };
                let timing = timing(fault);
                affects(fault, port).then(|| {
                    format!("qdisc change {netem}{timing} loss {model} {percent}% seed {seed}\n")
                })
            };
            for node in 0..self.graph.is_host.len() {
                let ports = self.ports_of(node);
                let (command, input) = if fault.busiest {
                    let forward = ports.filter(|(_, port)| matches!(port.wan, Some((_, true))));
                    (
                        "sh -e",
                        self.on_busiest(
                            &forward.map(|(index, _)| index).collect::<Vec<_>>(),
                            &apply_fault,
                        ),
                    )
                } else {
                    (
                        "tc -batch -",
                        ports.filter_map(|(index, _)| apply_fault(index)).collect(),
                    )
                };
                if !input.is_empty() {
                    steps.push((fault.at.0, run(Some(node), command, input)));
                }
            }
        }
        steps
    }

    /// A script that finds which of `ports` has sent the most, and applies a fault to both ends of its link.
    fn on_busiest(&self, ports: &[usize], apply_fault: &dyn Fn(usize) -> Option<String>) -> String {
        if ports.is_empty() {
            return String::new();
        }
        let names = ports
            .iter()
            .map(|port| format!("p{port}"))
            .collect::<Vec<_>>()
            .join("|");
        let busiest = format!(
            "$1 ~ /^({names}):/ && $10 >= most {{ most = $10; name = $1 }} END {{ print name }}"
        );
        let end = |index: usize| {
            Some(format!(
                "nsenter --net={NAMESPACES}/{} tc {}",
                self.graph.ports[index].node,
                apply_fault(index)?
            ))
        };
        let arm = |port: &usize| {
            format!(
                "p{port}:)\n{};;\n",
                [*port, port ^ 1]
                    .into_iter()
                    .filter_map(end)
                    .collect::<String>()
            )
        };
        format!(
            "case $(awk '{busiest}' /proc/net/dev) in\n{}esac\n",
            ports.iter().map(arm).collect::<String>()
        )
    }

    /// Reads the counters of marks and drops, and those of the relays.
    pub fn counters(&self) -> Vec<Step> {
        let mut steps = vec![read(None, "/proc/net/softnet_stat", "softnet")];
        for (node, is_host) in self.graph.is_host.iter().enumerate() {
            if *is_host && self.has_shim {
                steps.push(Step {
                    keep: Some("status".into()),
                    ..run(Some(node), "uno status --json", String::new())
                });
            }
            if *is_host {
                steps.push(read(Some(node), "/proc/thread-self/net/netstat", "netstat"));
            } else if self
                .ports_of(node)
                .any(|(_, port)| port.bits_per_s.is_some())
            {
                steps.push(Step {
                    keep: Some("qdiscs".into()),
                    ..run(Some(node), "tc -s qdisc show", String::new())
                });
            }
        }
        steps
    }

    fn ports_of(&self, node: usize) -> impl Iterator<Item = (usize, &Port)> {
        self.graph
            .ports
            .iter()
            .enumerate()
            .filter(move |(_, port)| port.node == node)
    }

    fn links(&self) -> String {
        let network = &self.scenario.network;
        // One segment to a packet, so that each is marked or dropped by itself.
        let offload = if network.offloads {
            ""
        } else {
            "gso_max_segs 1"
        };
        let end = |index: usize| {
            let node = self.graph.ports[index].node;
            format!(
                "name p{index} netns {NAMESPACES}/{node} address {MAC} mtu {} {offload}",
                network.mtu
            )
        };
        let pair = |index| {
            format!(
                "link add {} type veth peer {}\n",
                end(index),
                end(index + 1)
            )
        };
        (0..self.graph.ports.len()).step_by(2).map(pair).collect()
    }

    fn addresses_and_routes(&self, node: usize, routes: &[(usize, Vec<Vec<usize>>)]) -> String {
        let mut lines = vec!["link set lo up".to_owned()];
        let addresses = |node| self.planes.iter().map(move |plane| address(node, *plane));
        lines.extend(addresses(node).map(|address| format!("address add {address}/32 dev lo")));
        let via = |port: &usize| format!(" nexthop via {GATEWAY} dev p{port} onlink");
        for (index, _) in self.ports_of(node) {
            lines.push(format!("link set p{index} arp off up"));
            if self.graph.is_host[node] {
                lines.push(format!("route add default{}", via(&index)));
            }
        }
        for (host, hops) in routes.iter().filter(|_| !self.graph.is_host[node]) {
            if self.scenario.network.wan_pinned && hops[node].len() > 1 {
                // Each subflow has the sender's address in another plane.
                for (turn, plane) in self.planes.iter().enumerate() {
                    let hop = via(&hops[node][turn % hops[node].len()]);
                    lines.push(format!("route add {}/32{hop}", address(*host, *plane)));
                    if *host == 0 && turn > 0 {
                        lines.push(format!("rule add from 10.{plane}.0.0/16 table {plane}"));
                        lines.push(format!(
                            "route add {}/32 table {plane}{hop}",
                            address(0, PLAIN_PLANE)
                        ));
                    }
                }
                continue;
            }
            let hops: String = hops[node].iter().map(via).collect();
            lines.extend(addresses(*host).map(|address| format!("route add {address}/32{hops}")));
        }
        lines.join("\n") + "\n"
    }

    /// The queue and buffer of a switch port with a rate.
    fn queue_of(&self, port: &Port) -> Option<(Queue, u64)> {
        let network = &self.scenario.network;
        (!self.graph.is_host[port.node] && port.bits_per_s.is_some()).then(|| match port.wan {
            Some(_) => (
                self.wan_queue,
                network.wan_buffer.unwrap_or(network.buffer).0,
            ),
            None => (self.queue, network.buffer.0),
        })
    }

    fn qdiscs(&self, index: usize, port: &Port) -> String {
        let mut lines = String::new();
        let mut parent = "root";
        if port.delay_ns > 0 {
            lines += &format!("qdisc add {}\n", netem(index, port.delay_ns));
            parent = "parent 1:1";
        }
        let Some(rate) = port.bits_per_s else {
            return lines;
        };
        let frame = self.scenario.network.mtu + 14;
        let burst = match self.scenario.network.burst {
            Some(burst) if index == 0 => burst.0,
            _ => frame + (frame / 2).max(rate / 8 * TIMER_SLACK_NS / 1_000_000_000),
        };
        lines += &format!(
            "qdisc add dev p{index} {parent} handle 2: tbf rate {rate}bit burst {burst} limit {NO_LIMIT}\n"
        );
        // This `burst` gives the shortest average that tc offers, so RED acts on the queue as it is.
        let red = |limit: u64, min: u64, max: u64| {
            let burst = min.div_ceil(frame).max(2);
            let average = format!(
                "avpkt {} burst {burst} bandwidth {rate}bit",
                min / burst + 1
            );
            format!("red limit {limit} min {min} max {max} {average} probability 0.999 ecn")
        };
        let threshold = step_threshold_bytes(self.scenario);
        let queue = match self.queue_of(port) {
            None | Some((Queue::Phantom, _)) => return lines,
            Some((Queue::Fifo, limit)) => format!("bfifo limit {limit}"),
            Some((Queue::Red, limit)) => red(limit, limit / 4, limit / 4 * 3),
            Some((Queue::Step, limit)) => red(limit, threshold, threshold + frame),
        };
        lines + &format!("qdisc add dev p{index} parent 2:1 handle 3: {queue}\n")
    }

    fn phantom(&self, index: usize, port: &Port) -> Option<Step> {
        let (Queue::Phantom, limit) = self.queue_of(port)? else {
            return None;
        };
        let mut options = BTreeMap::from([
            ("rate".to_owned(), format!("{}bit", port.bits_per_s?)),
            ("rtt".to_owned(), format!("{}us", self.long_rtt_ns / 1000)),
            ("limit".to_owned(), limit.to_string()),
        ]);
        options.extend(
            self.scenario
                .phantom
                .iter()
                .map(|(name, value)| (name.replace('_', "-"), scenario::text(value.clone()))),
        );
        let options: String = options
            .iter()
            .map(|(name, value)| format!(" --{name} {value}"))
            .collect();
        Some(run(
            Some(port.node),
            &format!("uno phantom add p{index} --parent 2:1{options}"),
            String::new(),
        ))
    }
}

fn netem(port: usize, delay_ns: u64) -> String {
    format!(
        "dev p{port} root handle 1: netem limit {NO_LIMIT} delay {}us",
        delay_ns as f64 / 1e3
    )
}

/// What follows netem's delay for a fault's jitter and slots.
fn timing(fault: &Fault) -> String {
    let mut words = String::new();
    if fault.jitter.0 > 0 {
        // With a rate, however high, netem lets no packet overtake another.
        words += &format!(" {}us rate 10tbit", fault.jitter.0 as f64 / 1e3);
    }
    if fault.slot.0 > 0 {
        words += &format!(" slot {}us", fault.slot.0 as f64 / 1e3);
    }
    words
}

fn affects(fault: &Fault, port: &Port) -> bool {
    port.wan.is_some_and(|(number, forward)| {
        let spared = if forward {
            Direction::Reverse
        } else {
            Direction::Forward
        };
        fault.link.is_none_or(|link| link == number) && fault.direction != spared
    })
}
