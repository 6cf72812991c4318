//! A worker and its tasks.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use mio::Interest;
use rustc_hash::FxHashMap;
use slab::Slab;
use uno_control::{FallbackReason, Ledger};
use uno_proto::{Connection, ConnectionId, Error, MAX_TRANSMIT_LEN, Reason};

use super::bridge::Bridge;
use super::caller::Call;
use super::context::Context;
use super::fallback;
use super::link::{Link, Outlet};
use super::mailbox::{Bell, Inbox, Mailbox};
use super::retest::Retest;
use super::timers::Timers;
use super::token::Source;
use super::turn::Next;
use super::udp::Sockets;
use crate::host::{Dial, Host};
use crate::shared::{LocalLeg, Shared};
use crate::sync::lock;
use crate::sys::{self, netlink::TcpTable};

/// The mailboxes of all workers, by their index.
pub type Workers = Arc<[Mailbox<Worker>]>;

pub(super) enum Task {
    Link(Link),
    Retest(Retest),
    Bridge(Bridge),
}

pub(super) struct Entry {
    pub task: Task,
    is_error_recorded: bool,
    is_ready: bool,
    pub timer: Option<Instant>,
}

pub struct Worker {
    pub(super) workers: Workers,
    pub(super) cx: Context,
    pub(super) tasks: Slab<Entry>,
    /// The tasks of outgoing connections, whose ids are drawn here.
    pub(super) calls: FxHashMap<ConnectionId, usize>,
    pub(super) ready: VecDeque<usize>,
    pub(super) timers: Timers,
    pub(super) bell: Arc<Bell>,
}

impl Worker {
    /// It opens about `max_ports` UDP ports for its callers' subflows.
    pub fn new(
        index: usize,
        (shared, workers): (Arc<Shared>, Workers),
        inbox: &Inbox<Self>,
        max_ports: usize,
    ) -> io::Result<Self> {
        let (registry, timers) = (inbox.poll.registry().try_clone()?, Timers::new()?);
        sys::watch(
            &registry,
            &timers,
            Source::Alarm.token(0),
            Interest::READABLE,
        )?;
        Ok(Self {
            workers,
            cx: Context {
                index,
                shared,
                registry,
                sockets: Sockets::new(max_ports),
                ports: FxHashMap::default(),
                host: Host::new()?,
                tcp_table: TcpTable::new()?,
                buffer: vec![0; MAX_TRANSMIT_LEN],
                ledger: Ledger::default(),
                polled_at: Instant::now(),
                ports_released: false,
            },
            tasks: Slab::new(),
            calls: FxHashMap::default(),
            ready: VecDeque::new(),
            timers,
            bell: Arc::clone(&inbox.bell),
        })
    }

    /// Waking a task without cause is harmless, and so is waking one that has ended.
    pub(super) fn wake(&mut self, task: usize) {
        if let Some(entry) = self.tasks.get_mut(task)
            && !std::mem::replace(&mut entry.is_ready, true)
        {
            self.ready.push_back(task);
        }
    }

    pub(super) fn spawn(&mut self, mut task: Task) {
        if let Task::Link(link) = &mut task {
            (link.connection).set_waker(self.bell.waker(self.tasks.vacant_key()));
        }
        self.cx
            .shared
            .tasks
            .fetch_add(task.is_work().into(), Relaxed);
        if let Task::Link(link) | Task::Retest(Retest { link, .. }) = &task
            && let Outlet::Subflows(ports) = &link.outlet
        {
            self.cx.note_buffer_size(ports[0]);
            self.calls
                .insert(link.connection.id(), self.tasks.vacant_key());
        }
        let key = self.tasks.insert(Entry {
            task,
            is_error_recorded: false,
            is_ready: false,
            timer: None,
        });
        self.adopt_leg(key);
    }

    /// Gives a task the present options of its program's socket, and wakes it.
    pub fn adopt_leg(&mut self, key: usize) {
        let Some(entry) = self.tasks.get_mut(key) else {
            return;
        };
        let options = self.cx.adopt(entry.leg(), key);
        match &mut entry.task {
            // Until it reaches the server, it has those of the listener.
            Task::Link(link) if link.leg.is_none() => {}
            Task::Link(link) => link.patience.options = options,
            Task::Bridge(bridge) => bridge.set_options(options),
            Task::Retest(_) => {}
        }
        self.wake(key);
    }

    pub(super) fn give_turn(&mut self, key: usize) {
        let (entry, now) = (&mut self.tasks[key], Instant::now());
        entry.is_ready = false;
        let next = match &mut entry.task {
            Task::Link(link) => link.run(&mut self.cx, key, now),
            Task::Retest(retest) => retest.run(&mut self.cx, key, now),
            Task::Bridge(bridge) => bridge.run(&mut self.cx, key, now),
        };
        entry.record_error(&mut self.cx);
        match next {
            Next::Again => self.wake(key),
            Next::Sleep(None) => {}
            Next::Sleep(Some(until)) => self.timers.advance(key, &mut entry.timer, until),
            Next::Done => self.remove(key),
            Next::FallBack(call, reason) => {
                self.remove(key);
                let silent = (reason == FallbackReason::Timeout).then(|| call.dial.clone());
                self.fall_back(call, reason);
                silent.inspect(|dial| self.retest(dial));
            }
        }
    }

