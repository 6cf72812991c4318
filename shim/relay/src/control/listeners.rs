//! The programs' listeners, and the UDP ports that the relay keeps for them.
//!
//! Every change edits the list of listeners, and [`Listeners::reconcile`] then makes
//! the ports match it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::Socket;
use uno_control::{FallbackReason, Listen, ListenerStatus, Profile};

use super::other_relays::OtherRelays;
use super::port_map::PortMap;
use super::staffing::Staffing;
use crate::error::Context;
use crate::host::overlap;
use crate::shared::Shared;
use crate::sync::lock;
use crate::sys::netlink::TcpTable;
use crate::sys::socket::steer;
use crate::worker::{STEERING_OFFSET, Service, Target, Worker, Workers, udp};
use crate::{profile, servers};

/// How long a program may take from asking to acting: from registering to `listen`,
/// and from asking for a UDP port to `bind`.
const PROGRAM_DELAY: Duration = Duration::from_secs(2);

struct Registration {
    listen: Listen,
    /// Until then it is kept although nothing listens.
    trusted_until: Instant,
}

/// A port that `uno forward` holds open.
struct Exposure {
    client: usize,
    address: SocketAddr,
    service: Service,
}

enum State {
    /// The workers have its sockets. Without a service, only for its connections.
    Bound(Option<Arc<Service>>),
    /// Something else has it. Binding is not tried again before this time.
    Taken(Instant),
    /// A program has it, and connections live on beside that program.
    Shared,
}

pub struct Listeners {
    shared: Arc<Shared>,
    workers: Workers,
    pub others: OtherRelays,
    tcp_table: TcpTable,
    /// The latest last.
    registrations: Vec<Registration>,
    exposures: Vec<Exposure>,
    ports: PortMap<State>,
    staffing: Staffing,
    /// Whether the registrations differ from those that were last saved, by more than `unsaved`.
    pub has_changed: bool,
    pub unsaved: Vec<Listen>,
}

/// The UDP addresses that stand for a listener. The families get separate sockets.
fn addresses(address: SocketAddr, dual_stack: bool) -> impl Iterator<Item = SocketAddr> {
    let ipv4 = dual_stack.then_some((Ipv4Addr::UNSPECIFIED, address.port()).into());
    [address].into_iter().chain(ipv4)
}

impl Listeners {
    /// Takes up the listeners that an earlier relay has `saved`.
    pub fn new(shared: Arc<Shared>, workers: Workers, saved: Vec<Listen>) -> io::Result<Self> {
        let now = Instant::now();
        let restore = |listen| Registration {
            listen,
            trusted_until: now,
        };
        let mut listeners = Self {
            shared,
            staffing: Staffing::new(workers.len()),
            workers,
            others: OtherRelays::default(),
            tcp_table: TcpTable::new().context("cannot open a netlink socket for sock_diag")?,
            registrations: saved.into_iter().map(restore).collect(),
            exposures: Vec::new(),
            ports: PortMap::new(),
            has_changed: true,
            unsaved: Vec::new(),
        };
        listeners.sweep(now);
        Ok(listeners)
    }

    pub fn is_empty(&self) -> bool {
        self.registrations.is_empty() && self.exposures.is_empty()
    }

    pub fn listens(&self) -> impl Iterator<Item = &Listen> {
        self.registrations
            .iter()
            .map(|registration| &registration.listen)
    }

    pub fn has_token(&self, token: u64, port: Option<u16>) -> bool {
        let is_on_port = |listen: &Listen| port.is_none_or(|port| port == listen.address.port());
        self.listens()
            .any(|listen| listen.token == token && is_on_port(listen))
    }

    pub fn profile_for(&self, token: u64) -> Option<&Profile> {
        Some(&self.listens().find(|listen| listen.token == token)?.profile)
    }

    /// Whether registering `new` would replace another's listener, or the settings of its port.
    pub fn would_override(&self, new: &Listen) -> bool {
        let is_exposed = |exposure: &Exposure| exposure.address.port() == new.address.port();
        self.exposures.iter().any(is_exposed)
            || self.listens().any(|known| {
                (known.cookie == new.cookie && known.token != new.token)
                    || (known.address.port() == new.address.port() && known.profile != new.profile)
            })
    }

    pub fn has_cookie(&self, cookie: u64) -> bool {
        self.listens().any(|listen| listen.cookie == cookie)
    }

