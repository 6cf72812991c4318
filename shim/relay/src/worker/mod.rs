//! A thread that carries connections.
//!
//! Each round it sleeps until a socket, its timer or its mailbox has something, reads
//! the UDP sockets, and then gives each task that was woken one bounded turn.

mod bridge;
mod caller;
mod link;
mod mailbox;
mod port;
mod pump;
mod receive;
mod report;
mod stream;
mod timers;
pub mod udp;

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use mio::event::Event;
use mio::{Events, Interest, Registry, Token};
use rustc_hash::FxHashMap;
use slab::Slab;
use uno_control::{FallbackReason, Totals};
use uno_proto::{ConnectionId, MAX_TRANSMIT_LEN, Reason};

use crate::host::Host;
use crate::shared::{Shared, lock};
use crate::sys::{self, netlink::TcpTable};
use bridge::Bridge;
pub use caller::{Call, Caller};
use link::{Link, Outlet};
pub use mailbox::{Inbox, Mailbox, mailbox};
use port::Port;
pub use port::{Service, Target};
pub use receive::STEERING_OFFSET;
use timers::Timers;
use udp::Sockets;

/// What a task moves in one direction before the next gets its turn: about 0.1 ms
/// of work, and small enough to stay in a core's own cache.
const TURN_BYTES: usize = 256 << 10;
/// Events taken in one round.
const MAX_EVENTS: usize = 256;
/// The timer that closes unused ports, under a key that no task has.
const REAPER: usize = usize::MAX;
/// And the one that gives freed memory back to the system.
const TRIMMER: usize = REAPER - 1;
/// Buffers must have shrunk to a quarter, and by this much, for this long.
const TRIM_BYTES: usize = 1 << 20;
const TRIM_DELAY: Duration = Duration::from_secs(2);

/// What an event is about. A token is this and a key.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    /// The timer or the mailbox, both of which are looked at in every round.
    Alarm,
    Udp,
    /// A task's stream to the local program.
    Near,
    /// A bridge's stream to the peer.
    Far,
}

impl Source {
    const ALL: [Self; 4] = [Self::Alarm, Self::Udp, Self::Near, Self::Far];

    fn token(self, key: usize) -> Token {
        Token(key * Self::ALL.len() + self as usize)
    }

    fn of(Token(token): Token) -> (Self, usize) {
        (Self::ALL[token % Self::ALL.len()], token / Self::ALL.len())
    }
}

/// What a task wants after its turn.
enum Next {
    Again,
    /// Until an event, or this time.
    Sleep(Option<Instant>),
    Done,
    /// The handshake has failed.
    FallBack(Box<Call>, FallbackReason),
}

enum Task {
    Link(Link),
    Bridge(Bridge),
}

struct Entry {
    task: Task,
    is_ready: bool,
    timer: Option<Instant>,
}

/// The part of a worker that its tasks use.
struct Context {
    shared: Arc<Shared>,
    registry: Registry,
    sockets: Sockets,
    ports: FxHashMap<SocketAddr, Port>,
    host: Host,
    tcp_table: TcpTable,
    /// Scratch space for whatever is being sent.
    buffer: Vec<u8>,
    /// Traffic is added as connections end.
    totals: Totals,
    /// A caller's port may have fallen out of use in this round.
    ports_released: bool,
}

impl Context {
    fn release_ports(&mut self, ports: &[usize]) {
        ports.iter().for_each(|&key| self.sockets.release(key));
        self.ports_released = true;
    }

    fn note_buffer_size(&self, key: usize) {
        // The kernel reports twice what was set, for its own overhead.
        let bytes = self.sockets.all[key].socket.recv_buffer_size().unwrap_or(0) / 2;
        self.shared.udp_buffer_bytes.store(bytes as u64, Relaxed);
    }
}

