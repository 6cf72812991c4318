//! What the control thread keeps, and its workers.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::num::NonZero;
use std::sync::Arc;
use std::time::Instant;

use mio::Registry;
use socket2::Socket;
use uno_config::Settings;
use uno_control::{Backlog, Ledger, Limits, Profile, SocketOptions};
use uno_proto::Cipher;

use super::books::Books;
use super::jails::Jails;
use super::listeners::Listeners;
use super::state_file;
use crate::error::Context;
use crate::hold::Holds;
use crate::host::Host;
use crate::memory::{Groups, Room};
use crate::recent::Recent;
use crate::shared::Shared;
use crate::sync::lock;
use crate::sys::process;
use crate::worker::{self, Worker, Workers, udp};

/// Memory bandwidth runs out before more workers would help.
pub const MAX_WORKERS: usize = 32;
/// More threads than this are never between two requests of one `connect`.
const EARLY_OPTIONS: usize = 4096;
/// Added to a client's key for the token of the port that it has had forwarded.
pub const FORWARD: usize = usize::MAX / 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    OnDemand,
    /// The operator may have chosen the number of workers.
    Service(Option<usize>),
}

/// A TCP port whose clients are carried to one remote address.
pub struct Forward {
    pub listener: Socket,
    pub remote: SocketAddr,
    pub profile: Profile,
}

/// What requests act on.
pub struct Relay {
    pub lifetime: Lifetime,
    pub shared: Arc<Shared>,
    pub workers: Workers,
    pub registry: Registry,
    pub host: Host,
    pub listeners: Listeners,
    pub jails: Jails,
    pub holds: Holds,
    /// By the key of the client that asked.
    pub forwards: HashMap<usize, Forward>,
    /// The options of sockets that are about to be pending, by their cookies.
    pub early_options: Recent<u64, SocketOptions>,
    pub groups: Groups,
    pub books: Books,
    pub next_worker: usize,
    pub started: Instant,
    /// When there last was work. A look at the status is none.
    pub last_busy: Instant,
    /// Earlier releases cannot read appended listeners, so the next tick writes the state anew.
    pub has_appended: bool,
    state: Option<File>,
}

impl Relay {
    /// Starts the workers, and takes up what an earlier relay left in `state`.
    pub fn new(
        settings: &Settings,
        lifetime: Lifetime,
        registry: Registry,
        mut state: Option<File>,
        books: Books,
    ) -> io::Result<Self> {
        let groups = Groups::own();
        let (shared, workers) =
            start_workers(settings, groups.room(), lifetime).context("cannot start the workers")?;
        let saved = state.as_mut().map(state_file::read).transpose();
        let (listens, jails) = saved.context("cannot read the state")?.unwrap_or_default();
        let restored = listens.iter().map(|listen| &listen.profile.peers);
        for peers in [&settings.peers].into_iter().chain(restored) {
            lock(&shared.history).sites.learn(peers.sites());
        }
        let mut relay = Self {
            lifetime,
            registry,
            host: Host::new().context("cannot open a netlink socket for routes")?,
            listeners: Listeners::new(Arc::clone(&shared), Arc::clone(&workers), listens)?,
            jails: Jails::new(jails),
            holds: Holds::new()?,
            forwards: HashMap::new(),
            early_options: Recent::new(EARLY_OPTIONS),
            groups,
            books,
            has_appended: false,
            next_worker: 0,
            started: Instant::now(),
            last_busy: Instant::now(),
            shared,
            workers,
            state,
        };
        relay.save();
        Ok(relay)
    }

    /// Writes the listeners and jails for the next relay, if they have changed.
    pub fn save(&mut self) {
        let has_changed = std::mem::take(&mut self.listeners.has_changed)
            | std::mem::take(&mut self.jails.has_changed);
        let mut unsaved = std::mem::take(&mut self.listeners.unsaved).into_iter();
        let Some(file) = &self.state else { return };
        let saved = match has_changed {
            true => state_file::write(file, self.listeners.listens(), self.jails.all()),
            false => unsaved.try_for_each(|listen| {
                self.has_appended = true;
                state_file::append(file, listen)
            }),
        };
        if let Err(error) = saved {
            tracing::error!("cannot save the listeners: {error}");
        }
    }

