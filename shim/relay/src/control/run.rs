//! The control thread's event loop.

use std::fs::File;
use std::io;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token};
use socket2::Socket;
use uno_config::Settings;
use uno_control::Drain;

use super::books::Books;
use super::clients::Clients;
use super::relay::{FORWARD, Lifetime, Relay};
use crate::sys::process::Signals;
use crate::{adoption, logging, sys};

/// No event tells of a listener's closing, so listeners are checked this often. It
/// takes microseconds, and bounds how long the UDP port outlasts the TCP one.
const TICK: Duration = Duration::from_secs(1);
/// How often a relay that is stopping looks at what it has yet to deliver.
const STOPPING_TICK: Duration = Duration::from_millis(100);

const SIGNALS: Token = Token(usize::MAX);
const SOCKET: Token = Token(usize::MAX - 1);

/// Serves on the listening `socket`. `state` keeps the listeners for the next relay.
pub fn run(
    socket: Socket,
    settings: &Settings,
    lifetime: Lifetime,
    state: Option<File>,
) -> io::Result<()> {
    let signals = Signals::take(match lifetime {
        // Taking `SIGHUP` would undo `nohup`.
        Lifetime::Service(_) => &[libc::SIGTERM, libc::SIGINT],
        // systemd ends a login session's processes with `SIGTERM` and then `SIGHUP`.
        Lifetime::OnDemand => &[libc::SIGTERM, libc::SIGINT, libc::SIGHUP],
    })?;
    let _log = match lifetime {
        Lifetime::Service(_) => logging::start(true)?,
        // Nobody would hear of the error, and programs are waiting.
        Lifetime::OnDemand => logging::start(false).unwrap_or(None),
    };
    let served = serve(socket, &signals, settings, lifetime, state);
    served.inspect_err(|error| tracing::error!("the relay cannot go on: {error}"))
}

fn serve(
    socket: Socket,
    signals: &Signals,
    settings: &Settings,
    lifetime: Lifetime,
    state: Option<File>,
) -> io::Result<()> {
    let mut poll = Poll::new()?;
    socket.set_nonblocking(true)?;
    sys::watch(poll.registry(), &socket, SOCKET, Interest::READABLE)?;
    sys::watch(poll.registry(), signals, SIGNALS, Interest::READABLE)?;

    let (registry, books) = (poll.registry().try_clone()?, Books::open(&socket));
    let mut relay = Relay::new(settings, lifetime, registry, state, books)?;
    tracing::info!(
        pid = std::process::id(),
        workers = relay.workers.len(),
        max_connections = relay.shared.limits.max_connections,
        "uno-relay {} has started",
        env!("CARGO_PKG_VERSION"),
    );
    let (mut clients, mut stopping) = (Clients::new(socket), None);
    let (mut events, mut next_tick) = (Events::with_capacity(256), Instant::now() + TICK);
    loop {
        let timeout = next_tick.saturating_duration_since(Instant::now());
        match poll.poll(&mut events, Some(timeout)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            polled => polled?,
        }
        for event in &events {
            match event.token() {
                SIGNALS if stopping.is_some() => {}
                SIGNALS => {
                    tracing::info!("stopping once the programs' data is delivered");
                    next_tick = Instant::now();
                    stopping = Some(Drain::new(next_tick));
                }
                SOCKET => clients.accept(&mut relay),
                Token(key @ FORWARD..) => relay.accept_forwarded(key - FORWARD),
                Token(key) => clients.serve(key, &mut relay),
            }
        }
        let now = Instant::now();
        if now < next_tick {
            continue;
        }
        next_tick = now + stopping.map_or(TICK, |_| STOPPING_TICK);
        clients.tick(now, &mut relay);
        relay.tick(now);
        if let Some(drain) = &mut stopping {
            let backlog = relay.backlog(None);
            if drain.may_stop(backlog, now) {
                tracing::info!(
                    reset = backlog.open,
                    undelivered = backlog.closed,
                    "stopped"
                );
                relay
                    .workers
                    .iter()
                    .for_each(|worker| worker.ask(|it| it.reset_where(|_| true)));
                relay.save_counters();
                return Ok(());
            }
        } else if lifetime == Lifetime::OnDemand && may_leave(now - relay.last_busy, settings) {
            tracing::info!("leaving, as there is no work");
            relay.save_counters();
            return Ok(());
        }
    }
}

fn may_leave(idle: Duration, settings: &Settings) -> bool {
    idle >= settings.idle_exit || (idle >= TICK / 2 && adoption::is_last_child())
}

impl Relay {
    fn tick(&mut self, now: Instant) {
        self.listeners.sweep(now);
        self.jails.sweep(now);
        self.shared.forget_ended_legs();
        self.shared.paths.expire(now);
        self.shared.fit(self.groups.room());
        self.retest_silent_hosts(now);
        self.listeners.has_changed |= std::mem::take(&mut self.has_appended);
        self.save();
        // A shortage of descriptors may have left callers queued, with no new edge to come.
        for client in self.forwards.keys().copied().collect::<Vec<_>>() {
            self.accept_forwarded(client);
        }
        let has_programs = !self.listeners.is_empty() || self.jails.all().next().is_some();
        if has_programs || !self.forwards.is_empty() || self.shared.has_tasks() {
            self.last_busy = now;
        }
        if self.books.is_due(self.last_busy, now) {
            self.save_counters();
        }
    }
}
