//! Takes datagrams and ICMP errors off the UDP sockets, and finds their connections.

use std::collections::HashMap;
use std::io::{ErrorKind, IoSliceMut};
use std::iter::once;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant, SystemTime};

use quinn_udp::{EcnCodepoint, RecvMeta};
use uno_proto::{Connection, ConnectionId, Ecn, connection_id, is_unknown_reply, unknown_reply};

use super::link::{Link, Outlet};
use super::tasks::{Task, Worker};
use super::turn::TURN_BYTES;
use super::udp::{Envelope, Sockets};
use crate::host::path_mtu;
use crate::sys::datagrams::Datagrams;
use crate::sys::socket::take_error;

/// Buffers for one `recvmmsg`. Each holds what the kernel has coalesced, or one datagram.
const BATCH: usize = quinn_udp::BATCH_SIZE;
const BUFFER_LEN: usize = 1 << 16;
/// One call takes about this much, so that the bytes are still in the core's cache when they are opened.
const BATCH_BYTES: usize = 512 << 10;
/// Calls on one socket before the others, and the programs, get their turn.
const BATCHES_PER_TURN: usize = 4;
/// A socket that has not been read to the end for this long is a queue on the path: the worker
/// cannot keep up, and the senders must slow down. A shorter wait is only a late wake-up.
const STANDING_BACKLOG: Duration = Duration::from_millis(10);
/// A kernel timestamp that is older than this shows that the wall clock has been set.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// Where the low word of the connection id is in a datagram.
pub const STEERING_OFFSET: u32 = 5;

/// The worker that a listener's connection belongs to. The kernel steers alike.
fn owner(id: ConnectionId, workers: usize) -> usize {
    id.0 as u32 as usize % workers
}

/// Untouched pages of it cost nothing.
pub fn buffers() -> Vec<u8> {
    vec![0; BATCH * BUFFER_LEN]
}

/// Converts the kernel's timestamp, which is on the wall clock. `now` is the time on both clocks.
fn arrival(timestamp: Option<Duration>, (now, wall): (Instant, SystemTime)) -> Option<Instant> {
    let waited = (wall.duration_since(SystemTime::UNIX_EPOCH + timestamp?)).ok()?;
    now.checked_sub(waited).filter(|_| waited < LONGEST_WAIT)
}

/// As TCP's reset does, this tells the sender that it has no connection here.
fn disown(sockets: &mut Sockets, key: usize, envelope: Envelope, datagram: &[u8]) {
    if let Some(reply) = unknown_reply(datagram) {
        let reply = Datagrams::reply(envelope.to, envelope.from, &reply);
        sockets.send(key, &reply, false);
    }
}

impl Worker {
    /// One turn at a socket. True if it may have more.
    pub(super) fn receive(&mut self, key: usize, buffers: &mut [u8]) -> bool {
        let has_more = self.receive_batches(key, buffers);
        if let Some(udp) = self.cx.sockets.all.get_mut(key) {
            udp.read_until.take_if(|_| !has_more);
            udp.backlogged_since =
                has_more.then(|| udp.backlogged_since.unwrap_or_else(Instant::now));
        }
        has_more
    }

    fn receive_batches(&mut self, key: usize, buffers: &mut [u8]) -> bool {
        let mut metas = [RecvMeta::default(); BATCH];
        let mut bytes = 0;
        for _ in 0..BATCHES_PER_TURN {
            let Some(udp) = self.cx.sockets.all.get_mut(key) else {
                return false;
            };
            let (port, own_ip) = (udp.port, udp.address.ip());
            let slots = (BATCH_BYTES / udp.message_len.max(1)).clamp(1, BATCH);
            let mut chunks = buffers.chunks_mut(BUFFER_LEN);
            let mut parts: [_; BATCH] =
                std::array::from_fn(|_| IoSliceMut::new(chunks.next().unwrap_or_default()));
            let count = match udp.receive(&mut parts[..slots], &mut metas) {
                Ok(count) => count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                // An ICMP error, which the error queue tells more of.
                Err(_) => continue,
            };
            udp.message_len = metas[..count]
                .iter()
                .map(|meta| meta.len)
                .max()
                .unwrap_or(0);
            let (now, wall) = (Instant::now(), SystemTime::now());
            let keeps_up =
                (udp.backlogged_since).is_none_or(|since| now < since + STANDING_BACKLOG);
            let arrived = |meta: &RecvMeta| {
                arrival(meta.timestamp.filter(|_| keeps_up), (now, wall)).unwrap_or(now)
            };
            udp.read_until = metas[..count].last().map(arrived);
            for (meta, part) in metas.iter().zip(&mut parts).take(count) {
                let envelope = Envelope {
                    socket: port.is_none().then_some(key),
                    from: meta.addr,
                    to: meta.dst_ip.unwrap_or(own_ip),
                    ecn: match meta.ecn {
                        None => Ecn::NotEct,
                        Some(EcnCodepoint::Ce) => Ecn::Ce,
                        Some(_) => Ecn::Ect,
                    },
                    arrived: arrived(meta),
                };
                let datagrams = part[..meta.len].chunks_mut(meta.stride.max(1));
                self.on_datagrams(port, envelope, datagrams, now);
                bytes += meta.len;
            }
            // A short batch emptied the queue, and whatever comes later is a new edge.
            if count < slots {
                return false;
            }
            if bytes >= TURN_BYTES {
                break;
            }
        }
        true
    }

