//! The caller's half of a handshake.

use std::{net::SocketAddr, time::Instant};

use super::{
    Agreement, Options, Terms, noise, read_message, resume::Resumption, split, write_message,
};
use crate::{
    Config, ConnectionId, Micros,
    config::MIN_MTU,
    peers::Crowd,
    seal::TAG_LEN,
    wire::{
        self, Reader, Writer,
        clear::{self, Clear, Cookie, Message},
    },
};

/// Hellos per attempt, each on a subflow of its own, so that a dead path costs no time.
const HELLO_COPIES: u8 = 3;
/// Longer than most round trips between datacenters. It doubles with each attempt.
const FIRST_RETRY_US: Micros = 100_000;
const LONGEST_RETRY_US: Micros = 1_000_000;
/// In an outage, single hellos are this part of its length apart, where that is longer. They are
/// twenty times the size of a SYN, and a host may have thousands of calls waiting.
const OUTAGE_PART: Micros = 4;
/// Where the round trip is known, a busy listener gets this long beyond twice that.
const ANSWER_TIME_US: Micros = 20_000;
/// The padded hellos of more callers than this could fill a slow link by themselves. Each then
/// sends single copies, and waits longer in proportion.
const CROWD: u64 = 8;
/// The length of an X25519 public key.
const PUBLIC_KEY_LEN: usize = 32;

pub(crate) struct Dialer {
    id: ConnectionId,
    remote: SocketAddr,
    key: Option<[u8; 32]>,
    /// What a hello says, without padding.
    payload: Vec<u8>,
    /// The state and the hello of each kind. A full handshake begins if there is no ticket, or the
    /// listener refuses it.
    resumed: Option<(Resumption, Vec<u8>)>,
    full: Option<(snow::HandshakeState, Vec<u8>)>,
    crowd: Crowd,
    cookie: Option<Cookie>,
    /// When each attempt left.
    attempts: Vec<Micros>,
    copies_due: u8,
    copies_sent: usize,
    subflows: u8,
    /// When the owner last had a reason to expect an answer.
    hurried_at: Micros,
    pub retry_at: Micros,
    /// When the listener last said to call again.
    pub deferred_at: Option<Micros>,
}

impl Dialer {
    pub fn new(
        config: &Config,
        now: Instant,
        (id, remote): (ConnectionId, SocketAddr),
        terms: Terms,
        greeting: &[u8],
    ) -> Self {
        let mut payload = [0; clear::MAX_LEN];
        let mut writer = Writer::new(&mut payload);
        terms.encode(&mut writer);
        writer.put(&[greeting.len() as u8]).put(greeting);
        Options::new(config).encode(&mut writer);
        let len = writer.len;
        let mut dialer = Self {
            id,
            remote,
            key: config.keys().first().copied(),
            payload: payload[..len].to_vec(),
            resumed: None,
            full: None,
            crowd: config.paths.join_dialers(remote.ip()),
            cookie: None,
            attempts: Vec::new(),
            copies_due: 0,
            copies_sent: 0,
            subflows: terms.subflows,
            hurried_at: 0,
            retry_at: 0,
            deferred_at: None,
        };
        match config.paths.tickets.held(now, remote) {
            Some((ticket, rtt)) if ticket.key == dialer.key => {
                dialer.resumed = Some(Resumption::write_hello(ticket, id, &dialer.payload));
                dialer.attempt(0);
                dialer.retry_at = LONGEST_RETRY_US.min(2 * rtt + ANSWER_TIME_US);
            }
            _ => {
                dialer.start_full();
                dialer.attempt(0);
            }
        }
        dialer
    }

    /// The hello is padded to the least MTU. A path that cannot carry shards then fails the
    /// handshake, while there is still time to fall back.
    fn start_full(&mut self) {
        let noise_overhead = PUBLIC_KEY_LEN + self.key.map_or(0, |_| TAG_LEN);
        let overhead = wire::ip_header_len(self.remote) + clear::HELLO_OVERHEAD + noise_overhead;
        self.payload.resize(usize::from(MIN_MTU) - overhead, 0);
        let mut noise =
            noise(self.key.as_ref(), self.id, true).expect("snow is built with these algorithms");
        let message = write_message(&mut noise, &self.payload).expect("the first message fits");
        self.full = Some((noise, message));
    }

