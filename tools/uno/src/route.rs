//! `uno route`: Uno towards chosen prefixes, through the routes' `congctl`.

use std::fmt;
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use netlink_packet_route::route::{RouteProtocol, RouteType};
use serde::Serialize;
use uno_config::{IpNet, parse_prefix};

use crate::output;
use crate::sys::route::{self, Route};
use crate::sys::{link, module};

/// Marks the routes that `add` created, so that `del` knows to remove them.
/// It is ASCII `u`, which no routing daemon has claimed.
const OUR_PROTOCOL: RouteProtocol = RouteProtocol::Other(117);
const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;

/// Use Uno towards chosen prefixes only
#[derive(Subcommand)]
#[command(after_help = "Examples:
  uno route add 10.2.0.0/16
  uno route show")]
pub enum Command {
    /// Make new connections to and from a prefix use Uno
    ///
    /// The prefix's route keeps its next hops and other metrics. A prefix with
    /// no route of its own gets a copy of the one that serves it now. A route
    /// that the kernel or a daemon manages is never changed.
    #[command(after_help = "Examples:
  uno route add 10.2.0.0/16
  uno route add fd00:2::/48 --table 100")]
    Add(Target),
    /// Return a prefix to the host's default algorithm
    #[command(
        alias = "delete",
        after_help = "Examples:
  uno route del 10.2.0.0/16"
    )]
    Del(Target),
    /// List the routes that use Uno, in every table
    #[command(
        alias = "list",
        after_help = "Examples:
  uno route show
  uno route show 10.2.0.0/16 --json"
    )]
    Show {
        /// Only routes that overlap this prefix
        #[arg(value_parser = parse_prefix)]
        prefix: Option<IpNet>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

/// Which routes are meant.
#[derive(Args)]
pub struct Target {
    /// An IPv4 or IPv6 prefix, or one address
    #[arg(value_parser = parse_prefix)]
    prefix: IpNet,
    /// The routing table's number
    #[arg(long, value_name = "N", default_value_t = MAIN_TABLE)]
    table: u32,
}

/// Carries the command out.
pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Add(target) => add(&target),
        Command::Del(target) => delete(&target),
        Command::Show { prefix, json } => {
            let mut routes = route::list(uses_uno)?;
            routes.retain(|route| prefix.is_none_or(|prefix| overlap(prefix, route.prefix)));
            output::list(&routes.iter().map(Shown::from).collect::<Vec<_>>(), json)
        }
    }
}

/// Whether the route selects Uno.
pub fn uses_uno(route: &Route) -> bool {
    route.algorithm().as_deref() == Some(module::ALGORITHM)
}

/// Who keeps the route up to date, unless an administrator or `add` made it.
///
/// A replacement would no longer be theirs. The kernel, for one, ignores router advertisements
/// once it cannot add its default route, and the host then loses its address.
fn manager(route: &Route) -> Option<String> {
    Some(match route.header.protocol {
        RouteProtocol::Unspec | RouteProtocol::Boot | RouteProtocol::Static => return None,
        protocol if protocol == OUR_PROTOCOL => return None,
        RouteProtocol::Kernel | RouteProtocol::IcmpRedirect => "the kernel".into(),
        RouteProtocol::Ra => "router advertisements".into(),
        RouteProtocol::Dhcp => "a DHCP client".into(),
        protocol => format!("a routing daemon (proto {})", u8::from(protocol)),
    })
}

fn overlap(a: IpNet, b: IpNet) -> bool {
    a.contains(&b) || b.contains(&a)
}

impl Target {
    /// The routes that overlap the prefix, without any that another hides.
    fn routes(&self) -> Result<Vec<Route>> {
        let mut routes =
            route::list(|route| route.table() == self.table && overlap(self.prefix, route.prefix))?;
        routes.dedup_by(|later, first| later.has_the_key_of(first));
        Ok(routes)
    }
}