    /// Takes the datagrams that receive offload has joined. `port` is the listening port that they
    /// came to, or `None` for a caller's.
    fn on_datagrams<'a>(
        &mut self,
        port: Option<SocketAddr>,
        envelope: Envelope,
        datagrams: impl Iterator<Item = &'a mut [u8]>,
        now: Instant,
    ) {
        let Envelope {
            from, ecn, arrived, ..
        } = envelope;
        let mut datagrams = datagrams.peekable();
        while let Some(first) = datagrams.next() {
            let Some(connection) = self.dispatch(port, envelope, first, now) else {
                continue;
            };
            connection.handle_timestamped_datagram(now, arrived, from, ecn, first);
            // Most often all are for one connection, which is then looked up once.
            let id = Some(connection.id());
            let is_alike = |next: &&mut [u8]| connection_id(next) == id && !is_unknown_reply(next);
            while let Some(next) = datagrams.next_if(is_alike) {
                connection.handle_timestamped_datagram(now, arrived, from, ecn, next);
            }
        }
    }

    /// Returns the connection that is to have `datagram`, or else deals with the datagram.
    fn dispatch(
        &mut self,
        port: Option<SocketAddr>,
        envelope: Envelope,
        datagram: &mut [u8],
        now: Instant,
    ) -> Option<&mut Connection> {
        // Port 0 cannot be answered.
        let id = connection_id(datagram).filter(|_| envelope.from.port() != 0)?;
        let Some(task) = self.wake_task(port, id) else {
            self.on_stranger(port, id, envelope, datagram, now);
            return None;
        };
        let link = self.tasks[task].task.link_mut()?;
        let (connection, sockets) = (&mut link.connection, &mut self.cx.sockets);
        let is_established = connection.is_established();
        match (&mut link.outlet, envelope.socket) {
            (Outlet::Port(address), _) if envelope.from.ip() != connection.remote().ip() => {
                let key = self.cx.ports.get(address)?.sockets.first()?;
                disown(sockets, *key, envelope, datagram);
                return None;
            }
            (Outlet::Subflows(ports), Some(key)) if is_established => {
                let has_moved =
                    is_unknown_reply(datagram) && link.pinning.on_unknown(key, ports, sockets);
                self.cx.ports_released |=
                    link.former_ports.on_heard(key, ports, sockets) || has_moved;
                if has_moved {
                    connection.handle_port_change();
                }
            }
            (_, Some(key)) if !is_established => link.pinning.on_welcome(key),
            _ => {}
        }
        Some(connection)
    }

    /// Handles a datagram for none of this worker's connections.
    fn on_stranger(
        &mut self,
        port: Option<SocketAddr>,
        id: ConnectionId,
        envelope: Envelope,
        datagram: &mut [u8],
        now: Instant,
    ) {
        let Some(address) = port else {
            if let Some(key) = envelope.socket {
                disown(&mut self.cx.sockets, key, envelope, datagram);
            }
            return;
        };
        match self.owner_at(address, id) {
            owner if owner == self.cx.index => self.on_new_caller(address, envelope, datagram, now),
            // Receive offload may join datagrams of two connections that share a port.
            owner => {
                let mut datagram = datagram.to_vec();
                self.workers[owner].offer(move |worker| {
                    worker.on_datagrams(port, envelope, once(&mut datagram[..]), Instant::now());
                });
            }
        }
    }

    fn owner_at(&self, port: SocketAddr, id: ConnectionId) -> usize {
        match self.cx.ports.get(&port) {
            Some(port) if port.is_alone => self.cx.index,
            _ => owner(id, self.workers.len()),
        }
    }

    pub(super) fn receive_errors(&mut self, key: usize) {
        let mut buffer = [0; 16];
        while let Some(udp) = self.cx.sockets.all.get(key)
            && let Ok(error) = take_error(&udp.socket, &mut buffer)
        {
            let (port, errno, is_refusal) = (udp.port, error.errno, error.is_refusal);
            if let (libc::EMSGSIZE, Some(to)) = (errno, error.to) {
                self.on_too_big(to.ip(), port.is_some());
                continue;
            }
            let Some(id) = connection_id(error.quoted) else {
                continue;
            };
            let is_port_closed = error.is_port_closed;
            let tell = move |worker: &mut Self| match worker.wake_link(port, id) {
                // As in TCP, it is a soft error: a firewall may reject all for a moment.
                Some(link) if link.connection.is_established() => {
                    link.on_icmp(errno, is_port_closed, Instant::now());
                }
                Some(link) if is_refusal => link.connection.handle_unreachable(Instant::now()),
                _ => {}
            };
            match port.map(|address| self.owner_at(address, id)) {
                Some(owner) if owner != self.cx.index => self.workers[owner].offer(tell),
                _ => tell(self),
            }
        }
    }

    /// An error for a listening port reaches any one of the workers.
    fn on_too_big(&mut self, peer: IpAddr, is_listening_port: bool) {
        if self.cx.sockets.too_big_for.insert(peer) && is_listening_port {
            for worker in self.workers.iter() {
                worker.offer(move |worker| worker.on_too_big(peer, false));
            }
        }
    }

    /// Gives the kernel's path MTU to each connection whose peer a datagram was too big for.
    pub(super) fn follow_path_mtus(&mut self, now: Instant) {
        let peers = std::mem::take(&mut self.cx.sockets.too_big_for);
        let (mut mtus, mut changed) = (HashMap::new(), Vec::new());
        for (task, entry) in &mut self.tasks {
            let Task::Link(link) = &mut entry.task else {
                continue;
            };
            let (source, peer) = (link.local.ip(), link.remote.ip());
            if !peers.contains(&peer) {
                continue;
            }
            let look_up = || path_mtu(source, link.remote).ok();
            let Some(mtu) = *mtus.entry((source, peer)).or_insert_with(look_up) else {
                continue;
            };
            link.connection.handle_path_mtu(now, mtu);
            changed.push(task);
            // A call that can fall back does so, as TCP is the better fit for such a path.
            if let (Some(call), Outlet::Subflows(ports)) = (&link.call, &link.outlet)
                && !call.dial.profile.fallback
            {
                ports
                    .iter()
                    .for_each(|&key| self.cx.sockets.all[key].fragments_hellos = true);
            }
        }
        tracing::debug!(?mtus, "a datagram was too big for its path");
        changed.into_iter().for_each(|task| self.wake(task));
    }

    fn wake_task(&mut self, port: Option<SocketAddr>, id: ConnectionId) -> Option<usize> {
        let task = *match port {
            Some(address) => self.cx.ports.get(&address)?.tasks.get(&id),
            None => self.calls.get(&id),
        }?;
        self.wake(task);
        Some(task)
    }

    fn wake_link(&mut self, port: Option<SocketAddr>, id: ConnectionId) -> Option<&mut Link> {
        let task = self.wake_task(port, id)?;
        self.tasks[task].task.link_mut()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use uno_proto::{Config, MAX_TRANSMIT_LEN, Route};

    use super::*;

    #[test]
    fn a_timestamp_counts_unless_the_wall_clock_has_jumped() {
        let (now, ms) = (Instant::now(), Duration::from_millis);
        let clocks = (now, SystemTime::UNIX_EPOCH + ms(5000));
        let arrivals = [4997, 5001, 3000].map(|stamp| arrival(Some(ms(stamp)), clocks));
        assert_eq!(arrivals, [Some(now - ms(3)), None, None]);
    }

    #[test]
    fn the_kernel_steers_a_datagram_to_its_connections_worker() {
        let (now, remote) = (Instant::now(), SocketAddr::from(([10, 2, 0, 1], 80)));
        let route = Route {
            mtu: 1500,
            line_rate_mbps: 1000,
            is_rate_stated: true,
        };
        let mut caller =
            Connection::connect(Arc::new(Config::default()), now, remote, route, &[]).unwrap();
        let mut datagram = vec![0; MAX_TRANSMIT_LEN];
        caller.poll_transmit(now, &mut datagram, 1).unwrap();
        let word = *datagram[STEERING_OFFSET as usize..].first_chunk().unwrap();
        assert_eq!(
            u32::from_be_bytes(word) as usize,
            owner(caller.id(), usize::MAX)
        );
    }
}