pub struct Worker {
    index: usize,
    cx: Context,
    tasks: Slab<Entry>,
    /// The tasks of outgoing connections, whose ids are drawn here.
    calls: FxHashMap<ConnectionId, usize>,
    ready: VecDeque<usize>,
    /// UDP sockets that have not been read to the end.
    readable: VecDeque<usize>,
    timers: Timers,
    reaper: Option<Instant>,
    trimmer: Option<Instant>,
    /// The most that the relay's buffers have held since the last trim.
    peak_bytes: usize,
}

impl Worker {
    pub fn new(index: usize, shared: Arc<Shared>, inbox: &Inbox) -> io::Result<Self> {
        let (registry, timers) = (inbox.poll.registry().try_clone()?, Timers::new()?);
        sys::watch(
            &registry,
            &timers,
            Source::Alarm.token(0),
            Interest::READABLE,
        )?;
        Ok(Self {
            index,
            cx: Context {
                shared,
                registry,
                sockets: Sockets::default(),
                ports: FxHashMap::default(),
                host: Host::new()?,
                tcp_table: TcpTable::new()?,
                buffer: vec![0; MAX_TRANSMIT_LEN],
                totals: Totals::default(),
                ports_released: false,
            },
            tasks: Slab::new(),
            calls: FxHashMap::default(),
            ready: VecDeque::new(),
            readable: VecDeque::new(),
            timers,
            reaper: None,
            trimmer: None,
            peak_bytes: 0,
        })
    }

    /// Returns only if the kernel refuses to wait.
    pub fn run(mut self, mut inbox: Inbox) -> io::Result<()> {
        let (mut events, mut buffers) = (Events::with_capacity(MAX_EVENTS), receive::buffers());
        loop {
            let is_busy = !self.ready.is_empty() || !self.readable.is_empty();
            if !is_busy {
                self.timers.arm()?;
            }
            match inbox
                .poll
                .poll(&mut events, is_busy.then_some(Duration::ZERO))
            {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                polled => polled?,
            }
            // Nothing is removed until all events are seen, so none meets a reused key.
            events.iter().for_each(|event| self.on_event(event));
            while let Some(job) = inbox.next() {
                job(&mut self);
            }
            for _ in 0..self.readable.len() {
                if let Some(key) = self.readable.pop_front()
                    && self.receive(key, &mut buffers)
                {
                    self.readable.push_back(key);
                }
            }
            self.on_timers(Instant::now());
            for _ in 0..self.ready.len() {
                if let Some(task) = self.ready.pop_front() {
                    self.give_turn(task);
                }
            }
            if std::mem::take(&mut self.cx.ports_released) {
                self.timers
                    .advance(REAPER, &mut self.reaper, Instant::now() + udp::PORT_LINGER);
            }
            if self.have_buffers_shrunk() && self.trimmer.is_none() {
                (self.timers).advance(TRIMMER, &mut self.trimmer, Instant::now() + TRIM_DELAY);
            }
        }
    }

    fn have_buffers_shrunk(&mut self) -> bool {
        let used = self.cx.shared.memory.used_bytes();
        self.peak_bytes = self.peak_bytes.max(used);
        self.peak_bytes >= (4 * used).max(used + TRIM_BYTES)
    }

    fn on_event(&mut self, event: &Event) {
        match Source::of(event.token()) {
            (Source::Alarm, _) => {}
            (Source::Udp, key) => {
                if event.is_error() {
                    self.receive_errors(key);
                }
                if event.is_readable() && !self.readable.contains(&key) {
                    self.readable.push_back(key);
                }
                if event.is_writable() {
                    for task in self.cx.sockets.on_room(key, &self.cx.registry) {
                        self.wake(task);
                    }
                }
            }
            (source, task) => {
                match self.tasks.get_mut(task).map(|entry| &mut entry.task) {
                    Some(Task::Link(Link {
                        pump: Some(pump), ..
                    })) => pump.stream.on_event(event),
                    Some(Task::Bridge(bridge)) => bridge.on_event(source, event),
                    _ => {}
                }
                self.wake(task);
            }
        }
    }

