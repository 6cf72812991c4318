//! `uno forward`: a port carried by the relay, for programs that the shim cannot reach.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ArgGroup;
use uno_config::Settings;
use uno_control::{Client, Lease};

use crate::output;

/// Keeps a relay that dies as it starts from being started in a tight loop.
const RESTART_DELAY: Duration = Duration::from_millis(200);
/// Five seconds of tries, in case the old relay's port is slow to come free.
const RESTART_ATTEMPTS: u32 = 25;

/// Carry one port as UnoRC, for a static or Go program
///
/// It runs until it is stopped. Either end may be a program under `uno run` instead.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  uno forward --expose 5432 --peers 10.1.0.0/16    beside the server, 10.2.0.5
  uno forward --listen 5432 --to 10.2.0.5:5432     clients use 127.0.0.1:5432
  uno forward --expose 10.2.0.5:80 --to 127.0.0.1:8080")]
#[command(group(ArgGroup::new("side").required(true).args(["listen", "expose"])))]
pub struct Args {
    /// For clients: take TCP connections here [default address: 127.0.0.1]
    #[arg(long, value_name = "[ADDRESS:]PORT", requires = "to")]
    #[arg(value_parser = |text: &str| endpoint(text, Ipv4Addr::LOCALHOST.into()))]
    listen: Option<SocketAddr>,
    /// For a server: take UnoRC from the peers here [default address: all]
    #[arg(long, value_name = "[ADDRESS:]PORT")]
    #[arg(value_parser = |text: &str| endpoint(text, Ipv6Addr::UNSPECIFIED.into()))]
    expose: Option<SocketAddr>,
    /// The server [default with --expose: the address that the caller dialled]
    #[arg(long, value_name = "[HOST:]PORT")]
    #[arg(value_parser = |text: &str| endpoint(text, Ipv4Addr::LOCALHOST.into()))]
    to: Option<SocketAddr>,
    #[command(flatten)]
    options: super::Options,
}

fn endpoint(text: &str, default: IpAddr) -> Result<SocketAddr> {
    if let Ok(port) = text.parse() {
        return Ok(SocketAddr::new(default, port));
    }
    let mut found = text.to_socket_addrs().with_context(|| {
        format!(
            "{text:?} is not a port or a known host and port, like 10.2.0.5:80 or [fd00:2::5]:80"
        )
    })?;
    found
        .next()
        .with_context(|| format!("{text:?} has no address"))
}

/// Holds the port, and gets it again whenever the relay goes.
pub fn run(args: &Args) -> Result<()> {
    let settings = args.options.load()?;
    ensure!(
        args.to.is_none_or(|to| to.port() != 0),
        "--to needs a port other than 0"
    );
    ensure!(
        args.expose.is_none() || !settings.peers.is_empty(),
        "nobody could call; give --peers, UNO_PEERS, or `peers` in the config file"
    );
    let wanted = args
        .listen
        .or(args.expose)
        .context("give --listen or --expose")?;
    let mut lease = args.lease(wanted, &settings)?;
    // Once the relay has chosen a port, clients rely on it.
    let address = lease.address();
    let to = args
        .to
        .map_or("the same TCP port".to_owned(), |to| to.to_string());
    let from = if args.listen.is_some() {
        "TCP"
    } else {
        "UnoRC"
    };
    output::print(&format!("forwarding {from} at {address} to {to}\n"))?;
    loop {
        lease.wait().context("lost the relay")?;
        output::warn("the relay has gone; starting another");
        let mut attempts = 1..RESTART_ATTEMPTS;
        lease = loop {
            std::thread::sleep(RESTART_DELAY);
            match args.lease(address, &settings) {
                Err(_) if attempts.next().is_some() => {}
                outcome => break outcome?,
            }
        };
    }
}

impl Args {
    fn lease(&self, address: SocketAddr, settings: &Settings) -> Result<Lease> {
        let relay = Client::find_or_start(&super::starter())?;
        match (self.listen, self.to) {
            (Some(_), Some(remote)) => relay.forward(address, remote, settings),
            (_, target) => relay.expose(address, target, settings),
        }
        .with_context(|| format!("cannot forward {address}"))
    }
}