    /// All that this relay has counted.
    pub fn ledger(&self) -> Ledger {
        let mut ledger = lock(&self.shared.history).ledger.clone();
        for worker in self.workers.iter() {
            ledger.merge(worker.ask(|worker| worker.ledger()));
        }
        ledger
    }

    /// Writes the counters for the next relay.
    pub fn save_counters(&mut self) {
        let ledger = self.ledger();
        self.books.save(ledger);
    }

    /// See [`Worker::backlog`].
    pub fn backlog(&self, pid: Option<u32>) -> Backlog {
        let mut backlog = Backlog::default();
        for worker in self.workers.iter() {
            backlog += worker.ask(move |worker| worker.backlog(pid));
        }
        backlog
    }
}

/// How a limit on descriptors is spent. A connection takes one.
#[derive(Debug, PartialEq, Eq)]
struct Budget {
    workers: usize,
    ports_per_worker: usize,
    connections: usize,
}

impl Budget {
    fn new(descriptors: usize, workers: usize) -> Self {
        /// For control clients, hold addresses and listening ports.
        const SPARE: usize = 256;
        // Under a low limit, connections come first.
        let reserved = (SPARE + workers * udp::MAX_PORTS).min((descriptors / 12).max(48));
        Self {
            workers,
            ports_per_worker: (reserved / 3 / workers)
                .max(reserved.saturating_sub(SPARE) / workers),
            connections: descriptors.saturating_sub(reserved).max(descriptors / 4),
        }
    }
}

fn default_workers(descriptors: usize, cores: usize) -> usize {
    cores.min(descriptors / 1024).clamp(1, MAX_WORKERS)
}

fn start_workers(
    settings: &Settings,
    room: Room,
    lifetime: Lifetime,
) -> io::Result<(Arc<Shared>, Workers)> {
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let descriptors = process::raise_limit(libc::RLIMIT_NOFILE, 0)?;
    let descriptors = descriptors.min(u32::MAX.into()) as usize;
    let workers = match lifetime {
        Lifetime::Service(Some(workers)) => workers,
        _ => default_workers(descriptors, cores.min(room.workers())),
    };
    let budget = Budget::new(descriptors, workers);
    let limits = Limits {
        max_connections: settings.max_connections.min(budget.connections as u32),
        max_memory_bytes: settings.max_memory_bytes.min(room.ceiling()),
    };
    if limits.max_connections < settings.max_connections {
        tracing::warn!(
            descriptors,
            "the limit on descriptors allows only {} connections",
            limits.max_connections
        );
    }
    let pairs = (0..budget.workers).map(|_| worker::mailbox());
    let (mailboxes, inboxes): (Vec<_>, Vec<_>) = pairs.collect::<io::Result<_>>()?;
    let cipher = if settings.aegis_on_any_cpu {
        Cipher::Aegis
    } else if settings.aegis {
        Cipher::fastest()
    } else {
        Cipher::AesGcm
    };
    let common = (
        Arc::new(Shared::new(limits, cipher)),
        Workers::from(mailboxes),
    );
    common.0.fit(room);
    for (index, inbox) in inboxes.into_iter().enumerate() {
        let worker = Worker::new(index, common.clone(), &inbox, budget.ports_per_worker)?;
        std::thread::Builder::new()
            .name(format!("uno-worker-{index}"))
            .spawn(move || {
                if let Err(error) = worker.run(inbox) {
                    // The log's thread would not get to write this.
                    eprintln!("uno-relay: worker {index} cannot wait for events: {error}");
                }
                std::process::exit(1);
            })?;
    }
    Ok(common)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn most_descriptors_go_to_connections_whatever_the_limit() {
        for (descriptors, cores) in [(1024, 64), (4096, 2), (65_536, 64), (524_288, 8)] {
            let budget = Budget::new(descriptors, default_workers(descriptors, cores));
            assert!(budget.connections > descriptors / 10 * 9, "{budget:?}");
            assert!(budget.ports_per_worker >= 20, "{budget:?}");
            assert!(budget.connections + budget.workers * budget.ports_per_worker < descriptors);
        }
        assert_eq!(Budget::new(524_288, 8).ports_per_worker, udp::MAX_PORTS);
    }
}
