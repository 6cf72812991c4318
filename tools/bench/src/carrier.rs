//! Two namespaces, and what carries a connection between them.

use crate::RELEASE_DIR;
use anyhow::{Context, Result, ensure};
use std::fs;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;
use uno_control::{Client, Status};
use uno_qemu_tests::{Background, Netns, eventually};

pub const PORT: u16 = 5201;
const SERVER: &str = "10.2.0.2";
/// Its fastest mode with the shim's code, and windows and buffers out of the way. It takes no
/// MTU above 1500.
const KCPTUN: &str = "--mode fast3 --crypt aes-128 --datashard 8 --parityshard 2 --nocomp --mtu 1472 \
    --sndwnd 4096 --rcvwnd 4096 --sockbuf 16777216 --smuxbuf 16777216 --quiet --log /dev/null";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Carrier {
    Tcp,
    Kcptun,
    Shim,
}

impl Carrier {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp => "TCP",
            Self::Kcptun => "kcptun",
            Self::Shim => "shim",
        }
    }
}

/// A fresh pair of hosts. Dropping it ends its relays or tunnel.
pub struct Sites {
    carrier: Carrier,
    line_rate: String,
    client: Netns,
    server: Netns,
    /// The client's, then the server's.
    carriers: Vec<Background>,
}

impl Sites {
    pub fn new(carrier: Carrier, mtu: u16, line_rate: &str) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let number = COUNT.fetch_add(1, Relaxed);
        let [client, server] =
            ["client", "server"].map(|end| Netns::new(&format!("{end}{number}")));
        let pair = format!("type veth peer name eth0 mtu {mtu} netns {}", server.name());
        client.sh(&format!("ip link add eth0 mtu {mtu} {pair}"));
        for (site, address) in [(&client, "10.2.0.1"), (&server, SERVER)] {
            site.sh(&format!(
                "ip address add {address}/24 dev eth0; ip link set eth0 up"
            ));
        }
        let relay = format!("exec {RELEASE_DIR}/uno-relay");
        let commands = match carrier {
            Carrier::Tcp => Vec::new(),
            Carrier::Shim => vec![relay.clone(), relay],
            Carrier::Kcptun => vec![
                format!("exec kcptun-client -l 127.0.0.1:{PORT} -r {SERVER}:4000 {KCPTUN}"),
                format!("exec kcptun-server -l :4000 -t {SERVER}:{PORT} {KCPTUN}"),
            ],
        };
        let carriers = ([&client, &server].into_iter().zip(&commands))
            .map(|(site, command)| site.spawn(command))
            .collect();
        match carrier {
            Carrier::Tcp => {}
            Carrier::Kcptun => wait_for_listener(&client),
            Carrier::Shim => eventually("the relays answer", || {
                status(&client).is_ok() && status(&server).is_ok()
            }),
        }
        Self {
            carrier,
            line_rate: line_rate.into(),
            client,
            server,
            carriers,
        }
    }

    /// The address that a client calls.
    pub fn host(&self) -> &'static str {
        match self.carrier {
            Carrier::Kcptun => "127.0.0.1",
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
            Carrier::Tcp | Carrier::Kcptun => format!("exec {command}"),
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
