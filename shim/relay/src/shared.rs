//! What the threads share. Its locks are taken as connections begin, never for data.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use uno_control::{Limits, Outcome};
use uno_proto::{Cipher, MemoryBudget, PathCache};

use crate::history::History;
use crate::keys::KeyFiles;
use crate::local_ports::LocalPorts;
use crate::recent::Recent;

pub struct Shared {
    pub limits: Limits,
    pub memory: Arc<MemoryBudget>,
    pub paths: Arc<PathCache>,
    /// The cipher that this relay offers.
    pub cipher: Cipher,
    pub key_files: Arc<KeyFiles>,
    pub history: Mutex<History>,
    pub pending: Mutex<PendingSockets>,
    pub local_ports: Mutex<LocalPorts>,
    /// Each connection that a program has yet to accept, by the relay's and the program's
    /// address. The number of ports bounds its size.
    pub unaccepted: Mutex<HashMap<(SocketAddr, SocketAddr), Arc<LocalLeg>>>,
    pub udp_buffer_bytes: AtomicU64,
    /// The workers' tasks, which may outlast their programs' sockets.
    pub tasks: AtomicU32,
    connections: Arc<AtomicU32>,
}

impl Shared {
    pub fn new(limits: Limits, cipher: Cipher) -> Self {
        // The last quarter is for the small windows that every connection keeps.
        let for_growth = limits.max_memory_bytes / 4 * 3;
        Self {
            limits,
            memory: MemoryBudget::new(for_growth.try_into().unwrap_or(usize::MAX)),
            paths: Arc::default(),
            cipher,
            key_files: Arc::default(),
            history: Mutex::new(History::new()),
            local_ports: Mutex::default(),
            pending: Mutex::new(PendingSockets {
                blocked: HashSet::new(),
                outcomes: Recent::new(limits.max_connections as usize),
            }),
            unaccepted: Mutex::default(),
            udp_buffer_bytes: AtomicU64::new(0),
            tasks: AtomicU32::new(0),
            connections: Arc::default(),
        }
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
}
