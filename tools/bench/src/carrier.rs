//! Two namespaces, and what carries a connection between them.

use crate::line::{Conditions, Line};
use crate::{BASELINE_DIR, Options, RELEASE_DIR};
use anyhow::{Context, Result, ensure};
use std::fs;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;
use uno_control::{Client, Status};
use uno_netns::{Background, Netns, eventually};

pub const PORT: u16 = 5201;
/// Where the exit of the QUIC tunnel leaves its certificate for the entrance.
pub const CERTIFICATE: &str = "/tmp/tunnel.der";
const CLIENT: &str = "10.2.0.1";
const SERVER: &str = "10.2.0.2";
/// Its fastest mode with the shim's code, and windows and buffers out of the way. It takes no
/// MTU above 1500.
const KCPTUN: &str = "--mode fast3 --crypt aes-128 --datashard 8 --parityshard 2 --nocomp --mtu 1472 \
    --sndwnd 4096 --rcvwnd 4096 --sockbuf 16777216 --smuxbuf 16777216 --quiet --log /dev/null";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Carrier {
    Tcp,
    Kcptun,
    Quic,
    Shim,
    /// The shim of `--baseline`.
    #[value(skip)]
    Baseline,
}

impl Carrier {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp => "TCP",
            Self::Kcptun => "kcptun",
            Self::Quic => "QUIC",
            Self::Shim => "shim",
            Self::Baseline => "baseline",
        }
    }

    /// Where a shim's relay and library are.
    fn directory(self) -> Option<&'static str> {
        match self {
            Self::Shim => Some(RELEASE_DIR),
            Self::Baseline => Some(BASELINE_DIR),
            Self::Tcp | Self::Kcptun | Self::Quic => None,
        }
    }
}

/// What joins the two hosts.
#[derive(Clone, Copy)]
pub enum Link {
    /// A veth pair, on which TCP runs CUBIC, and the shim's line rate is out of the way.
    Direct,
    /// The same, but single packets cross it as they do a wire, and the far end aggregates them.
    Wire,
    /// A wire to a node, which forwards to the server's pod, with or without `rx-udp-gro-forwarding`.
    Pod { aggregates: bool },
    /// The delay line, on which TCP runs BBR, and the shim has its default settings.
    Long(Conditions),
}

/// A fresh pair of hosts. Dropping it ends its relays or tunnel.
pub struct Sites {
    carrier: Carrier,
    line_rate: String,
    client: Netns,
    server: Netns,
    /// The client's, then the server's.
    carriers: Vec<Background>,
    _line: Option<Line>,
    _node: Option<Netns>,
}

impl Sites {
    pub fn new(carrier: Carrier, link: Link, mtu: u16, options: &Options) -> Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let number = COUNT.fetch_add(1, Relaxed);
        let [client, server] =
            ["client", "server"].map(|end| Netns::new(&format!("{end}{number}")));
        let node = matches!(link, Link::Pod { .. }).then(|| Netns::new(&format!("node{number}")));
        let (line, algorithm, default_rate) = match link {
            Link::Direct | Link::Wire | Link::Pod { .. } => {
                join(link, [&client, &server], node.as_ref());
                (None, "cubic", "100gbit")
            }
            Link::Long(conditions) => {
                let line = Line::new([&client, &server], conditions)
                    .context("cannot make a TUN device")?;
                for site in [&client, &server] {
                    // Neither TCP's buffers nor the queue in front of the line may be the limit.
                    site.sysctl("net.ipv4.tcp_rmem", "4096 131072 134217728");
                    site.sysctl("net.ipv4.tcp_wmem", "4096 16384 134217728");
                    site.sh("ip link set eth0 txqueuelen 20000");
                }
                (Some(line), "bbr", "auto")
            }
        };
        for (site, address) in [(&client, CLIENT), (&server, SERVER)] {
            if let Some(name) = &options.default_algorithm {
                site.sysctl("net.ipv4.tcp_congestion_control", name);
            }
            // The link's algorithm is named, so that it does not depend on that default.
            site.sh(&format!(
                "ip address add {address}/24 dev eth0 noprefixroute; ip link set eth0 mtu {mtu} up
                ip route add 10.2.0.0/24 dev eth0 congctl {algorithm}"
            ));
        }
        let carriers = start(carrier, mtu, options, [&client, &server]);
        Ok(Self {
            carrier,
            line_rate: options.line_rate.as_deref().unwrap_or(default_rate).into(),
            client,
            server,
            carriers,
            _line: line,
            _node: node,
        })
    }

    /// The address that a client calls.
    pub fn host(&self) -> &'static str {
        match self.carrier {
            Carrier::Kcptun | Carrier::Quic => "127.0.0.1",
            Carrier::Tcp | Carrier::Shim | Carrier::Baseline => SERVER,
        }
    }

    fn script(&self, command: &str) -> String {
        match self.carrier.directory() {
            Some(directory) => format!(
                "exec env LD_PRELOAD={directory}/libuno_shim.so UNO_PEERS=10.2.0.0/24 \
                 UNO_LINE_RATE='{}' {command}",
                self.line_rate
            ),
            None => format!("exec {command}"),
        }
    }

    /// Starts a server, and waits until it listens on [`PORT`].
    pub fn serve(&self, command: &str) -> Background {
        let server = self.server.spawn(&self.script(command));
        wait_for_listener(&self.server);
        server
    }

    pub fn start_client(&self, command: &str) -> Background {
        self.client.spawn(&self.script(command))
    }

    /// Runs a client, and returns its output.
    pub fn run_client(&self, command: &str) -> Result<String> {
        let output = self.client.try_sh(&self.script(command));
        ensure!(output.status == 0, "{command}: {output:?}");
        if self.carrier.directory().is_some() {
            let totals = self.status()?.totals;
            let is_carried = totals.connected > 0 && totals.fallbacks == 0;
            ensure!(is_carried, "UnoRC did not carry it all: {totals:?}");
        }
        Ok(output.stdout)
    }

    /// The status of the client's relay.
    pub fn status(&self) -> Result<Status> {
        status(&self.client)
    }

    /// The CPU time that both relays, or both ends of the tunnel, have had.
    pub fn cpu_time(&self) -> Result<Duration> {
        let mut nanoseconds = 0;
        for process in &self.carriers {
            for thread in fs::read_dir(format!("/proc/{}/task", process.id()))? {
                nanoseconds +=
                    first_number(&fs::read_to_string(thread?.path().join("schedstat"))?)?;
            }
        }
        Ok(Duration::from_nanos(nanoseconds))
    }

    /// A figure in KiB from `/proc/PID/status`, for the client's relay and the server's.
    pub fn memory_kib(&self, name: &str) -> Result<Vec<u64>> {
        let of = |process: &Background| {
            let status = fs::read_to_string(format!("/proc/{}/status", process.id()))?;
            first_number(status.split_once(&format!("{name}:")).unwrap_or_default().1)
        };
        self.carriers.iter().map(of).collect()
    }
}

