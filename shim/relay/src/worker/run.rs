//! A worker's event loop.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use mio::Events;
use mio::event::Event;

use super::link::Link;
use super::mailbox::Inbox;
use super::tasks::{Task, Worker};
use super::token::Source;
use super::{receive, udp};
use crate::sys;

/// Events taken in one round.
const MAX_EVENTS: usize = 256;
/// Turns given in one round. ACKs free the memory of what has been sent, so they must not wait
/// until every one of a thousand busy connections has sent its window.
const MAX_TURNS: usize = 32;
/// The timer that closes unused ports, under a key that no task has.
const REAPER: usize = usize::MAX;
/// And the one that gives freed memory back to the system.
const TRIMMER: usize = REAPER - 1;
/// And the one that looks path MTUs up, this long after a datagram was too big.
const MTU_CHECK: usize = REAPER - 2;
const MTU_CHECK_DELAY: Duration = Duration::from_millis(10);
/// Buffers must have shrunk to a quarter, and by this much, for this long.
const TRIM_BYTES: usize = 1 << 20;
const TRIM_DELAY: Duration = Duration::from_secs(2);

/// What the loop keeps between rounds.
#[derive(Default)]
struct Chores {
    /// UDP sockets that have not been read to the end.
    readable: VecDeque<usize>,
    reaper: Option<Instant>,
    trimmer: Option<Instant>,
    mtu_check: Option<Instant>,
    /// The most that the relay's buffers have held since the last trim.
    peak_bytes: usize,
}

impl Chores {
    fn have_buffers_shrunk(&mut self, worker: &Worker) -> bool {
        let used = worker.cx.shared.memory.used_bytes();
        self.peak_bytes = self.peak_bytes.max(used);
        self.peak_bytes >= (4 * used).max(used + TRIM_BYTES)
    }
}

impl Worker {
    /// Returns only if the kernel refuses to wait.
    pub fn run(mut self, mut inbox: Inbox<Self>) -> io::Result<()> {
        let (mut events, mut buffers) = (Events::with_capacity(MAX_EVENTS), receive::buffers());
        let (chores, mut woken) = (&mut Chores::default(), Vec::new());
        loop {
            let is_busy =
                !self.ready.is_empty() || !chores.readable.is_empty() || !self.bell.may_sleep();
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
            self.cx.polled_at = Instant::now();
            // From here on, a task that this worker wakes itself costs no system call.
            self.bell.take_tasks(&mut woken);
            // Nothing is removed until all events are seen, so none meets a reused key.
            events.iter().for_each(|event| self.on_event(event, chores));
            while let Some(job) = inbox.next() {
                job(&mut self);
            }
            for _ in 0..chores.readable.len() {
                if let Some(key) = chores.readable.pop_front()
                    && self.receive(key, &mut buffers)
                {
                    chores.readable.push_back(key);
                }
            }
            self.on_timers(Instant::now(), chores);
            self.bell.take_tasks(&mut woken);
            woken.drain(..).for_each(|task| self.wake(task));
            for _ in 0..self.ready.len().min(MAX_TURNS) {
                if let Some(task) = self.ready.pop_front() {
                    self.give_turn(task);
                }
            }
            if !self.cx.sockets.too_big_for.is_empty() {
                let at = Instant::now() + MTU_CHECK_DELAY;
                self.timers.advance(MTU_CHECK, &mut chores.mtu_check, at);
            }
            if std::mem::take(&mut self.cx.ports_released) {
                self.timers.advance(
                    REAPER,
                    &mut chores.reaper,
                    Instant::now() + udp::PORT_LINGER,
                );
            }
            if chores.have_buffers_shrunk(&self) && chores.trimmer.is_none() {
                (self.timers).advance(TRIMMER, &mut chores.trimmer, Instant::now() + TRIM_DELAY);
            }
        }
    }

    fn on_event(&mut self, event: &Event, chores: &mut Chores) {
        match Source::of(event.token()) {
            (Source::Alarm, _) => {}
            (Source::Udp, key) => {
                if event.is_error() {
                    self.receive_errors(key);
                }
                if event.is_readable() && !chores.readable.contains(&key) {
                    chores.readable.push_back(key);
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
                    })) if source == Source::Near => pump.stream.on_event(event),
                    Some(Task::Bridge(bridge)) => bridge.on_event(source, event),
                    _ => {}
                }
                self.wake(task);
            }
        }
    }

    fn on_timers(&mut self, now: Instant, chores: &mut Chores) {
        while let Some(key) = self.timers.pop_due(now) {
            if key == REAPER {
                chores.reaper = None;
                self.cx.ports_released |= self.cx.sockets.reap(now);
            } else if key == MTU_CHECK {
                chores.mtu_check = None;
                self.follow_path_mtus(now);
            } else if key == TRIMMER {
                chores.trimmer = None;
                if chores.have_buffers_shrunk(self) {
                    uno_proto::free_pooled_pages();
                    sys::process::trim_heap();
                    chores.peak_bytes = 0;
                }
            } else {
                self.tasks[key].timer = None;
                self.wake(key);
            }
        }
    }
}
