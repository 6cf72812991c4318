//! Routes, kept as the kernel dumps them so that none loses a detail.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use libc::{RTA_CACHEINFO, RTA_DST, RTA_GATEWAY, RTA_METRICS, RTA_MULTIPATH, RTA_OIF};
use netlink_packet_core::{Emitable, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{RouteCacheInfo, RouteFlags, RouteHeader, RouteNextHopFlags};
use uno_config::IpNet;

use super::netlink::{Attributes, Netlink, encode};

// From linux/rtnetlink.h.
const RTA_VIA: u16 = 18;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_ENCAP: u16 = 22;
const RTA_EXPIRES: u16 = 23;
const RTA_NH_ID: u16 = 30;
const RTAX_LOCK: u16 = 1;
const RTAX_CC_ALGO: u16 = 16;
/// The size of `struct rtnexthop`: length, flags, weight less one, device.
const NEXT_HOP_LEN: usize = 8;

/// An IPv4 or IPv6 route.
#[derive(Clone, Debug)]
pub struct Route {
    /// Its destination.
    pub prefix: IpNet,
    /// Its type, scope and origin.
    pub header: RouteHeader,
    attributes: Attributes,
}

/// One of a route's ways out.
pub struct NextHop {
    /// The router, unless the destination is on the link.
    pub gateway: Option<IpAddr>,
    /// The device's index.
    pub device: u32,
}

/// The routes of every table for which `wanted` holds.
pub fn list(wanted: impl Fn(&Route) -> bool) -> Result<Vec<Route>> {
    let mut routes = Vec::new();
    let request = encode(&RouteHeader::default());
    let listed = Netlink::open(libc::NETLINK_ROUTE)?.dump(libc::RTM_GETROUTE, &request, |bytes| {
        routes.extend(Route::parse(bytes)?.filter(&wanted));
        Ok(())
    });
    listed.context("cannot list the routes")?;
    Ok(routes)
}

impl Route {
    fn parse(bytes: &[u8]) -> Result<Option<Self>> {
        let header = RouteHeader::parse(bytes)?;
        let anywhere = match header.address_family {
            // Cached path MTUs and redirects are dumped as if they were routes.
            _ if header.flags.contains(RouteFlags::Cloned) => return Ok(None),
            AddressFamily::Inet => IpAddr::from(Ipv4Addr::UNSPECIFIED),
            AddressFamily::Inet6 => IpAddr::from(Ipv6Addr::UNSPECIFIED),
            _ => return Ok(None),
        };
        let attributes = Attributes::parse(&bytes[header.buffer_len()..])?;
        let destination = attributes.get(RTA_DST).and_then(address);
        let length = header.destination_prefix_length;
        Ok(Some(Self {
            prefix: IpNet::new(destination.unwrap_or(anywhere), length)?,
            header,
            attributes,
        }))
    }

    /// The table's number.
    pub fn table(&self) -> u32 {
        (self.attributes.u32(libc::RTA_TABLE)).unwrap_or(self.header.table.into())
    }

    /// What `ip route` calls its metric: the lowest is used.
    pub fn priority(&self) -> u32 {
        self.attributes.u32(libc::RTA_PRIORITY).unwrap_or(0)
    }

    /// Whether the two routes have the same key, so that the kernel would replace one with the other.
    pub fn has_the_key_of(&self, other: &Self) -> bool {
        let key = |route: &Self| {
            (
                route.prefix,
                route.table(),
                route.priority(),
                route.header.tos,
            )
        };
        let source = libc::RTA_SRC;
        key(self) == key(other) && self.attributes.get(source) == other.attributes.get(source)
    }

    /// The congestion control that it names.
    pub fn algorithm(&self) -> Option<String> {
        self.attributes.nested(RTA_METRICS).string(RTAX_CC_ALGO)
    }

    /// The same route with another congestion control, or with none.
    pub fn with_algorithm(&self, name: Option<&str>) -> Self {
        let mut metrics = self.attributes.nested(RTA_METRICS);
        if let Some(name) = name {
            metrics.set(RTAX_CC_ALGO, format!("{name}\0"));
        } else {
            metrics.remove(RTAX_CC_ALGO);
            if let Some(locks) = metrics.u32(RTAX_LOCK) {
                metrics.set(RTAX_LOCK, (locks & !(1 << RTAX_CC_ALGO)).to_ne_bytes());
            }
        }
        let mut route = self.clone();
        match metrics.encode() {
            none if none.is_empty() => drop(route.attributes.remove(RTA_METRICS)),
            some => route.attributes.set(RTA_METRICS, some),
        }
        route
    }

    /// A permanent route to another destination, through the same next hops.
    pub fn with_prefix(&self, prefix: IpNet) -> Self {
        let mut route = self.clone();
        route.prefix = prefix;
        route.header.destination_prefix_length = prefix.prefix_len();
        route.attributes.remove(RTA_CACHEINFO);
        match prefix.addr() {
            IpAddr::V4(address) => route.attributes.set(RTA_DST, address.octets()),
            IpAddr::V6(address) => route.attributes.set(RTA_DST, address.octets()),
        }
        route
    }

    /// Its ways out.
    pub fn next_hops(&self) -> Vec<NextHop> {
        let hop = |device, attributes: &Attributes| NextHop {
            // `struct rtvia` starts with the address family.
            gateway: (attributes.get(RTA_GATEWAY))
                .or_else(|| attributes.get(RTA_VIA)?.get(2..))
                .and_then(address),
            device,
        };
        if let Some(device) = self.attributes.u32(RTA_OIF) {
            return vec![hop(device, &self.attributes)];
        }
        split_next_hops(self.attributes.get(RTA_MULTIPATH).unwrap_or_default())
            .map(|([.., a, b, c, d], rest)| {
                let attributes = Attributes::parse(rest).unwrap_or_default();
                hop(u32::from_ne_bytes([a, b, c, d]), &attributes)
            })
            .collect()
    }

    /// Adds it to its table.
    pub fn create(&self) -> Result<()> {
        self.send(libc::RTM_NEWROUTE, NLM_F_CREATE | NLM_F_EXCL)
    }

    /// Puts it in place of the route with its key, in one step.
    pub fn replace(&self) -> Result<()> {
        self.send(libc::RTM_NEWROUTE, NLM_F_REPLACE)
    }

    /// Takes it out of its table.
    pub fn delete(&self) -> Result<()> {
        self.send(libc::RTM_DELROUTE, 0)
    }

    /// Removes the flags and attributes that a dump reports but the kernel refuses in a request.
    fn send(&self, message: u16, flags: u16) -> Result<()> {
        let (mut header, mut attributes) = (self.header.clone(), self.attributes.clone());
        header.flags &= RouteFlags::Onlink;
        if attributes.get(RTA_NH_ID).is_some() {
            header.flags = RouteFlags::empty();
            for kind in [
                RTA_OIF,
                RTA_GATEWAY,
                RTA_VIA,
                RTA_MULTIPATH,
                RTA_ENCAP,
                RTA_ENCAP_TYPE,
            ] {
                attributes.remove(kind);
            }
        }
        if let Some(dumped) = attributes.remove(RTA_MULTIPATH) {
            let mut hops = Vec::new();
            for (mut head, rest) in split_next_hops(&dumped) {
                head[2] &= RouteNextHopFlags::Onlink.bits();
                hops.extend(head.iter().chain(rest));
            }
            attributes.set(RTA_MULTIPATH, hops);
        }
        if let Some(cache) = attributes.remove(RTA_CACHEINFO) {
            let ticks = u64::from(RouteCacheInfo::parse(&cache[..])?.expires);
            let seconds = ticks.div_ceil(rustix::param::clock_ticks_per_second());
            if seconds != 0 {
                attributes.set(RTA_EXPIRES, u32::try_from(seconds)?.to_ne_bytes());
            }
        }
        let payload = [encode(&header), attributes.encode()].concat();
        Netlink::open(libc::NETLINK_ROUTE)?.request(message, flags, &payload)
    }
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// Each `struct rtnexthop` of a multipath route, with its attributes.
fn split_next_hops(mut bytes: &[u8]) -> impl Iterator<Item = ([u8; NEXT_HOP_LEN], &[u8])> {
    std::iter::from_fn(move || {
        let length = u16::from_ne_bytes(*bytes.first_chunk()?);
        let (hop, rest) = bytes.split_at_checked(length.into())?;
        bytes = rest;
        hop.split_first_chunk().map(|(&head, rest)| (head, rest))
    })
}