    fn remove(&mut self, key: usize) {
        let entry = self.tasks.remove(key);
        self.cx
            .shared
            .tasks
            .fetch_sub(entry.task.is_work().into(), Relaxed);
        self.timers.cancel(key, entry.timer);
        let (Task::Link(mut link) | Task::Retest(Retest { mut link, .. })) = entry.task else {
            return;
        };
        link.count_in(&mut self.cx.ledger);
        link.log_end();
        let id = link.connection.id();
        match &link.outlet {
            Outlet::Subflows(ports) => {
                self.calls.remove(&id);
                link.former_ports.release(&mut self.cx.sockets);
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
        match Link::dial(call.local, &call.dial, &mut self.cx, Instant::now()) {
            Ok(link) => self.spawn(Task::Link(Link {
                leg: call.leg.clone(),
                call: Some(call),
                ..link
            })),
            Err(error) => {
                lock(&self.cx.shared.history).record_failure(call.dial.remote, error);
                self.fall_back(call, FallbackReason::LocalError);
            }
        }
    }

    /// Finds out whether a peer that is remembered to be silent still is.
    pub fn retest(&mut self, dial: &Dial) {
        let (local, now) = ((dial.path.source, 0).into(), Instant::now());
        let mut history = lock(&self.cx.shared.history);
        let silences = &mut history.silences;
        let is_due = silences.is_silent(dial.remote, now) && silences.take_turn(dial.remote, now);
        drop(history);
        if is_due && let Ok(link) = Link::dial(local, dial, &mut self.cx, now) {
            self.spawn(Task::Retest(Retest::new(link, now)));
        }
    }

    /// Leaves a call to plain TCP, or fails it if that is forbidden.
    pub fn fall_back(&mut self, call: Box<Call>, reason: FallbackReason) {
        let task = self.tasks.vacant_key();
        let call = fallback::fall_back(call, reason, &mut self.cx);
        if let Some(bridge) = call.and_then(|call| Bridge::new(call, &mut self.cx, task)) {
            self.spawn(Task::Bridge(bridge));
        }
    }

    /// Tells the peers of the `chosen` connections that the relay is stopping, so that they
    /// need not time out.
    pub fn reset_where(&mut self, chosen: fn(&Connection) -> bool) {
        let now = Instant::now();
        for (key, entry) in &mut self.tasks {
            if let Task::Link(link) = &mut entry.task
                && chosen(&link.connection)
            {
                link.connection.reset(now, Reason::Shutdown);
                link.transmit(&mut self.cx, key);
            }
        }
    }
}

impl Task {
    pub fn link_mut(&mut self) -> Option<&mut Link> {
        match self {
            Self::Link(link) | Self::Retest(Retest { link, .. }) => Some(link),
            Self::Bridge(_) => None,
        }
    }

    /// Whether a relay must stay for it.
    fn is_work(&self) -> bool {
        !matches!(self, Self::Retest(_))
    }
}

impl Entry {
    /// Present if the program is shimmed.
    pub fn leg(&self) -> Option<&Arc<LocalLeg>> {
        match &self.task {
            Task::Link(link) => link.leg.as_ref(),
            Task::Bridge(bridge) => bridge.leg.as_ref(),
            Task::Retest(_) => None,
        }
    }

    /// Counts an established connection as failed once the network or a relay has broken it.
    fn record_error(&mut self, cx: &mut Context) {
        let Task::Link(link) = &self.task else { return };
        let connection = &link.connection;
        let is_by_program = |error: &Error| {
            matches!(
                error,
                Error::Reset(reason) | Error::LocalReset(reason)
                    if matches!(reason, Reason::Aborted | Reason::NoListener)
            )
        };
        let error = connection.error().filter(|error| {
            // The peer's program has closed, and its relay may have ended with it.
            let is_nothing_lost = connection.has_peer_finished() && connection.unacked_bytes() == 0;
            connection.is_established() && !is_by_program(error) && !is_nothing_lost
        });
        let why = match (
            error,
            link.icmp
                .map(|icmp| io::Error::from_raw_os_error(icmp.errno)),
        ) {
            _ if self.is_error_recorded => return,
            (Some(error), Some(icmp)) => format!("{error}; the last ICMP error was: {icmp}"),
            (Some(error), None) => error.to_string(),
            (None, _) if link.has_lost_bytes => {
                "received bytes did not reach the program".to_owned()
            }
            (None, _) => return,
        };
        self.is_error_recorded = true;
        cx.totals(&link.site.name).failed += 1;
        lock(&cx.shared.history).record_failure(link.remote, why);
    }
}
