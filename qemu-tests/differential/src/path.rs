//! The path between the two hosts, without I/O: a drop-tail queue, a delay, and what is in the way.

use crate::case::{Case, Harm, Network, Obstacle, Role, Service};
use crate::packet::{End, Headers};
use crate::record::Traffic;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

/// A queue holds one RTT of the link, and at least this many full packets.
const LEAST_QUEUE_PACKETS: u64 = 64;
/// The last part of the address that each host starts with, and of the NAT's.
pub const FIRST_ADDRESS: u8 = 2;
const NAT_ADDRESS: u8 = 99;
/// The ports that the NAT hands out in turn. They lie above the services' own.
const NAT_PORTS: std::ops::Range<u64> = 20_000..65_000;

/// An address in a host's prefix.
pub fn address(is_ipv6: bool, host: usize, last: u8) -> IpAddr {
    let site = host as u8 + 1;
    match is_ipv6 {
        true => Ipv6Addr::new(0xfd00 + u16::from(site), 0, 0, 0, 0, 0, 0, last.into()).into(),
        false => Ipv4Addr::new(10, site, 0, last).into(),
    }
}

pub fn prefix(is_ipv6: bool, host: usize) -> String {
    format!(
        "{}/{}",
        address(is_ipv6, host, 0),
        if is_ipv6 { 64 } else { 24 }
    )
}

/// What a stateful firewall knows of a flow.
struct Flow {
    is_tcp: bool,
    inside: SocketAddr,
    /// What `inside` is translated to.
    outside: SocketAddr,
    remote: SocketAddr,
    used: Duration,
}

pub struct Path {
    network: Network,
    server_hosts: Vec<usize>,
    can_be_carried: bool,
    loses_queue: bool,
    random: fastrand::Rng,
    /// The outages and the loss, each with its end.
    harms: Vec<(Harm, Duration)>,
    flows: Vec<Flow>,
    flows_made: u64,
    /// When each host's queue will be empty.
    busy_until: [Duration; 2],
    /// The packets on their way, by time of arrival and then by number, with the host that gets each.
    flying: BTreeMap<(Duration, u64), (usize, Vec<u8>)>,
    sent: u64,
    pub traffic: BTreeMap<(usize, Role), Traffic>,
}

impl Path {
    pub fn new(case: &Case) -> Self {
        Self {
            network: case.network,
            server_hosts: (case.services.iter())
                .map(|service| service.server_host)
                .collect(),
            can_be_carried: case.can_be_carried(),
            loses_queue: case.handicap.loses_queue,
            random: fastrand::Rng::with_seed(case.network.seed),
            harms: Vec::new(),
            flows: Vec::new(),
            flows_made: 0,
            busy_until: [Duration::ZERO; 2],
            flying: BTreeMap::new(),
            sent: 0,
            traffic: BTreeMap::new(),
        }
    }

    pub fn suffer(&mut self, harm: Harm, now: Duration, until: Duration) {
        if let (Harm::Outage { from }, true) = (harm, self.loses_queue) {
            let on_the_wire = now + Duration::from_millis(self.network.rtt_ms) / 2;
            (self.flying)
                .retain(|&(arrives, _), (to, _)| arrives <= on_the_wire || from == Some(*to));
        }
        match harm {
            Harm::Reroute { rtt_ms } => self.network.rtt_ms = rtt_ms,
            _ => self.harms.push((harm, until)),
        }
    }

    /// Takes a packet that host `from` has sent.
    pub fn send(&mut self, now: Duration, from: usize, mut packet: Vec<u8>) {
        let headers = Headers::read(&packet);
        if let Some(headers) = headers {
            self.count(from, headers, packet.len() as u64);
        }
        if self.is_lost(now, from) || !self.passes_obstacle(now, from, headers, &mut packet) {
            return;
        }
        let Network { mbps, mtu, .. } = self.network;
        let time_for = |bytes: u64| Duration::from_nanos(bytes * 8000 / mbps);
        let rtt = Duration::from_millis(self.network.rtt_ms);
        let begins = self.busy_until[from].max(now);
        if begins - now <= rtt.max(time_for(LEAST_QUEUE_PACKETS * u64::from(mtu))) {
            self.busy_until[from] = begins + time_for(packet.len() as u64);
            self.sent += 1;
            let arrives = self.busy_until[from] + rtt / 2;
            self.flying.insert((arrives, self.sent), (1 - from, packet));
        }
    }

    pub fn next_arrival(&self) -> Option<Duration> {
        self.flying.keys().next().map(|(time, _)| *time)
    }

    /// A packet that has arrived, and the host that gets it.
    pub fn receive(&mut self, now: Duration) -> Option<(usize, Vec<u8>)> {
        let first = self.flying.first_entry()?;
        (first.key().0 <= now).then(|| first.remove())
    }

    fn count(&mut self, from: usize, headers: Headers, len: u64) {
        let at = |port, server_host| {
            Service::with_port(port)
                .filter(|&service| self.server_hosts.get(service) == Some(&server_host))
        };
        let client =
            at(headers.destination.port(), 1 - from).map(|service| (service, Role::Client));
        let server = at(headers.source.port(), from).map(|service| (service, Role::Server));
        if let Some(sender) = client.or(server) {
            let traffic = self.traffic.entry(sender).or_default();
            // A relay goes on trying a silent host, for no socket.
            if headers.is_tcp || self.can_be_carried {
                *traffic.bytes_by_dscp.entry(headers.dscp).or_default() += len;
            }
            match headers.is_tcp {
                true => traffic.tcp_payload_bytes += headers.payload_len as u64,
                false => traffic.udp_bytes += len,
            }
        }
    }

