//! A proven caller on its way into the server's accept queue.
//!
//! A full queue defers new callers. Those that were admitted before it filled up wait here, with
//! what they have sent, for as long as the server listens.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::context::{Context, Target};
use super::stream::Stream;
use super::token::Source;
use crate::servers;
use crate::shared::{LocalLeg, Shared};
use crate::sync::lock;

/// No event tells of room in a queue, so a caller looks again after this part of its wait.
const WAIT_PART: u32 = 8;
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub struct Arrival {
    /// The address of the UDP port.
    port: SocketAddr,
    since: Instant,
    next_try: Instant,
    /// Present once it counts in [`Shared::overflow`].
    counted_in: Option<Arc<Shared>>,
}

/// What came of an attempt to reach the server.
pub enum Entrance {
    Made(Stream, Option<Arc<LocalLeg>>),
    NotBefore(Instant),
    Failed(io::Error),
}

impl Arrival {
    pub fn new(port: SocketAddr, now: Instant) -> Self {
        Self {
            port,
            since: now,
            next_try: now,
            counted_in: None,
        }
    }

    /// Connects the caller `remote` to the server at `called`, if its queue has room.
    pub fn enter(
        &mut self,
        cx: &mut Context,
        task: usize,
        ends: [SocketAddr; 2],
        now: Instant,
    ) -> Entrance {
        if now < self.next_try {
            return Entrance::NotBefore(self.next_try);
        }
        match self.connect(cx, task, ends) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Entrance::Failed(error),
            Ok(made) => {
                self.stop_counting(Some(now));
                return made;
            }
        }
        if self.counted_in.replace(Arc::clone(&cx.shared)).is_none() {
            lock(&cx.shared.overflow).join(self.port);
        }
        self.next_try = now + ((now - self.since) / WAIT_PART).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        Entrance::NotBefore(self.next_try)
    }

    fn stop_counting(&mut self, entered: Option<Instant>) {
        if let Some(shared) = self.counted_in.take() {
            lock(&shared.overflow).leave(self.port, entered);
        }
    }

    fn connect(
        &self,
        cx: &mut Context,
        task: usize,
        ends @ [called, _]: [SocketAddr; 2],
    ) -> io::Result<Entrance> {
        let port = cx.ports.get_mut(&self.port);
        let port = port.ok_or(ErrorKind::ConnectionRefused)?;
        let (shared, table) = (&cx.shared, &mut cx.tcp_table);
        let (socket, leg) = match &port.service.target {
            Target::Listeners(cookies) => {
                let (socket, leg) = port.servers.connect(shared, table, cookies, ends)?;
                (socket, Some(leg))
            }
            Target::Exposed(to) => (
                servers::connect_exposed(shared, table, to.unwrap_or(called))?,
                None,
            ),
        };
        let stream = Stream::local(socket, &cx.registry, Source::Near.token(task))?;
        Ok(Entrance::Made(stream, leg))
    }
}

impl Drop for Arrival {
    fn drop(&mut self) {
        self.stop_counting(None);
    }
}
