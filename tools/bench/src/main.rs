//! `cargo xtask bench`: the relay's speed on this host's cores, beside tunnels and plain TCP.
//!
//! The program builds the shim and itself for release, and starts again in a Debian system that has
//! the programs to run. There it has mount, process and network namespaces of its own.

mod carrier;
mod codec;
mod line;
mod load;
mod long;
mod parts;
#[cfg(feature = "quic")]
mod quic;
mod short;
mod steal;

use anyhow::{Context, Result};
use carrier::Carrier;
use clap::{Parser, Subcommand, ValueEnum};
use std::env;
use std::net::SocketAddr;
use std::path::PathBuf;
use xtask::host;
use xtask::sysroot::Sysroot;

/// Where the release build is in the sysroot.
const RELEASE_DIR: &str = "/mnt/release";
/// Where `--baseline` is.
const BASELINE_DIR: &str = "/mnt/baseline";
/// The system for `long`. PyTorch is too large to go into the one that the guests use.
const PACKAGES: &str =
    "python3-torch iperf3 curl kcptun nginx-light ethtool iproute2 mount procps util-linux";
/// Set for the program that runs in the sysroot.
const INSIDE: &str = "UNO_BENCH_INSIDE";

/// Measures the shim between two namespaces joined by a veth pair or a delay line, with both ends on this host.
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench", args_conflicts_with_subcommands = true)]
#[command(disable_help_subcommand = true)]
struct Cli {
    #[command(subcommand)]
    role: Option<Role>,
    /// What to measure [default: everything]
    #[arg(value_enum)]
    parts: Vec<Part>,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    long: long::LongOptions,
}

impl Cli {
    fn includes(&self, part: Part) -> bool {
        self.parts.is_empty() || self.parts.contains(&part)
    }
}

#[derive(Clone, clap::Args)]
struct Options {
    /// What to compare
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "tcp,kcptun,quic,shim"
    )]
    carriers: Vec<Carrier>,
    /// The links' MTUs for `bulk`
    #[arg(long, value_delimiter = ',', default_value = "1500,9000")]
    mtus: Vec<u16>,
    /// The length of each run
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    seconds: u16,
    /// How many runs of `bulk`, `requests` and `long` to take the median of
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// How many busy connections
    #[arg(long, value_delimiter = ',', default_value = "1,100,1000")]
    counts: Vec<usize>,
    /// The shim's line rate, or `auto` [default: 100gbit, and `auto` for `long`]
    #[arg(long)]
    line_rate: Option<String>,
    /// The relays' largest socket buffer in bytes. Linux's default gives a user without root 212992
    #[arg(long, default_value_t = 16 << 20, value_parser = clap::value_parser!(i32).range(1..))]
    socket_buffer: i32,
    /// The hosts' default congestion control, which the connections over loopback get [default: this host's]
    #[arg(long, value_name = "NAME")]
    default_algorithm: Option<String>,
    /// The relays' threads [default: one for each core]
    #[arg(long)]
    workers: Option<usize>,
    /// The connections of `listeners`. A relay needs two descriptors for each
    #[arg(long, default_value_t = 9000, value_parser = clap::value_parser!(u16).range(10..))]
    listeners: u16,
    /// Another build's `uno-relay` and `libuno_shim.so`, to measure beside these in `bulk`, `requests` and `nginx`
    #[arg(long, value_name = "DIR")]
    baseline: Option<PathBuf>,
}