    pub fn register(&mut self, listen: Listen) -> io::Result<()> {
        self.validate(&listen.profile)?;
        for address in addresses(listen.address, listen.dual_stack) {
            self.retry(address);
        }
        let port = listen.address.port();
        self.unsaved.push(listen.clone());
        tracing::debug!(address = %listen.address, "a program listens");
        let now = Instant::now();
        self.registrations
            .retain(|known| known.listen.cookie != listen.cookie);
        self.registrations.push(Registration {
            listen,
            trusted_until: now + PROGRAM_DELAY,
        });
        self.reconcile(Some(port), now);
        Ok(())
    }

    pub fn expose(
        &mut self,
        client: usize,
        address: SocketAddr,
        target: Option<SocketAddr>,
        profile: Profile,
    ) -> io::Result<()> {
        self.validate(&profile)?;
        if address.port() == 0 {
            return Err(io::Error::other(
                "callers must know the port, so it cannot be 0",
            ));
        }
        let dual_stack = address.is_ipv6() && address.ip().is_unspecified();
        let wanted = self.services(Some(address.port()));
        if addresses(address, dual_stack).any(|address| wanted.contains_key(&address)) {
            return Err(io::Error::from_raw_os_error(libc::EADDRINUSE));
        }
        let service = Service {
            profile,
            target: Target::Exposed(target),
        };
        for address in addresses(address, dual_stack) {
            let service = service.clone();
            self.retry(address);
            if let Err(error) = self.open(address, Arc::new(service.clone())) {
                self.end_exposures(client);
                return Err(error);
            }
            self.exposures.push(Exposure {
                client,
                address,
                service,
            });
        }
        Ok(())
    }

    pub fn end_exposures(&mut self, client: usize) {
        if self
            .exposures
            .extract_if(.., |exposure| exposure.client == client)
            .count()
            > 0
        {
            self.reconcile(None, Instant::now());
        }
    }

    fn validate(&self, profile: &Profile) -> io::Result<()> {
        profile::config(profile, &self.shared, 1)
            .validate()
            .map_err(io::Error::other)
    }

    /// Makes way for a program's UDP socket. True if connections still use the port.
    pub fn release(&mut self, address: SocketAddr, dual_stack: bool) -> bool {
        addresses(address, dual_stack).for_each(|address| self.move_subflows_off(address));
        let is_wanted =
            |port: &SocketAddr| addresses(address, dual_stack).any(|bound| overlap(bound, *port));
        let mut is_shared = false;
        for port in self
            .ports_at(Some(address.port()))
            .into_iter()
            .filter(is_wanted)
        {
            if let Some(State::Bound(service)) = self.ports.get(port) {
                self.note_taken(port, service.as_deref());
            }
            if !matches!(self.ports.get(port), Some(State::Shared)) {
                self.step_aside(port, Instant::now() + PROGRAM_DELAY);
            }
            is_shared |= matches!(self.ports.get(port), Some(State::Shared));
        }
        is_shared
    }

    /// Frees `address` for another relay, unless it serves listeners or connections. True if it does.
    pub fn make_way(&mut self, address: SocketAddr) -> bool {
        self.move_subflows_off(address);
        let has_it = |ports: &PortMap<State>| {
            let mut ports = ports.at(Some(address.port()));
            ports.any(|(port, state)| overlap(port, address) && matches!(state, State::Bound(_)))
        };
        if has_it(&self.ports) {
            self.sweep(Instant::now());
        }
        has_it(&self.ports)
    }

    fn move_subflows_off(&self, address: SocketAddr) {
        for worker in self.workers.iter() {
            worker.ask(move |worker| worker.move_subflows_off(address));
        }
    }

    /// Forgets the listeners that have closed, and looks after the ports.
    pub fn sweep(&mut self, now: Instant) {
        let cookies: BTreeSet<u64> = self.listens().map(|listen| listen.cookie).collect();
        let (before, table) = (self.registrations.len(), &mut self.tcp_table);
        self.registrations.retain(
            |Registration {
                 listen,
                 trusted_until,
             }| { now < *trusted_until || may_be_listening(table, listen, &cookies) },
        );
        if self.registrations.len() != before {
            self.has_changed = true;
            let open: BTreeSet<u64> = self.listens().map(|listen| listen.cookie).collect();
            self.others
                .retain_delegations(|cookie| open.contains(&cookie));
            let ports: BTreeSet<u16> = self.listens().map(|listen| listen.address.port()).collect();
            lock(&self.shared.unaccepted).retain(|(_, to), _| ports.contains(&to.port()));
        }
        self.reconcile(None, now);
    }

