//! The part of a worker that its tasks use.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use mio::Registry;
use rustc_hash::FxHashMap;
use socket2::Socket;
use uno_control::{Ledger, Outcome, Profile, SocketOptions, Totals};
use uno_proto::ConnectionId;

use super::site_listeners::SiteListeners;
use super::udp::Sockets;
use crate::host::Host;
use crate::servers::Servers;
use crate::shared::{LocalLeg, Shared};
use crate::sync::lock;
use crate::sys::netlink::TcpTable;

/// What stands behind a port.
#[derive(Clone, PartialEq, Eq)]
pub struct Service {
    pub profile: Profile,
    pub target: Target,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Target {
    /// The shimmed listeners with these cookies, and nothing else that has the port.
    Listeners(Vec<u64>),
    /// Whatever listens at this address, or else at the one that was called.
    Exposed(Option<SocketAddr>),
}

pub struct Port {
    /// The listening socket, or else those that `Worker::linger` opened.
    pub sockets: Vec<usize>,
    pub service: Arc<Service>,
    /// False when the port only sees its connections out.
    pub is_open: bool,
    /// No other worker serves it.
    pub is_alone: bool,
    pub listeners: SiteListeners,
    pub servers: Servers,
    /// Callers choose their ids, so this keeps the default hasher.
    pub tasks: HashMap<ConnectionId, usize>,
}

pub struct Context {
    /// The worker's index.
    pub index: usize,
    pub shared: Arc<Shared>,
    pub registry: Registry,
    pub sockets: Sockets,
    pub ports: FxHashMap<SocketAddr, Port>,
    pub host: Host,
    pub tcp_table: TcpTable,
    /// Scratch space for whatever is being sent.
    pub buffer: Vec<u8>,
    /// Traffic is added as connections end.
    pub ledger: Ledger,
    /// When the worker last asked which sockets have datagrams.
    pub polled_at: Instant,
    /// A caller's port may have fallen out of use in this round.
    pub ports_released: bool,
}

impl Context {
    pub fn totals(&mut self, site: &str) -> &mut Totals {
        &mut self.ledger.account(site).totals
    }

    pub fn release_ports(&mut self, ports: &[usize]) {
        ports.iter().for_each(|&key| self.sockets.release(key));
        self.ports_released = true;
    }

    /// Has `task` told of changes to the options of `leg`'s socket, and gives the present ones.
    pub fn adopt(&self, leg: Option<&Arc<LocalLeg>>, task: usize) -> SocketOptions {
        leg.map_or_else(SocketOptions::default, |leg| {
            *lock(&leg.task) = Some((self.index, task));
            *lock(&leg.options)
        })
    }

    /// Has the shim give the program `errno` in place of the reset that is about to follow.
    pub fn explain_reset(&mut self, leg: &LocalLeg, errno: i32) {
        if let Ok(Some(cookie)) = self.tcp_table.cookie(leg.program, leg.relay) {
            (lock(&self.shared.pending).outcomes).insert(cookie, Outcome::Failed(errno));
        }
    }

    pub fn note_buffer_size(&self, key: usize) {
        // The kernel reports twice what was set, for its own overhead.
        let bytes = self.sockets.all[key].socket.recv_buffer_size().unwrap_or(0) / 2;
        self.shared.udp_buffer_bytes.store(bytes as u64, Relaxed);
    }

    pub fn add_to_port(&mut self, address: SocketAddr, socket: Socket) -> io::Result<()> {
        let key = self.sockets.add(socket, &self.registry)?;
        self.sockets.all[key].port = Some(address);
        self.note_buffer_size(key);
        self.ports
            .entry(address)
            .and_modify(|port| port.sockets.push(key));
        Ok(())
    }
}
