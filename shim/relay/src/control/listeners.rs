//! The programs' listeners, and the UDP ports that the relay keeps for them.
//!
//! Every change edits the list of listeners, and [`Listeners::reconcile`] then makes
//! the ports match it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Read, Seek};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::Socket;
use uno_control::{FallbackReason, Listen, ListenerStatus, Profile, extension};

use crate::shared::{Shared, lock};
use crate::sys::netlink::TcpTable;
use crate::sys::socket::steer;
use crate::worker::{STEERING_OFFSET, Service, Target, Worker, udp};
use crate::{log, profile};

/// How long a program may take from asking to acting: from registering to `listen`,
/// and from asking for a UDP port to `bind`.
const PROGRAM_DELAY: Duration = Duration::from_secs(2);
/// A lookup finds one of a group of `SO_REUSEPORT` listeners, chosen by the caller's
/// port. A sweep tries this many before it concludes that none is a shimmed one.
const GROUP_PROBES: u16 = 64;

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
    tcp_table: TcpTable,
    /// The latest last.
    registrations: Vec<Registration>,
    exposures: Vec<Exposure>,
    ports: BTreeMap<SocketAddr, State>,
    state_file: Option<File>,
}

/// The UDP addresses that stand for a listener. The families get separate sockets.
fn addresses(address: SocketAddr, dual_stack: bool) -> impl Iterator<Item = SocketAddr> {
    let ipv4 = dual_stack.then_some((Ipv4Addr::UNSPECIFIED, address.port()).into());
    [address].into_iter().chain(ipv4)
}

/// Whether two sockets bound to these would conflict.
fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    (one.port(), one.is_ipv4()) == (other.port(), other.is_ipv4())
        && (one.ip() == other.ip() || one.ip().is_unspecified() || other.ip().is_unspecified())
}

impl Listeners {
    /// Takes up the listeners that an earlier relay left in `state_file`.
    pub fn new(shared: Arc<Shared>, mut state_file: Option<File>) -> io::Result<Self> {
        let (mut bytes, now) = (Vec::new(), Instant::now());
        if let Some(file) = &mut state_file {
            file.rewind()?;
            file.read_to_end(&mut bytes)?;
        }
        let saved: Option<Vec<Listen>> = extension::decode(&mut bytes, usize::MAX).unwrap_or(None);
        let restore = |listen| Registration {
            listen,
            trusted_until: now,
        };
        let mut listeners = Self {
            shared,
            tcp_table: TcpTable::new()?,
            registrations: saved.into_iter().flatten().map(restore).collect(),
            exposures: Vec::new(),
            ports: BTreeMap::new(),
            state_file,
        };
        listeners.sweep(now);
        listeners.save();
        Ok(listeners)
    }

    pub fn is_empty(&self) -> bool {
        self.registrations.is_empty() && self.exposures.is_empty()
    }

    fn listens(&self) -> impl Iterator<Item = &Listen> {
        self.registrations
            .iter()
            .map(|registration| &registration.listen)
    }

    pub fn has_token(&self, token: u64, port: Option<u16>) -> bool {
        let is_on_port = |listen: &Listen| port.is_none_or(|port| port == listen.address.port());
        self.listens()
            .any(|listen| listen.token == token && is_on_port(listen))
    }

    pub fn has_cookie(&self, cookie: u64) -> bool {
        self.listens().any(|listen| listen.cookie == cookie)
    }