    /// What should stand behind each port, or those with one number. Where listeners share one, the settings are those
    /// of the latest. If that one has no key, callers are kept from those that have one.
    fn services(&self, port: Option<u16>) -> BTreeMap<SocketAddr, Service> {
        let mut groups: BTreeMap<SocketAddr, (&Profile, Vec<u64>)> = BTreeMap::new();
        let is_chosen = |address: SocketAddr| port.is_none_or(|port| port == address.port());
        let registrations = self.registrations.iter().rev();
        for Registration { listen, .. } in registrations.filter(|it| is_chosen(it.listen.address)) {
            for address in addresses(listen.address, listen.dual_stack) {
                let (latest, cookies) = groups
                    .entry(address)
                    .or_insert((&listen.profile, Vec::new()));
                if latest.has_keys() || !listen.profile.has_keys() {
                    cookies.push(listen.cookie);
                }
            }
        }
        let exposed = self
            .exposures
            .iter()
            .filter(|exposure| is_chosen(exposure.address))
            .map(|exposure| (exposure.address, exposure.service.clone()));
        let shimmed = groups.into_iter().map(|(address, (profile, cookies))| {
            let (profile, target) = (profile.clone(), Target::Listeners(cookies));
            (address, Service { profile, target })
        });
        exposed.chain(shimmed).collect()
    }

    /// Looks at the ports with this number, or else at all.
    fn reconcile(&mut self, port: Option<u16>, now: Instant) {
        let services = self.services(port);
        let mut closed = self.ports_at(port);
        closed.retain(|address| match self.ports.get_mut(*address) {
            Some(State::Bound(_) | State::Taken(_)) if services.contains_key(address) => false,
            Some(State::Bound(service)) => {
                *service = None;
                true
            }
            _ => true,
        });
        for address in self.stop_serving(closed) {
            self.vacate(address);
            self.staffing.release(address);
            if services.contains_key(&address) {
                // It was the program's a moment ago, which has been recorded.
                self.ports.insert(address, State::Taken(now));
            }
        }
        for (address, service) in services {
            let is_first_try = match self.ports.get(address) {
                Some(State::Bound(Some(current))) if **current == service => continue,
                Some(State::Taken(until)) if now < *until => continue,
                Some(State::Shared) => continue,
                Some(State::Taken(_)) => false,
                Some(State::Bound(_)) | None => true,
            };
            let service = Arc::new(service);
            if is_first_try {
                self.others.forget_list();
            }
            if let (Err(error), true) = (self.open(address, Arc::clone(&service)), is_first_try) {
                let why = format_args!("cannot listen on the UDP port: {error}");
                lock(&self.shared.history).record_failure(address, why);
                self.note_taken(address, Some(&service));
            }
        }
    }

    fn ports_at(&self, port: Option<u16>) -> Vec<SocketAddr> {
        self.ports.at(port).map(|(address, _)| address).collect()
    }

    /// Takes no more callers at `ports`, and returns those that have no connection. Each worker is
    /// asked only once, as thousands of closed listeners may still have theirs.
    fn stop_serving(&self, mut ports: Vec<SocketAddr>) -> Vec<SocketAddr> {
        let mut by_worker = vec![Vec::new(); self.workers.len()];
        for &port in &ports {
            (self.staffing.of(port)).for_each(|index| by_worker[index].push(port));
        }
        let mut in_use = HashSet::new();
        for (worker, mut own) in self.workers.iter().zip(by_worker) {
            if !own.is_empty() {
                in_use.extend(worker.ask(move |worker| {
                    own.retain(|&port| worker.stop_serving(port));
                    own
                }));
            }
        }
        ports.retain(|port| !in_use.contains(port));
        ports
    }

    fn note_taken(&self, address: SocketAddr, service: Option<&Service>) {
        if let Some(service) = service {
            let refused = !service.profile.fallback;
            lock(&self.shared.history).record(address, FallbackReason::PortInUse, refused);
        }
    }

    /// Has the next attempt to bind `address` go ahead at once.
    fn retry(&mut self, address: SocketAddr) {
        if let Some(State::Taken(_) | State::Shared) = self.ports.get(address) {
            self.vacate(address);
        }
    }

