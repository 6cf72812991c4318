//! Both ends of one flow.

use super::diag;
use super::nodes::Nodes;
use super::sys::{self, Poller};
use crate::job::{Flow, FlowRecord, Trace};
use crate::tcp_info;
use anyhow::{Context, Result};
use socket2::{Domain, Protocol, Socket, Type};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::net::SocketAddrV4;
use std::time::Duration;

/// Waking the reader for every packet would cost more than the network does. It is woken
/// for this fraction of the socket's buffer, too little to hold the window or its growth back.
const BUFFER_PER_READ: u64 = 8;
/// Early in a connection the reader is woken sooner, for this fraction of the bytes received so far.
const HISTORY_PER_READ: u64 = 16;

/// A flow's sockets and how far it has come.
pub struct Connection<'a> {
    flow: &'a Flow,
    /// The sender's token in the poller. The receiver's is one more.
    token: u64,
    listener: Option<Socket>,
    sender: Option<Socket>,
    receiver: Option<Socket>,
    diag: Option<Socket>,
    /// Bytes that are due and that the socket has not yet taken.
    unsent: u64,
    received: u64,
    /// The stream's length up to the end of the message now arriving.
    boundary: u64,
    /// How much to read at a time, and the stream's length at which to recompute that.
    batch: (u64, u64),
    low_water: u64,
    ended: bool,
    /// What has happened so far.
    pub record: FlowRecord,
}

impl<'a> Connection<'a> {
    /// Starts to listen.
    pub fn listen(flow: &'a Flow, token: u64, nodes: &Nodes, poller: &Poller) -> Result<Self> {
        nodes.enter(Some(flow.to))?;
        let listener = bound(flow, flow.destination)?;
        listener.listen(1)?;
        poller.add(&listener, libc::EPOLLIN, token + 1)?;
        Ok(Self {
            flow,
            token,
            listener: Some(listener),
            sender: None,
            receiver: None,
            diag: None,
            unsent: 0,
            received: 0,
            boundary: flow
                .messages
                .first()
                .context("a flow without messages")?
                .bytes,
            batch: (1, 0),
            low_water: 1,
            ended: false,
            record: FlowRecord::default(),
        })
    }

    /// Starts the handshake.
    pub fn connect(&mut self, nodes: &Nodes, poller: &Poller, trace: bool) -> Result<()> {
        nodes.enter(Some(self.flow.from))?;
        let sender = bound(self.flow, self.flow.source)?;
        sender.set_tcp_nodelay(true)?;
        // Closing then resets, so a flow that stops leaves the network at once.
        sender.set_linger(Some(Duration::ZERO))?;
        match sender.connect(&self.flow.tunnel.unwrap_or(self.flow.destination).into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => {
                return Err(error).context("cannot connect");
            }
            _ => poller.add(&sender, libc::EPOLLOUT, self.token)?,
        }
        self.sender = Some(sender);
        self.diag = (trace && self.flow.sampled).then(diag::open).transpose()?;
        Ok(())
    }

    /// Whether the handshake is over.
    pub fn is_open(&self) -> bool {
        self.receiver.is_some()
    }

    /// Whether [`Connection::end`] has been called.
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// Whether every message has arrived.
    pub fn is_complete(&self) -> bool {
        self.record.arrivals_ns.len() == self.flow.messages.len()
    }

    /// Adds `bytes` to what is due, and writes as much as the socket takes.
    pub fn send(&mut self, bytes: u64, zeros: &File) -> io::Result<()> {
        self.unsent += bytes;
        while let Some(sender) = self.sender.as_ref().filter(|_| self.unsent > 0) {
            let offered = self.unsent.min(sys::MAX_TRANSFER_BYTES);
            let taken = sys::send_file(sender, zeros, offered)?;
            self.unsent -= taken;
            if taken < offered {
                break;
            }
        }
        Ok(())
    }

    /// Accepts the connection if it is waiting.
    pub fn accept(&mut self, nodes: &Nodes, poller: &Poller) -> Result<()> {
        let Some(listener) = self.listener.as_ref().filter(|_| !self.is_open()) else {
            return Ok(());
        };
        nodes.enter(Some(self.flow.to))?;
        let receiver = match listener.accept() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            accepted => accepted?.0,
        };
        poller.add(&receiver, libc::EPOLLIN, self.token + 1)?;
        self.receiver = Some(receiver);
        // Further subflows join through the listener.
        self.listener.take_if(|_| !self.flow.mptcp);
        Ok(())
    }

    /// Reads what has arrived, noting the time of each message that is now whole.
    pub fn receive(&mut self, now_ns: impl Fn() -> u64) -> io::Result<()> {
        let Some(receiver) = &self.receiver else {
            return Ok(());
        };
        self.received += sys::discard(receiver)?;
        while self.received >= self.boundary {
            self.record.arrivals_ns.push(now_ns());
            let Some(next) = self.flow.messages.get(self.record.arrivals_ns.len()) else {
                return Ok(());
            };
            self.boundary += next.bytes;
        }
        if self.received >= self.batch.1 {
            let bytes = (receiver.recv_buffer_size()? as u64 / BUFFER_PER_READ)
                .min(self.received / HISTORY_PER_READ);
            self.batch = (bytes.max(1), 2 * self.received);
        }
        let low_water = self.batch.0.min(self.boundary - self.received);
        if low_water != self.low_water {
            self.low_water = low_water;
            sys::set_low_water(receiver, low_water as libc::c_int)?;
        }
        Ok(())
    }

    /// Records the flow's progress, and the sender's state if it is traced.
    pub fn sample(&mut self, now_ns: u64) -> io::Result<()> {
        let (Some(sender), Some(receiver), true) =
            (&self.sender, &self.receiver, self.flow.sampled)
        else {
            return Ok(());
        };
        // MPTCP's `tcp_info` is that of one subflow.
        let received = if self.flow.mptcp {
            self.received
        } else {
            tcp_info::BYTES_RECEIVED.of(&sys::tcp_info(receiver)?)
        };
        self.record.progress.push((now_ns, received));
        if let Some(diag) = &self.diag {
            let report = diag::report(diag, self.flow)?;
            self.record.trace.push(Trace {
                at_ns: now_ns,
                info: sys::tcp_info(sender)?,
                report,
            });
        }
        Ok(())
    }

    /// Reads back what the kernel knows of the flow, and closes it.
    pub fn end(&mut self) -> io::Result<()> {
        self.ended = true;
        if let Some(sender) = &self.sender {
            let info = sys::tcp_info(sender)?;
            self.record.segments = tcp_info::DATA_SEGMENTS_OUT.of(&info);
            self.record.retransmits = tcp_info::RETRANSMITS.of(&info);
        }
        for socket in [self.sender.take(), self.receiver.take()]
            .into_iter()
            .flatten()
        {
            let name = socket.tcp_congestion()?;
            self.record.algorithms.push(
                String::from_utf8_lossy(&name)
                    .trim_end_matches('\0')
                    .to_owned(),
            );
        }
        (self.listener, self.diag) = (None, None);
        Ok(())
    }
}

fn bound(flow: &Flow, address: SocketAddrV4) -> Result<Socket> {
    let protocol = flow.mptcp.then_some(Protocol::MPTCP);
    let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), protocol)?;
    if let Some(algorithm) = &flow.algorithm {
        socket
            .set_tcp_congestion(algorithm.as_bytes())
            .with_context(|| format!("cannot select {algorithm}"))?;
    }
    socket
        .bind(&address.into())
        .with_context(|| format!("cannot bind {address}"))?;
    Ok(socket)
}
