//! The control thread: it answers the shim and `uno`, and decides when to leave.

mod clients;
mod listeners;
mod requests;

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::net::IpAddr;
use std::num::NonZero;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Registry, Token};
use socket2::Socket;
use uno_config::Settings;
use uno_control::Limits;
use uno_proto::Cipher;

use crate::host::Host;
use crate::shared::Shared;
use crate::sys::process::{self, Signals};
use crate::worker::{self, Worker, udp};
use crate::{log, sys};
use clients::Clients;
use listeners::Listeners;
use requests::Forward;

/// No event tells of a listener's closing, so listeners are checked this often. It
/// takes microseconds, and bounds how long the UDP port outlasts the TCP one.
const TICK: Duration = Duration::from_secs(1);
/// Each worker has a socket on every listening port. Memory bandwidth runs out first.
const MAX_WORKERS: usize = 32;

const SIGNALS: Token = Token(usize::MAX);
const SOCKET: Token = Token(usize::MAX - 1);
/// Added to a client's key for the token of the port that it has had forwarded.
const FORWARD: usize = usize::MAX / 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    OnDemand,
    Service,
}

/// What requests act on.
struct Relay {
    shared: Arc<Shared>,
    registry: Registry,
    host: Host,
    listeners: Listeners,
    /// The listener at which connections from each source address wait.
    holds: HashMap<IpAddr, Socket>,
    /// By the key of the client that asked.
    forwards: HashMap<usize, Forward>,
    next_worker: usize,
    started: Instant,
    /// When there last was work. A look at the status is none.
    last_busy: Instant,
}

/// Serves on the listening `socket`. `state` keeps the listeners for the next relay.
pub fn run(
    socket: Socket,
    settings: &Settings,
    lifetime: Lifetime,
    state: Option<File>,
) -> io::Result<()> {
    let signals = Signals::take(&[libc::SIGTERM, libc::SIGINT])?;
    let mut poll = Poll::new()?;
    socket.set_nonblocking(true)?;
    sys::watch(poll.registry(), &socket, SOCKET, Interest::READABLE)?;
    sys::watch(poll.registry(), &signals, SIGNALS, Interest::READABLE)?;

    let shared = start_workers(settings)?;
    let mut relay = Relay {
        registry: poll.registry().try_clone()?,
        host: Host::new()?,
        listeners: Listeners::new(Arc::clone(&shared), state)?,
        holds: HashMap::new(),
        forwards: HashMap::new(),
        next_worker: 0,
        started: Instant::now(),
        last_busy: Instant::now(),
        shared,
    };
    let mut clients = Clients::new(socket);
    let (mut events, mut next_tick) = (Events::with_capacity(256), Instant::now() + TICK);
    loop {
        let timeout = next_tick.saturating_duration_since(Instant::now());
        match poll.poll(&mut events, Some(timeout)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            polled => polled?,
        }
        for event in &events {
            match event.token() {
                SIGNALS => {
                    relay
                        .shared
                        .workers
                        .iter()
                        .for_each(|worker| worker.ask(Worker::shut_down));
                    return Ok(());
                }
                SOCKET => clients.accept(&mut relay),
                Token(key @ FORWARD..) => relay.accept_forwarded(key - FORWARD),
                Token(key) => clients.serve(key, &mut relay),
            }
        }
        let now = Instant::now();
        if now >= next_tick {
            next_tick = now + TICK;
            clients.tick(now, &mut relay);
            relay.tick(now);
            if lifetime == Lifetime::OnDemand && now - relay.last_busy >= settings.idle_exit {
                return Ok(());
            }
        }
    }
}

impl Relay {
    fn tick(&mut self, now: Instant) {
        self.listeners.sweep(now);
        // A shortage of descriptors may have left callers queued, with no new edge to come.
        for client in self.forwards.keys().copied().collect::<Vec<_>>() {
            self.accept_forwarded(client);
        }
        if !self.listeners.is_empty() || !self.forwards.is_empty() || self.shared.has_tasks() {
            self.last_busy = now;
        }
    }
}

fn start_workers(settings: &Settings) -> io::Result<Arc<Shared>> {
    let count = std::thread::available_parallelism()
        .map_or(1, NonZero::get)
        .min(MAX_WORKERS);
    let limits = Limits {
        max_connections: settings.max_connections.min(room_for_connections(count)?),
        max_memory_bytes: settings.max_memory_bytes,
    };
    let pairs = (0..count).map(|_| worker::mailbox());
    let (mailboxes, inboxes): (Vec<_>, Vec<_>) = pairs.collect::<io::Result<_>>()?;
    let cipher = if settings.aegis {
        Cipher::fastest()
    } else {
        Cipher::AesGcm
    };
    let shared = Arc::new(Shared::new(limits, cipher, mailboxes));
    for (index, inbox) in inboxes.into_iter().enumerate() {
        let worker = Worker::new(index, Arc::clone(&shared), &inbox)?;
        std::thread::Builder::new()
            .name(format!("uno-worker-{index}"))
            .spawn(move || {
                if let Err(error) = worker.run(inbox) {
                    log(format_args!("worker {index}: {error}"));
                }
                std::process::exit(1);
            })?;
    }
    Ok(shared)
}

/// How many connections the limit on descriptors allows, at one each.
fn room_for_connections(workers: usize) -> io::Result<u32> {
    /// For control clients and listening ports.
    const SPARE: u64 = 256;
    let limit = process::raise_descriptor_limit()?;
    let reserved = SPARE + (workers * udp::MAX_PORTS) as u64;
    Ok((limit - reserved.min(limit / 2))
        .try_into()
        .unwrap_or(u32::MAX))
}