    /// Serves `address`, or has another relay that keeps the port do so.
    fn open(&mut self, address: SocketAddr, service: Arc<Service>) -> io::Result<()> {
        let is_taken = |bound: &io::Result<_>| {
            bound
                .as_ref()
                .is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
        };
        self.staffing.assign(address);
        let mut bound = self.bind(address);
        if is_taken(&bound) {
            self.move_subflows_off(address);
            bound = self.bind(address);
        }
        if is_taken(&bound) {
            let is_here = |listen: &&Listen| {
                addresses(listen.address, listen.dual_stack).any(|at| at == address)
            };
            let listens: Vec<_> = self.listens().filter(is_here).cloned().collect();
            if self.others.ask_for(address, &listens) {
                self.step_aside(address, Instant::now());
                return Ok(());
            }
            bound = self.bind(address);
        }
        let opened = bound.and_then(|mut sockets| {
            let workers = &self.workers[self.staffing.of(address)];
            workers.iter().try_for_each(|worker| {
                let (service, socket) = (Arc::clone(&service), sockets.next());
                let is_alone = workers.len() == 1;
                worker.ask(move |worker| worker.serve((address, is_alone), service, socket))
            })
        });
        match opened {
            Ok(()) => self.ports.insert(address, State::Bound(Some(service))),
            Err(_) => self.step_aside(address, Instant::now()),
        }
        opened
    }

    /// A socket for each of its workers, or none if they have them already.
    fn bind(&self, address: SocketAddr) -> io::Result<std::vec::IntoIter<Socket>> {
        let mut bound = self
            .ports
            .at(Some(address.port()))
            .filter(|(_, state)| matches!(state, State::Bound(_)));
        if bound.clone().any(|(port, _)| port == address) {
            return Ok(Vec::new().into_iter());
        }
        if !bound.any(|(port, _)| overlap(port, address)) {
            // With SO_REUSEPORT, the relay could join a program's group unawares.
            listening_socket(address)?.bind(&address.into())?;
        }
        let member = |_| {
            let socket = listening_socket(address)?;
            socket.set_reuse_port(true)?;
            socket.bind(&address.into()).map(|()| socket)
        };
        let sockets = (self.staffing.of(address))
            .map(member)
            .collect::<io::Result<Vec<_>>>()?;
        // Without this, workers pass each other datagrams, which is slow but right.
        let _ = steer(&sockets[0], STEERING_OFFSET, sockets.len() as u32);
        Ok(sockets.into_iter())
    }

    fn vacate(&mut self, address: SocketAddr) {
        if self.ports.remove(address).is_some() {
            self.on_workers(address, move |worker| {
                worker.vacate(address);
                false
            });
        }
    }

    /// Gives a port up until `until` at least, keeping its connections.
    fn step_aside(&mut self, address: SocketAddr, until: Instant) {
        self.ports.insert(address, State::Shared);
        self.vacate(address);
        let is_shared = self.on_workers(address, move |worker| worker.linger(address));
        self.ports.insert(
            address,
            if is_shared {
                State::Shared
            } else {
                State::Taken(until)
            },
        );
    }

    /// Runs `job` on the workers of `port`. True if it was on any.
    fn on_workers(
        &self,
        port: SocketAddr,
        job: impl Fn(&mut Worker) -> bool + Copy + Send + 'static,
    ) -> bool {
        let workers = self.workers[self.staffing.of(port)].iter();
        workers.filter(|worker| worker.ask(job)).count() > 0
    }

    pub fn status(&self) -> Vec<ListenerStatus> {
        let status = |(address, state): (_, &State)| match state {
            State::Bound(Some(service)) => Some(ListenerStatus {
                address,
                peers: service.profile.peers.to_string(),
                keyed: service.profile.has_keys(),
            }),
            _ => None,
        };
        let mut all: Vec<_> = self.ports.at(None).filter_map(status).collect();
        all.sort_by_key(|status| status.address);
        all
    }
}

/// A program may listen on an address that the host does not have yet, such as a failover address.
fn listening_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = udp::socket(address)?;
    socket.set_freebind_v4(true)?;
    Ok(socket)
}

/// Whether `listen`'s socket, or a shimmed one that shares its address, is there.
fn may_be_listening(table: &mut TcpTable, listen: &Listen, cookies: &BTreeSet<u64>) -> bool {
    let mut found = BTreeSet::new();
    for listener in servers::listeners_at(table, listen.address) {
        match listener {
            Ok(other) if other.cookie != listen.cookie => found.insert(other.cookie),
            Ok(_) | Err(_) => return true,
        };
    }
    // One socket that answers every probe has the address to itself.
    found.len() > 1 && !found.is_disjoint(cookies)
}