    fn is_lost(&mut self, now: Duration, from: usize) -> bool {
        self.harms.retain(|(_, until)| now < *until);
        self.harms.iter().any(|(harm, _)| match *harm {
            Harm::Outage { from: silenced } => silenced.is_none_or(|host| host == from),
            Harm::Loss { percent } => self.random.u32(..100) < percent,
            _ => false,
        })
    }

    fn passes_obstacle(
        &mut self,
        now: Duration,
        from: usize,
        headers: Option<Headers>,
        packet: &mut [u8],
    ) -> bool {
        let (udp_timeout_ms, translates) = match self.network.obstacle {
            None | Some(Obstacle::RoutesOnlyTcp) => return true,
            Some(Obstacle::DropsUdp) => return headers.is_some_and(|headers| headers.is_tcp),
            Some(Obstacle::Firewall { udp_timeout_ms }) => (udp_timeout_ms, false),
            Some(Obstacle::Nat { udp_timeout_ms }) => (udp_timeout_ms, true),
        };
        let Some(headers) = headers else {
            return false;
        };
        let timeout = Duration::from_millis(udp_timeout_ms);
        self.flows
            .retain(|flow| flow.is_tcp || now < flow.used + timeout);
        let Headers {
            is_tcp,
            source,
            destination,
            ..
        } = headers;
        let is_its = |flow: &Flow| match from {
            0 => (flow.is_tcp, flow.inside, flow.remote) == (is_tcp, source, destination),
            _ => (flow.is_tcp, flow.outside, flow.remote) == (is_tcp, destination, source),
        };
        if from == 0 && !self.flows.iter().any(is_its) {
            let port = NAT_PORTS.start + self.flows_made % (NAT_PORTS.end - NAT_PORTS.start);
            let translated = (address(self.network.is_ipv6, 0, NAT_ADDRESS), port as u16);
            self.flows_made += 1;
            self.flows.push(Flow {
                is_tcp,
                inside: source,
                outside: if translates {
                    translated.into()
                } else {
                    source
                },
                remote: destination,
                used: now,
            });
        }
        let Some(flow) = self.flows.iter_mut().find(|flow| is_its(flow)) else {
            return false;
        };
        flow.used = now;
        match from {
            0 => headers.rewrite(packet, End::Source, flow.outside),
            _ => headers.rewrite(packet, End::Destination, flow.inside),
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::draw;
    use crate::packet::tests::datagram;

    const CLIENT: &str = "10.1.0.2:40000";
    const SERVER: &str = "10.2.0.2:7000";

    fn path(obstacle: Option<Obstacle>) -> Path {
        let mut case = draw::case(0);
        case.network = Network {
            is_ipv6: false,
            mbps: 1,
            rtt_ms: 20,
            mtu: 30,
            obstacle,
            seed: 0,
        };
        Path::new(&case)
    }

    /// Sends a datagram at a whole second, and gives its ends as it arrives.
    fn cross(path: &mut Path, second: u64, source: &str, destination: &str) -> Option<String> {
        let from = usize::from(source == SERVER);
        path.send(
            Duration::from_secs(second),
            from,
            datagram(source, destination),
        );
        let headers = Headers::read(&path.receive(Duration::MAX)?.1)?;
        Some(format!("{} {}", headers.source, headers.destination))
    }

    #[test]
    fn packets_leave_at_the_rate_and_the_queue_holds_one_rtt() {
        let mut path = path(None);
        (0..200).for_each(|_| path.send(Duration::ZERO, 0, datagram(CLIENT, SERVER)));
        assert_eq!(path.next_arrival(), Some(Duration::from_micros(10_240)));
        assert_eq!(path.receive(Duration::from_millis(10)), None);
        assert_eq!(
            std::iter::from_fn(|| path.receive(Duration::MAX)).count(),
            20_000 / 240 + 1
        );
    }

    #[test]
    fn an_outage_has_a_direction_and_an_end() {
        let mut path = path(None);
        path.suffer(
            Harm::Outage { from: Some(0) },
            Duration::ZERO,
            Duration::from_secs(5),
        );
        assert!(cross(&mut path, 1, CLIENT, SERVER).is_none());
        assert!(cross(&mut path, 1, SERVER, CLIENT).is_some());
        assert!(cross(&mut path, 5, CLIENT, SERVER).is_some());
    }

    #[test]
    fn an_outage_takes_the_queue_only_under_the_handicap() {
        for (loses_queue, arrivals) in [(false, 20), (true, 10)] {
            let mut path = Path {
                loses_queue,
                ..path(None)
            };
            (0..20).for_each(|_| path.send(Duration::ZERO, 0, datagram(CLIENT, SERVER)));
            let ten_packets = Duration::from_micros(2400);
            path.suffer(Harm::Outage { from: Some(0) }, ten_packets, Duration::MAX);
            assert_eq!(
                std::iter::from_fn(|| path.receive(Duration::MAX)).count(),
                arrivals
            );
        }
    }

    #[test]
    fn a_nat_passes_answers_until_it_forgets_the_flow() {
        let path = &mut path(Some(Obstacle::Nat {
            udp_timeout_ms: 30_000,
        }));
        let outside = "10.1.0.99:20000";
        assert_eq!(cross(path, 0, SERVER, CLIENT), None);
        assert_eq!(
            cross(path, 0, CLIENT, SERVER),
            Some(format!("{outside} {SERVER}"))
        );
        assert_eq!(
            cross(path, 29, SERVER, outside),
            Some(format!("{SERVER} {CLIENT}"))
        );
        assert_eq!(cross(path, 59, SERVER, outside), None);
        assert_eq!(
            cross(path, 60, CLIENT, SERVER),
            Some(format!("10.1.0.99:20001 {SERVER}"))
        );
    }
}