    pub fn register(&mut self, listen: Listen) -> io::Result<()> {
        self.validate(&listen.profile)?;
        for address in addresses(listen.address, listen.dual_stack) {
            self.retry(address);
        }
        let now = Instant::now();
        self.registrations
            .retain(|known| known.listen.cookie != listen.cookie);
        self.registrations.push(Registration {
            listen,
            trusted_until: now + PROGRAM_DELAY,
        });
        self.save();
        self.reconcile(now);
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
        let wanted = self.services();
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
                self.end_lease(client);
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

    pub fn end_lease(&mut self, client: usize) {
        if self
            .exposures
            .extract_if(.., |exposure| exposure.client == client)
            .count()
            > 0
        {
            self.reconcile(Instant::now());
        }
    }

    fn validate(&self, profile: &Profile) -> io::Result<()> {
        profile::config(profile, &self.shared, 1)
            .validate()
            .map_err(io::Error::other)
    }

    /// Makes way for a program's UDP socket. True if connections still use the port.
    pub fn release(&mut self, address: SocketAddr, dual_stack: bool) -> bool {
        let is_wanted =
            |port: &SocketAddr| addresses(address, dual_stack).any(|bound| overlap(bound, *port));
        let mut is_shared = false;
        for port in self
            .ports
            .keys()
            .copied()
            .filter(is_wanted)
            .collect::<Vec<_>>()
        {
            if let Some(State::Bound(service)) = self.ports.get(&port) {
                self.note_taken(port, service.as_deref());
            }
            if !matches!(self.ports.get(&port), Some(State::Shared)) {
                self.step_aside(port, Instant::now() + PROGRAM_DELAY);
            }
            is_shared |= matches!(self.ports.get(&port), Some(State::Shared));
        }
        is_shared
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
            self.save();
            let ports: BTreeSet<u16> = self.listens().map(|listen| listen.address.port()).collect();
            lock(&self.shared.origins).retain(|(_, to), _| ports.contains(&to.port()));
        }
        self.reconcile(now);
    }

    /// What should stand behind each port. Where listeners share one, the settings
    /// are those of the latest.
    fn services(&self) -> BTreeMap<SocketAddr, Service> {
        let mut groups: BTreeMap<SocketAddr, (&Profile, Vec<u64>)> = BTreeMap::new();
        for listen in self.listens() {
            for address in addresses(listen.address, listen.dual_stack) {
                let group = groups
                    .entry(address)
                    .or_insert((&listen.profile, Vec::new()));
                group.0 = &listen.profile;
                group.1.push(listen.cookie);
            }
        }
        let exposed = self
            .exposures
            .iter()
            .map(|exposure| (exposure.address, exposure.service.clone()));
        let shimmed = groups.into_iter().map(|(address, (profile, cookies))| {
            let (profile, target) = (profile.clone(), Target::Listeners(cookies));
            (address, Service { profile, target })
        });
        exposed.chain(shimmed).collect()
    }

    fn reconcile(&mut self, now: Instant) {
        let services = self.services();
        for address in self.ports.keys().copied().collect::<Vec<_>>() {
            let is_wanted = services.contains_key(&address);
            match self.ports.get_mut(&address) {
                Some(State::Bound(_) | State::Taken(_)) if is_wanted => continue,
                Some(State::Bound(service)) => *service = None,
                _ => {}
            }
            if !self.on_workers(move |worker| worker.stop_serving(address)) {
                self.vacate(address);
                // It was the program's a moment ago, which has been recorded.
                self.ports
                    .extend(is_wanted.then_some((address, State::Taken(now))));
            }
        }
        for (address, service) in services {
            let is_first_try = match self.ports.get(&address) {
                Some(State::Bound(Some(current))) if **current == service => continue,
                Some(State::Taken(until)) if now < *until => continue,
                Some(State::Shared) => continue,
                Some(State::Taken(_)) => false,
                Some(State::Bound(_)) | None => true,
            };
            let service = Arc::new(service);
            if self.open(address, Arc::clone(&service)).is_err() && is_first_try {
                self.note_taken(address, Some(&service));
            }
        }
    }

    fn note_taken(&self, address: SocketAddr, service: Option<&Service>) {
        if let Some(service) = service {
            let refused = !service.profile.fallback;
            lock(&self.shared.ledger).record(address, FallbackReason::PortInUse, refused);
        }
    }

    /// Has the next attempt to bind `address` go ahead at once.
    fn retry(&mut self, address: SocketAddr) {
        if let Some(State::Taken(_) | State::Shared) = self.ports.get(&address) {
            self.vacate(address);
        }
    }

