//! A worker and its tasks.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use mio::Interest;
use rustc_hash::FxHashMap;
use slab::Slab;
use uno_control::{FallbackReason, Totals};
use uno_proto::{Connection, ConnectionId, Error, MAX_TRANSMIT_LEN, Reason};

use super::bridge::Bridge;
use super::caller::Call;
use super::context::Context;
use super::fallback::{self, PortCheck};
use super::link::{Link, Outlet};
use super::mailbox::{Inbox, Mailbox};
use super::timers::Timers;
use super::token::Source;
use super::turn::Next;
use super::udp::Sockets;
use crate::host::Host;
use crate::shared::{LocalLeg, Shared};
use crate::sync::lock;
use crate::sys::{self, netlink::TcpTable};

/// The mailboxes of all workers, by their index.
pub type Workers = Arc<[Mailbox<Worker>]>;

pub(super) enum Task {
    Link(Link),
    PortCheck(PortCheck),
    Bridge(Bridge),
}

pub(super) struct Entry {
    pub task: Task,
    /// Present if the program is shimmed.
    pub leg: Option<Arc<LocalLeg>>,
    /// The `errno` of the latest ICMP error for the connection, which may explain its failure.
    pub icmp_error: Option<i32>,
    is_error_recorded: bool,
    is_ready: bool,
    pub timer: Option<Instant>,
}

pub struct Worker {
    pub(super) index: usize,
    pub(super) workers: Workers,
    pub(super) cx: Context,
    pub(super) tasks: Slab<Entry>,
    /// The tasks of outgoing connections, whose ids are drawn here.
    pub(super) calls: FxHashMap<ConnectionId, usize>,
    pub(super) ready: VecDeque<usize>,
    pub(super) timers: Timers,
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
            index,
            workers,
            cx: Context {
                shared,
                registry,
                sockets: Sockets::new(max_ports),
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
            timers,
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

    pub(super) fn spawn(&mut self, task: Task, leg: Option<Arc<LocalLeg>>) {
        self.cx.shared.tasks.fetch_add(1, Relaxed);
        let key = self.tasks.insert(Entry {
            task,
            leg,
            icmp_error: None,
            is_error_recorded: false,
            is_ready: false,
            timer: None,
        });
        self.wake(key);
    }

    pub(super) fn give_turn(&mut self, key: usize) {
        let (entry, now) = (&mut self.tasks[key], Instant::now());
        entry.is_ready = false;
        let next = match &mut entry.task {
            Task::Link(link) => link.run(&mut self.cx, key, now),
            Task::PortCheck(check) => check.run(&mut self.cx, now),
            Task::Bridge(bridge) => bridge.run(&mut self.cx, key, now),
        };
        entry.record_error(&mut self.cx);
        match next {
            Next::Again => self.wake(key),
            Next::Sleep(None) => {}
            Next::Sleep(Some(until)) => self.timers.advance(key, &mut entry.timer, until),
            Next::Done => self.remove(key),
            Next::HandshakeFailed(call, error) => {
                self.remove(key);
                self.on_handshake_failed(call, error, now);
            }
            Next::Retry(call) => {
                self.remove(key);
                self.call(call);
            }
        }
    }

    fn remove(&mut self, key: usize) {
        let entry = self.tasks.remove(key);
        self.cx.shared.tasks.fetch_sub(1, Relaxed);
        self.timers.cancel(key, entry.timer);
        let Task::Link(link) = entry.task else { return };
        link.count_in(&mut self.cx.totals);
        link.log_end();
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
        let leg = call.leg.clone();
        match Link::call(call, &mut self.cx, Instant::now()) {
            Ok(link) => {
                if let Outlet::Subflows(ports) = &link.outlet {
                    self.cx.note_buffer_size(ports[0]);
                }
                self.calls
                    .insert(link.connection.id(), self.tasks.vacant_key());
                self.spawn(Task::Link(link), leg);
            }
            Err((call, error)) => {
                lock(&self.cx.shared.history).record_failure(call.remote, error);
                self.fall_back(call, FallbackReason::LocalError);
            }
        }
    }

    fn on_handshake_failed(&mut self, call: Box<Call>, error: Option<Error>, now: Instant) {
        let (reason, needs_check) = fallback::diagnose(&call, error, &self.cx, now);
        let (task, leg) = (self.tasks.vacant_key(), call.leg.clone());
        let check = match needs_check {
            true => PortCheck::start(call, reason, &self.cx, task, now),
            false => Err(call),
        };
        match check {
            Ok(check) => self.spawn(Task::PortCheck(check), leg),
            Err(call) => self.fall_back(call, reason),
        }
    }

    /// Leaves a call to plain TCP, or fails it if that is forbidden.
    pub fn fall_back(&mut self, call: Box<Call>, reason: FallbackReason) {
        let (task, leg) = (self.tasks.vacant_key(), call.leg.clone());
        let call = fallback::fall_back(call, reason, &mut self.cx);
        if let Some(bridge) = call.and_then(|call| Bridge::new(call, &mut self.cx, task)) {
            self.spawn(Task::Bridge(bridge), leg);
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

impl Entry {
    /// Counts an established connection as failed once the network or a relay has broken it.
    fn record_error(&mut self, cx: &mut Context) {
        let Task::Link(Link {
            connection, remote, ..
        }) = &self.task
        else {
            return;
        };
        let Some(error) = connection.error().filter(|_| connection.is_established()) else {
            return;
        };
        let is_by_program = matches!(
            error,
            Error::Reset(reason) | Error::LocalReset(reason)
                if matches!(reason, Reason::Aborted | Reason::NoListener)
        );
        // The peer's program has closed, and its relay may have ended with it.
        let is_nothing_lost = connection.has_peer_finished() && connection.unacked_bytes() == 0;
        if std::mem::replace(&mut self.is_error_recorded, true) || is_by_program || is_nothing_lost
        {
            return;
        }
        cx.totals.failed += 1;
        let icmp = self.icmp_error.map(io::Error::from_raw_os_error);
        let cause = icmp.map_or(String::new(), |icmp| {
            format!("; the last ICMP error was: {icmp}")
        });
        lock(&cx.shared.history).record_failure(*remote, format_args!("{error}{cause}"));
    }
}
