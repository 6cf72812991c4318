//! The connections on the control socket. None of them can make the relay wait.

use std::io::{self, ErrorKind, Read};
use std::time::{Duration, Instant};

use mio::{Interest, Token};
use slab::Slab;
use socket2::Socket;
use uno_control::sys::{peer_user, user};
use uno_control::{extension, frame};

use super::Relay;
use crate::sys;

/// A request is mostly its prefixes, and tens of thousands of them fit.
const MAX_REQUEST_LEN: usize = 1 << 20;
/// What another user may ask needs no profile.
const MAX_STRANGER_REQUEST_LEN: usize = 256;
/// Other users get this many connections each, so that one cannot crowd out
/// another's, and this many in all, so that they cannot use up the descriptors.
const MAX_PER_STRANGER: usize = 64;
const MAX_STRANGERS: usize = 192;
/// The shim asks as soon as it has connected.
const STRANGER_PATIENCE: Duration = Duration::from_secs(10);

/// Who is asking.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rank {
    Owner,
    Root,
    Stranger { user: u32 },
}

struct Client {
    socket: Socket,
    rank: Rank,
    connected: Instant,
    input: Vec<u8>,
    output: Vec<u8>,
}

pub struct Clients {
    listener: Socket,
    all: Slab<Client>,
}

impl Clients {
    pub fn new(listener: Socket) -> Self {
        let all = Slab::new();
        Self { listener, all }
    }

    pub fn accept(&mut self, relay: &mut Relay) {
        while let Ok((socket, _)) = self
            .listener
            .accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)
        {
            let rank = match peer_user(&socket) {
                Ok(peer) if peer == user() => Rank::Owner,
                Ok(0) => Rank::Root,
                Ok(user) if self.has_room_for(user) => Rank::Stranger { user },
                _ => continue,
            };
            let (key, both) = (
                self.all.vacant_key(),
                Interest::READABLE | Interest::WRITABLE,
            );
            if sys::watch(&relay.registry, &socket, Token(key), both).is_ok() {
                self.all.insert(Client {
                    socket,
                    rank,
                    connected: Instant::now(),
                    input: Vec::new(),
                    output: Vec::new(),
                });
                self.serve(key, relay);
            }
        }
    }

    fn has_room_for(&self, user: u32) -> bool {
        let ranks = || self.all.iter().map(|(_, client)| client.rank);
        ranks()
            .filter(|&rank| rank == Rank::Stranger { user })
            .count()
            < MAX_PER_STRANGER
            && ranks()
                .filter(|rank| matches!(rank, Rank::Stranger { .. }))
                .count()
                < MAX_STRANGERS
    }

    pub fn serve(&mut self, key: usize, relay: &mut Relay) {
        let Some(client) = self.all.get_mut(key) else {
            return;
        };
        if client
            .serve(key, relay)
            .is_err_and(|error| error.kind() != ErrorKind::WouldBlock)
        {
            self.all.remove(key);
            relay.on_client_gone(key);
        }
    }

    pub fn tick(&mut self, now: Instant, relay: &mut Relay) {
        self.all.retain(|_, client| {
            !matches!(client.rank, Rank::Stranger { .. })
                || now < client.connected + STRANGER_PATIENCE
        });
        // A shortage of descriptors may have left clients queued, with no new edge to come.
        self.accept(relay);
    }
}

impl Client {
    /// Answers requests until the socket would block. Any other error ends the client.
    fn serve(&mut self, key: usize, relay: &mut Relay) -> io::Result<()> {
        let is_stranger = matches!(self.rank, Rank::Stranger { .. });
        let max_len = if is_stranger {
            MAX_STRANGER_REQUEST_LEN
        } else {
            MAX_REQUEST_LEN
        };
        loop {
            while !self.output.is_empty() {
                let sent = self
                    .socket
                    .send_with_flags(&self.output, libc::MSG_NOSIGNAL)?;
                self.output.drain(..sent);
            }
            if let Some(request) = extension::decode(&mut self.input, max_len)? {
                self.output = frame::encode(&relay.answer(request, self.rank, key))?;
                if is_stranger {
                    // One question each, so that a stream of them cannot hold this thread.
                    self.socket
                        .send_with_flags(&self.output, libc::MSG_NOSIGNAL)
                        .ok();
                    return Err(ErrorKind::ConnectionAborted.into());
                }
                continue;
            }
            let mut chunk = [0; 4096];
            match self.socket.read(&mut chunk)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                len => self.input.extend(&chunk[..len]),
            }
        }
    }
}