    fn open(&mut self, address: SocketAddr, service: Arc<Service>) -> io::Result<()> {
        let opened = self.bind(address).and_then(|mut sockets| {
            self.shared.workers.iter().try_for_each(|worker| {
                let (service, socket) = (Arc::clone(&service), sockets.next());
                worker.ask(move |worker| worker.serve(address, service, socket))
            })
        });
        match opened {
            Ok(()) => drop(self.ports.insert(address, State::Bound(Some(service)))),
            Err(_) => self.step_aside(address, Instant::now()),
        }
        opened
    }

    /// A socket for each worker, or none if they have them already.
    fn bind(&self, address: SocketAddr) -> io::Result<std::vec::IntoIter<Socket>> {
        let mut bound = self
            .ports
            .iter()
            .filter(|(_, state)| matches!(state, State::Bound(_)));
        if bound.clone().any(|(&port, _)| port == address) {
            return Ok(Vec::new().into_iter());
        }
        if !bound.any(|(&port, _)| overlap(port, address)) {
            // With SO_REUSEPORT, the relay could join a program's group unawares.
            udp::socket(address)?.bind(&address.into())?;
        }
        let member = |_| {
            let socket = udp::socket(address)?;
            socket.set_reuse_port(true)?;
            socket.bind(&address.into()).map(|()| socket)
        };
        let sockets = self
            .shared
            .workers
            .iter()
            .map(member)
            .collect::<io::Result<Vec<_>>>()?;
        // Without this, workers pass each other datagrams, which is slow but right.
        let _ = steer(&sockets[0], STEERING_OFFSET, sockets.len() as u32);
        Ok(sockets.into_iter())
    }

    fn vacate(&mut self, address: SocketAddr) {
        if self.ports.remove(&address).is_some() {
            self.on_workers(move |worker| {
                worker.vacate(address);
                false
            });
        }
    }

    /// Gives a port up until `until` at least, keeping its connections.
    fn step_aside(&mut self, address: SocketAddr, until: Instant) {
        self.ports.insert(address, State::Shared);
        self.vacate(address);
        let is_shared = self.on_workers(move |worker| worker.linger(address));
        self.ports.insert(
            address,
            if is_shared {
                State::Shared
            } else {
                State::Taken(until)
            },
        );
    }

    /// Runs `job` on every worker. True if it was on any.
    fn on_workers(&self, job: impl Fn(&mut Worker) -> bool + Copy + Send + 'static) -> bool {
        self.shared
            .workers
            .iter()
            .filter(|worker| worker.ask(job))
            .count()
            > 0
    }

    /// An empty file tells the keeper that no listener needs a new relay.
    fn save(&self) {
        let Some(file) = &self.state_file else { return };
        let listens: Vec<_> = self.listens().cloned().collect();
        let bytes = if listens.is_empty() {
            Ok(Vec::new())
        } else {
            extension::encode(&listens)
        };
        let write = |bytes: Vec<u8>| {
            file.write_all_at(&bytes, 0)
                .and(file.set_len(bytes.len() as u64))
        };
        if let Err(error) = bytes.and_then(write) {
            log(format_args!("cannot save the listeners: {error}"));
        }
    }

    pub fn status(&self) -> Vec<ListenerStatus> {
        let status = |(&address, state): (_, &State)| match state {
            State::Bound(Some(service)) => Some(ListenerStatus {
                address,
                peers: service.profile.peers.to_string(),
                keyed: service.profile.key.is_some(),
            }),
            _ => None,
        };
        self.ports.iter().filter_map(status).collect()
    }
}

/// Whether `listen`'s socket, or a shimmed one that shares its address, is there.
fn may_be_listening(table: &mut TcpTable, listen: &Listen, cookies: &BTreeSet<u64>) -> bool {
    let address = listen.address;
    let mut found = BTreeSet::new();
    for port in 1..=GROUP_PROBES {
        match table.cookie(address, SocketAddr::new(address.ip(), port)) {
            Ok(Some(cookie)) if cookie != listen.cookie => found.insert(cookie),
            Ok(None) => return false,
            Ok(Some(_)) | Err(_) => return true,
        };
    }
    // One socket that answers every probe has the address to itself.
    found.len() > 1 && !found.is_disjoint(cookies)
}
