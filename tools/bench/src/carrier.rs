//! Two namespaces, and what carries a connection between them.

use crate::line::{Conditions, Line};
use crate::{Options, RELEASE_DIR};
use anyhow::{Context, Result, ensure};
use std::fs;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;
use uno_control::{Client, Status};
use uno_netns::{Background, Netns, eventually};

pub const PORT: u16 = 5201;
/// Where the exit of the QUIC tunnel leaves its certificate for the entrance.
pub const CERTIFICATE: &str = "/tmp/tunnel.der";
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
}

impl Carrier {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp => "TCP",
            Self::Kcptun => "kcptun",
            Self::Quic => "QUIC",
            Self::Shim => "shim",
        }
    }
}

/// What joins the two hosts.
#[derive(Clone, Copy)]
pub enum Link {
    /// A veth pair, on which TCP runs CUBIC, and the shim's line rate is out of the way.
    Direct,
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
}

impl Sites {
    pub fn new(carrier: Carrier, link: Link, mtu: u16, options: &Options) -> Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let number = COUNT.fetch_add(1, Relaxed);
        let [client, server] =
            ["client", "server"].map(|end| Netns::new(&format!("{end}{number}")));
        let (line, algorithm, default_rate) = match link {
            Link::Direct => {
                client.sh(&format!(
                    "ip link add eth0 type veth peer name eth0 netns {}",
                    server.name()
                ));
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
        for (site, address) in [(&client, "10.2.0.1"), (&server, SERVER)] {
            // The algorithm is named, so that figures do not depend on the host's default.
            site.sh(&format!(
                "ip address add {address}/24 dev eth0 noprefixroute; ip link set eth0 mtu {mtu} up
                ip route add 10.2.0.0/24 dev eth0 congctl {algorithm}"
            ));
        }
        let carriers = start(carrier, mtu, options.socket_buffer, [&client, &server]);
        Ok(Self {
            carrier,
            line_rate: options.line_rate.as_deref().unwrap_or(default_rate).into(),
            client,
            server,
            carriers,
            _line: line,
        })
    }

    /// The address that a client calls.
    pub fn host(&self) -> &'static str {
        match self.carrier {
            Carrier::Kcptun | Carrier::Quic => "127.0.0.1",
            Carrier::Tcp | Carrier::Shim => SERVER,
        }
    }

    fn script(&self, command: &str) -> String {
        match self.carrier {
            Carrier::Shim => format!(
                "exec env LD_PRELOAD={RELEASE_DIR}/libuno_shim.so UNO_PEERS=10.2.0.0/24 \
                 UNO_LINE_RATE='{}' {command}",
                self.line_rate
            ),
            Carrier::Tcp | Carrier::Kcptun | Carrier::Quic => format!("exec {command}"),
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
        if self.carrier == Carrier::Shim {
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

/// Starts the relays or the two ends of a tunnel, the client's first.
fn start(
    carrier: Carrier,
    mtu: u16,
    socket_buffer: i32,
    [client, server]: [&Netns; 2],
) -> Vec<Background> {
    let [entrance, exit] = match carrier {
        Carrier::Tcp => return Vec::new(),
        Carrier::Shim => [(); 2].map(|()| {
            format!("UNO_LOG=warn exec {RELEASE_DIR}/uno-relay --socket-buffer {socket_buffer}")
        }),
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
    if carrier == Carrier::Shim {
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
