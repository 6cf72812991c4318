//! What the threads share. Only the locks of the paths and of a `max_rate` are taken for data.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use uno_control::{Limits, Outcome, SocketOptions};
use uno_proto::{Cipher, MemoryBudget, PathCache};

use crate::history::History;
use crate::keys::KeyFiles;
use crate::local_ports::LocalPorts;
use crate::memory::Room;
use crate::overflow::Overflow;
use crate::patience;
use crate::recent::Recent;
use crate::sites::Caps;
use crate::sync::lock;
use crate::sys::buffers;

pub struct Shared {
    pub limits: Limits,
    pub memory: Arc<MemoryBudget>,
    pub paths: Arc<PathCache>,
    /// The cipher that this relay offers.
    pub cipher: Cipher,
    pub key_files: Arc<KeyFiles>,
    pub caps: Caps,
    pub history: Mutex<History>,
    pub pending: Mutex<PendingSockets>,
    pub local_ports: Mutex<LocalPorts>,
    /// Each connection that a program has yet to accept, by the relay's and the program's
    /// address. The number of ports bounds its size.
    pub unaccepted: Mutex<HashMap<(SocketAddr, SocketAddr), Arc<LocalLeg>>>,
    /// How many callers wait at each UDP port for room in their server's accept queue.
    pub overflow: Mutex<Overflow>,
    /// By the program's and the relay's address.
    legs: Mutex<HashMap<[SocketAddr; 2], Weak<LocalLeg>>>,
    /// How long this host's TCP retransmits.
    pub retransmission_limit: Duration,
    pub udp_buffer_bytes: AtomicU64,
    /// The workers' tasks, which may outlast their programs' sockets.
    pub tasks: AtomicU32,
    connections: Arc<AtomicU32>,
}

impl Shared {
    pub fn new(limits: Limits, cipher: Cipher) -> Self {
        Self {
            limits,
            memory: MemoryBudget::new(0),
            paths: Arc::default(),
            cipher,
            key_files: Arc::default(),
            caps: Caps::default(),
            history: Mutex::new(History::new()),
            local_ports: Mutex::default(),
            pending: Mutex::new(PendingSockets {
                blocked: HashSet::new(),
                outcomes: Recent::new(limits.max_connections as usize),
            }),
            unaccepted: Mutex::default(),
            overflow: Mutex::default(),
            legs: Mutex::default(),
            retransmission_limit: patience::retransmission_limit(),
            udp_buffer_bytes: AtomicU64::new(0),
            tasks: AtomicU32::new(0),
            connections: Arc::default(),
        }
    }

    /// Sizes the buffers for `room`, and for the connections that there are.
    pub fn fit(&self, room: Room) {
        // The last quarter is for the small windows that every connection keeps.
        let growth = (self.limits.max_memory_bytes / 4 * 3)
            .min(room.growth(self.memory.used_bytes() as u64));
        let [growth, floor] = [growth, room.floor(self.connections())]
            .map(|bytes| bytes.try_into().unwrap_or(usize::MAX));
        self.memory.resize(growth, floor);
        buffers::fit(room.limit);
    }

    /// Makes a leg that [`Shared::leg`] finds for as long as it lives.
    pub fn add_leg(
        &self,
        ends @ [program, relay]: [SocketAddr; 2],
        remote: SocketAddr,
        pid: u32,
    ) -> Arc<LocalLeg> {
        let leg = Arc::new(LocalLeg {
            program,
            relay,
            remote,
            pid: pid.into(),
            options: Mutex::default(),
            task: Mutex::default(),
        });
        lock(&self.legs).insert(ends, Arc::downgrade(&leg));
        leg
    }

    pub fn leg(&self, ends: [SocketAddr; 2]) -> Option<Arc<LocalLeg>> {
        lock(&self.legs).get(&ends)?.upgrade()
    }

    pub fn forget_ended_legs(&self) {
        lock(&self.legs).retain(|_, leg| leg.strong_count() > 0);
    }

    pub fn has_tasks(&self) -> bool {
        self.tasks.load(Relaxed) > 0
    }

    pub fn connections(&self) -> u32 {
        self.connections.load(Relaxed)
    }

    pub fn is_full(&self) -> bool {
        self.connections.load(Relaxed) >= self.limits.max_connections
            || self.memory.used_bytes() as u64 >= self.limits.max_memory_bytes
    }

    #[allow(deprecated, reason = "its new name, try_update, needs Rust 1.95")]
    pub fn take_slot(&self) -> Option<Slot> {
        if self.is_full() {
            return None;
        }
        let one_more = |count| (count < self.limits.max_connections).then_some(count + 1);
        self.connections
            .fetch_update(Relaxed, Relaxed, one_more)
            .ok()?;
        Some(Slot(Arc::clone(&self.connections)))
    }
}

/// A connection's place under the limit.
pub struct Slot(Arc<AtomicU32>);

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// What the shim needs to know of pending sockets, by their cookies.
pub struct PendingSockets {
    /// Sockets whose thread is still inside `connect`, and can fall back by itself.
    pub blocked: HashSet<u64>,
    /// Why the relay reset a socket. The program may never ask.
    pub outcomes: Recent<u64, Outcome>,
}

/// The TCP connection between a program and the relay.
pub struct LocalLeg {
    /// The address of the program's socket, and of the relay's.
    pub program: SocketAddr,
    pub relay: SocketAddr,
    /// The peer that the program is shown.
    pub remote: SocketAddr,
    /// The process that connected or accepted, or 0 if it is not known.
    pub pid: AtomicU32,
    pub options: Mutex<SocketOptions>,
    /// The worker and the task that serve it.
    pub task: Mutex<Option<(usize, usize)>>,
}