    /// Queues the next round of hellos.
    pub fn attempt(&mut self, now: Micros) {
        let crowds = self.full.as_ref().map_or(0, |_| self.crowd.size() / CROWD);
        let usual = ((crowds + 1) * FIRST_RETRY_US) << self.attempts.len().min(4);
        let backed_off = (now - self.hurried_at.max(self.deferred_at.unwrap_or(0))) / OUTAGE_PART;
        self.retry_at = now + usual.min(LONGEST_RETRY_US).max(backed_off);
        if self.attempts.len() > u8::MAX.into() {
            self.attempts.pop();
        }
        self.attempts.push(now);
        let is_waiting = self.deferred_at.is_some() || backed_off > LONGEST_RETRY_US;
        self.copies_due = match is_waiting || crowds > 0 || self.is_direct() {
            true => 1,
            false => HELLO_COPIES.min(self.subflows),
        };
    }

    /// Whether this is the first attempt to resume, which is one hello on the first subflow.
    pub fn is_direct(&self) -> bool {
        self.full.is_none() && self.attempts.len() == 1
    }

    /// Queues a round ahead of its time, unless one is queued.
    pub fn hurry(&mut self, now: Micros) {
        self.hurried_at = now;
        if self.copies_due == 0 {
            self.attempt(now);
        }
    }

    /// Writes a hello that is due, and returns its subflow and length.
    pub fn poll_hello(&mut self, buf: &mut [u8]) -> Option<(usize, usize)> {
        self.copies_due = self.copies_due.checked_sub(1)?;
        let subflow = self.copies_sent % usize::from(self.subflows);
        self.copies_sent += 1;
        let hello = Clear::Hello {
            attempt: (self.attempts.len() - 1) as u8,
            keyed: self.key.is_some(),
            cookie: self.cookie.unwrap_or_default(),
            message: match &self.full {
                Some((_, message)) => Message::Full(message),
                None => Message::Resumed(&self.resumed.as_ref()?.1),
            },
        };
        Some((subflow, hello.encode(self.id, buf)))
    }

    /// The listener has said to go on calling. A hello leaves whenever TCP's SYN would, which is at
    /// whole seconds.
    pub fn on_deferred(&mut self, now: Micros) {
        self.deferred_at = Some(now);
        self.retry_at = (self.retry_at).min((now + 1).next_multiple_of(LONGEST_RETRY_US));
    }

    pub fn on_retry(&mut self, now: Micros, cookie: Cookie) {
        if self.cookie.replace(cookie).is_none() {
            self.hurried_at = now;
            self.attempt(now);
        }
    }

    /// The listener does not speak a hello's version. True if that may mean the ticket, in which
    /// case a full handshake follows.
    pub fn on_version_refused(&mut self, config: &Config, now: Micros, at: Instant) -> bool {
        if let (Some((resumption, _)), None) = (&self.resumed, &self.full) {
            (config.paths.tickets).on_refused(at, self.remote, resumption.ticket.name);
            self.start_full();
            self.hurried_at = now;
            self.attempt(now);
            // An owner that races the call against TCP must allow for the further round trip.
            self.on_deferred(now);
        }
        self.resumed.is_some()
    }

    /// The agreement and the round-trip time, if the welcome is authentic.
    pub fn on_welcome(
        &mut self,
        config: &Config,
        now: Micros,
        attempt: u8,
        message: Message,
    ) -> Option<(Agreement, Micros)> {
        let sent = *self.attempts.get(usize::from(attempt))?;
        let (payload, secrets) = match message {
            Message::Resumed(message) => self.resumed.as_ref()?.0.read_welcome(message)?,
            Message::Full(message) => {
                let (noise, _) = self.full.as_mut()?;
                (read_message(noise, message)?, split(noise))
            }
        };
        let mut reader = Reader(&payload);
        let peer = Terms::decode(&mut reader).filter(|peer| peer.subflows == self.subflows)?;
        let options = Options::agree(config, &mut reader);
        let mut agreement = Agreement::new(peer, options, &secrets, true);
        if let Message::Full(_) = message {
            agreement.leave_ticket(&secrets, self.key);
        }
        Some((agreement, now.saturating_sub(sent)))
    }
}