    fn on_timers(&mut self, now: Instant) {
        while let Some(key) = self.timers.pop_due(now) {
            if key == REAPER {
                self.reaper = None;
                self.cx.ports_released |= self.cx.sockets.reap(now);
            } else if key == TRIMMER {
                self.trimmer = None;
                if self.have_buffers_shrunk() {
                    sys::process::trim_heap();
                    self.peak_bytes = 0;
                }
            } else {
                self.tasks[key].timer = None;
                self.wake(key);
            }
        }
    }

    /// Waking a task without cause is harmless, and so is waking one that has ended.
    fn wake(&mut self, task: usize) {
        if let Some(entry) = self.tasks.get_mut(task)
            && !std::mem::replace(&mut entry.is_ready, true)
        {
            self.ready.push_back(task);
        }
    }

    fn spawn(&mut self, task: Task) {
        self.cx.shared.tasks.fetch_add(1, Relaxed);
        let key = self.tasks.insert(Entry {
            task,
            is_ready: false,
            timer: None,
        });
        self.wake(key);
    }

    fn give_turn(&mut self, key: usize) {
        let (entry, now) = (&mut self.tasks[key], Instant::now());
        entry.is_ready = false;
        let next = match &mut entry.task {
            Task::Link(link) => link.run(&mut self.cx, key, now),
            Task::Bridge(bridge) => bridge.run(&mut self.cx, key, now),
        };
        match next {
            Next::Again => self.wake(key),
            Next::Sleep(None) => {}
            Next::Sleep(Some(until)) => self.timers.advance(key, &mut entry.timer, until),
            Next::Done => self.remove(key),
            Next::FallBack(call, reason) => {
                self.remove(key);
                lock(&self.cx.shared.ledger).on_handshake_failed(call.remote, reason);
                self.fall_back(call, reason);
            }
        }
    }

    fn remove(&mut self, key: usize) {
        let entry = self.tasks.remove(key);
        self.cx.shared.tasks.fetch_sub(1, Relaxed);
        self.timers.cancel(key, entry.timer);
        let Task::Link(link) = entry.task else { return };
        link.count_in(&mut self.cx.totals);
        let id = link.connection.id();
        match &link.outlet {
            Outlet::Subflows(ports) => {
                self.calls.remove(&id);
                self.cx.release_ports(ports);
            }
            Outlet::Port(address) => {
                self.cx
                    .ports
                    .get_mut(address)
                    .map(|port| port.tasks.remove(&id));
            }
        }
    }

    /// Starts a UnoRC connection.
    pub fn call(&mut self, call: Box<Call>) {
        match Link::call(call, &mut self.cx, Instant::now()) {
            Ok(link) => {
                if let Outlet::Subflows(ports) = &link.outlet {
                    self.cx.note_buffer_size(ports[0]);
                }
                self.calls
                    .insert(link.connection.id(), self.tasks.vacant_key());
                self.spawn(Task::Link(link));
            }
            Err(call) => self.fall_back(call, FallbackReason::LocalError),
        }
    }

    /// Leaves a call to plain TCP, or fails it if that is forbidden.
    pub fn fall_back(&mut self, call: Box<Call>, reason: FallbackReason) {
        let task = self.tasks.vacant_key();
        let call = link::fall_back(call, reason, &mut self.cx);
        if let Some(bridge) = call.and_then(|call| Bridge::new(call, &mut self.cx, task)) {
            self.spawn(Task::Bridge(bridge));
        }
    }

    /// Tells every peer that the relay is stopping, so that none has to time out.
    pub fn shut_down(&mut self) {
        let now = Instant::now();
        for (key, entry) in &mut self.tasks {
            if let Task::Link(link) = &mut entry.task {
                link.connection.reset(now, Reason::Shutdown);
                link.transmit(&mut self.cx, key);
            }
        }
    }
}