impl Options {
    fn with_baseline(&self, carriers: &[Carrier]) -> Vec<Carrier> {
        let baseline = self.baseline.as_ref().map(|_| Carrier::Baseline);
        carriers.iter().copied().chain(baseline).collect()
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// iperf3's goodput, and the CPU time per byte
    Bulk,
    /// The round trip of a small request
    Requests,
    /// The relays' CPU time and memory with busy connections
    Connections,
    /// The same with 1,000 idle ones, over a keep-alive period
    Idle,
    /// The CPU time per byte where the receiver is a pod behind a node
    Pod,
    /// The rate and the CPU time of requests with a connection each
    Nginx,
    /// The cost of a listener for each connection
    Listeners,
    /// Reed-Solomon and the ciphers alone
    Codec,
    /// iperf3, PyTorch and curl over a long link, beside BBR
    Long,
}

/// The programs at the two ends.
#[derive(Subcommand)]
enum Role {
    #[command(hide = true)]
    Serve { address: SocketAddr },
    #[command(hide = true)]
    Ask { address: SocketAddr, seconds: u16 },
    #[command(hide = true)]
    Fetch {
        address: SocketAddr,
        clients: usize,
        seconds: u16,
    },
    #[command(hide = true)]
    Gather {
        address: SocketAddr,
        connections: u16,
    },
    #[command(hide = true)]
    Hold {
        address: SocketAddr,
        connections: usize,
        #[arg(long)]
        busy: bool,
    },
    #[cfg(feature = "quic")]
    #[command(hide = true)]
    Tunnel {
        from: SocketAddr,
        to: SocketAddr,
        mtu: u16,
        #[arg(long)]
        exit: bool,
    },
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    match cli.role {
        Some(Role::Serve { address }) => load::serve(address),
        Some(Role::Ask { address, seconds }) => load::ask(address, seconds),
        Some(Role::Fetch {
            address,
            clients,
            seconds,
        }) => load::fetch(address, clients, seconds),
        Some(Role::Gather {
            address,
            connections,
        }) => load::gather(address, connections),
        Some(Role::Hold {
            address,
            connections,
            busy,
        }) => load::hold(address, connections, busy),
        #[cfg(feature = "quic")]
        Some(Role::Tunnel {
            from,
            to,
            mtu,
            exit,
        }) => quic::run(exit, from, to, mtu),
        None if env::var_os(INSIDE).is_none() => enter_sysroot(&cli),
        None => (Part::value_variants().iter())
            .filter(|part| cli.includes(**part))
            .try_for_each(|part| {
                steal::watch(|| match part {
                    Part::Bulk => parts::bulk(&cli.options),
                    Part::Requests => parts::requests(&cli.options),
                    Part::Connections => parts::connections(&cli.options),
                    Part::Idle => parts::idle(&cli.options),
                    Part::Pod => parts::pod(&cli.options),
                    Part::Nginx => short::nginx(&cli.options),
                    Part::Listeners => short::listeners(&cli.options),
                    Part::Codec => codec::measure(),
                    Part::Long => long::measure(&cli.options, &cli.long),
                })
            }),
    }
}

fn enter_sysroot(cli: &Cli) -> Result<()> {
    let sysroot = if cli.includes(Part::Long) {
        Sysroot::with_packages("bench", PACKAGES)?
    } else {
        Sysroot::get()?
    };
    let build = "build --release -p uno-relay -p uno-shim -p uno-bench --features uno-bench/quic";
    host::run(host::cargo().args(build.split(' ')))?;
    // `ip netns` needs the root to be a mount point.
    let script = format!(
        "mount -t tmpfs tmpfs /run; mkdir /run/root; mount --rbind / /run/root
        ulimit -n \"$(ulimit -Hn)\"; {INSIDE}=1 chroot /run/root {RELEASE_DIR}/uno-bench \"$@\""
    );
    let release = host::target_dir().join("release");
    let baseline = (cli
        .options
        .baseline
        .as_deref()
        .map(std::fs::canonicalize)
        .transpose())
    .context("cannot open the baseline")?;
    let mut mounts = vec![("release", release.as_path())];
    mounts.extend(baseline.as_deref().map(|dir| ("baseline", dir)));
    let mut command = sysroot.command(&mounts);
    command.args(["unshare", "--net", "sh", "-ec", &script, "bench"]);
    host::run(command.args(env::args_os().skip(1)))
}