/// Joins the two hosts' `eth0` by veth, through the `node` if there is one.
fn join(link: Link, [client, server]: [&Netns; 2], node: Option<&Netns>) {
    let far = node.unwrap_or(server);
    client.sh(&format!(
        "ip link add eth0 type veth peer name eth0 netns {}",
        far.name()
    ));
    if !matches!(link, Link::Direct) {
        client.sh("ethtool -K eth0 tso off tx-udp-segmentation off");
        far.sh("ethtool -K eth0 gro on");
    }
    if let (Link::Pod { aggregates }, Some(node)) = (link, node) {
        node.sh(&format!(
            "ip link add pod up type veth peer name eth0 netns {}; ip link set eth0 up
            ip route add {CLIENT} dev eth0; ip route add {SERVER} dev pod
            sysctl -qw net.ipv4.ip_forward=1 net.ipv4.conf.all.proxy_arp=1
            sysctl -qw net.ipv4.neigh.eth0.proxy_delay=0 net.ipv4.neigh.pod.proxy_delay=0
            ethtool -K eth0 rx-udp-gro-forwarding {}",
            server.name(),
            if aggregates { "on" } else { "off" }
        ));
    }
}

/// Starts the relays or the two ends of a tunnel, the client's first.
fn start(
    carrier: Carrier,
    mtu: u16,
    options: &Options,
    [client, server]: [&Netns; 2],
) -> Vec<Background> {
    let relay = |directory| {
        let buffer = options.socket_buffer;
        format!("UNO_LOG=warn exec {directory}/uno-relay --socket-buffer {buffer} ")
    };
    let [entrance, exit] = match carrier {
        Carrier::Tcp => return Vec::new(),
        Carrier::Shim => [(); 2].map(|()| {
            let workers = options.workers.map(|count| format!("--workers {count}"));
            relay(RELEASE_DIR) + &workers.unwrap_or_default()
        }),
        Carrier::Baseline => [BASELINE_DIR; 2].map(relay),
        Carrier::Kcptun => [
            format!("exec kcptun-client -l 127.0.0.1:{PORT} -r {SERVER}:4000 {KCPTUN}"),
            format!("exec kcptun-server -l :4000 -t {SERVER}:{PORT} {KCPTUN}"),
        ],
        Carrier::Quic => [
            format!(
                "until [ -e {CERTIFICATE} ]; do sleep 0.05; done
                exec {RELEASE_DIR}/uno-bench tunnel 127.0.0.1:{PORT} {SERVER}:4000 {mtu}"
            ),
            format!(
                "exec {RELEASE_DIR}/uno-bench tunnel --exit {SERVER}:4000 {SERVER}:{PORT} {mtu}"
            ),
        ],
    };
    let processes = vec![client.spawn(&entrance), server.spawn(&exit)];
    if carrier.directory().is_some() {
        eventually("the relays answer", || {
            status(client).is_ok() && status(server).is_ok()
        });
    } else {
        wait_for_listener(client);
    }
    processes
}

fn first_number(text: &str) -> Result<u64> {
    let word = text.split_whitespace().next().context("no figure")?;
    Ok(word.parse()?)
}

fn status(site: &Netns) -> Result<Status> {
    let relay = site.enter(|| Client::find(uno_control::sys::user()))?;
    Ok(relay.context("no relay")?.status()?)
}

fn wait_for_listener(site: &Netns) {
    let listeners = || site.sh(&format!("ss -Hltn sport = {PORT}"));
    eventually("a server listens", || !listeners().is_empty());
}