fn add(target: &Target) -> Result<()> {
    let prefix = target.prefix;
    let routes = target.routes()?;
    let serving = (routes.iter())
        .filter(|route| route.prefix.contains(&prefix))
        .min_by_key(|route| {
            (
                u8::MAX - route.prefix.prefix_len(),
                route.header.tos,
                route.priority(),
            )
        })
        .with_context(|| format!("there is no route to {prefix}"))?;
    let carries = |route: &Route| route.header.kind == RouteType::Unicast;
    ensure!(
        carries(serving),
        "the route to {prefix} does not forward packets"
    );

    let serving_manager = manager(serving);
    if let Some(manager) = serving_manager
        .as_ref()
        .filter(|_| serving.prefix == prefix)
    {
        // A daemon may have set it already.
        ensure!(
            uses_uno(serving),
            "the route to {prefix} is managed by {manager}, and changing it would take it over; \
             name prefixes inside it, put `congctl uno` into its manager's configuration, \
             or make Uno the default with `uno setup`"
        );
    }

    let load = !module::tcp_is_loaded();
    if load {
        module::load(module::TCP)?;
    }
    let own = routes
        .iter()
        .filter(|route| route.prefix == prefix && carries(route) && manager(route).is_none());
    let outcome = if serving.prefix == prefix {
        set_algorithm(own.clone(), Some(module::ALGORITHM))
    } else {
        let mut copy = serving
            .with_prefix(prefix)
            .with_algorithm(Some(module::ALGORITHM));
        copy.header.protocol = OUR_PROTOCOL;
        copy.create()
    };
    if outcome.is_err() && load {
        module::unload(module::TCP).unwrap_or_else(|error| output::warn(format!("{error:#}")));
    }
    outcome.with_context(|| format!("cannot set the route to {prefix}"))?;

    if let Some(manager) = serving_manager.filter(|_| serving.prefix != prefix) {
        output::warn(format!(
            "{prefix} has a copy of the route to {}, which is managed by {manager}; \
             the copy will not follow its changes",
            serving.prefix
        ));
    }
    for old in own
        .filter(|route| !uses_uno(route))
        .filter_map(Route::algorithm)
    {
        output::warn(format!(
            "{prefix} used {old}, which `uno route del` will not bring back"
        ));
    }
    let mut inner = (routes.iter())
        .filter(|route| !route.prefix.contains(&prefix) && carries(route) && !uses_uno(route));
    if let Some(first) = inner.next() {
        output::warn(format!(
            "{} more specific route(s) inside {prefix} do not use Uno, such as {}; add each",
            inner.count() + 1,
            first.prefix
        ));
    }
    Ok(())
}

fn delete(target: &Target) -> Result<()> {
    let prefix = target.prefix;
    let mut routes = target.routes()?;
    routes.retain(|route| route.prefix == prefix);
    // Remove a copy that `add` made even if the module is unloaded and the route no longer names it.
    let outcome = match routes
        .iter()
        .find(|route| route.header.protocol == OUR_PROTOCOL)
    {
        Some(copy) => copy.with_algorithm(None).delete(),
        None => {
            routes.retain(uses_uno);
            ensure!(!routes.is_empty(), "no route for exactly {prefix} uses Uno");
            // The kernel never names an algorithm, so such a route is a user's replacement already.
            routes.retain(|route| {
                manager(route).is_none() || route.header.protocol == RouteProtocol::Kernel
            });
            ensure!(
                !routes.is_empty(),
                "a daemon manages the route to {prefix}; take `congctl uno` out of its configuration"
            );
            set_algorithm(routes.iter(), None)
        }
    };
    outcome.with_context(|| format!("cannot reset the route to {prefix}"))
}

/// Changes all of the routes or none.
fn set_algorithm<'a>(routes: impl Iterator<Item = &'a Route>, name: Option<&str>) -> Result<()> {
    let mut changed: Vec<&Route> = Vec::new();
    for route in routes {
        if let Err(error) = route.with_algorithm(name).replace() {
            for stuck in changed.iter().filter_map(|route| route.replace().err()) {
                output::warn(format!("cannot put a route back: {stuck:#}"));
            }
            return Err(error);
        }
        changed.push(route);
    }
    Ok(())
}

/// A route as `show` prints it. The field names are those of `--json`.
#[derive(Serialize)]
struct Shown {
    prefix: String,
    table: u32,
    metric: u32,
    next_hops: Vec<ShownHop>,
    /// Whether `add` made it as a copy of a wider route.
    created: bool,
}

#[derive(Serialize)]
struct ShownHop {
    gateway: Option<IpAddr>,
    device: String,
}

impl From<&Route> for Shown {
    fn from(route: &Route) -> Self {
        let next_hops = route.next_hops().into_iter().map(|hop| ShownHop {
            gateway: hop.gateway,
            device: link::name(hop.device),
        });
        Self {
            prefix: route.prefix.to_string(),
            table: route.table(),
            metric: route.priority(),
            next_hops: next_hops.collect(),
            created: route.header.protocol == OUR_PROTOCOL,
        }
    }
}

impl fmt::Display for Shown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.prefix)?;
        for hop in &self.next_hops {
            if let Some(gateway) = hop.gateway {
                write!(f, " via {gateway}")?;
            }
            write!(f, " dev {}", hop.device)?;
        }
        if self.table != MAIN_TABLE {
            write!(f, " table {}", self.table)?;
        }
        if self.metric != 0 {
            write!(f, " metric {}", self.metric)?;
        }
        f.write_str(if self.created {
            " (created by uno)"
        } else {
            ""
        })
    }
}
