//! Answering callers until they have proven their address.

use std::{
    collections::{HashMap, VecDeque},
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use aws_lc_rs::hmac;

use crate::{
    Config, ConfigError, Connection, ConnectionId, Ecn, Micros, Reason, Route, connection_id,
    handshake::{self, Terms},
    micros,
    wire::{
        Header,
        clear::{self, Clear, Cookie, Message},
    },
};

/// How long a caller has to prove its address: many retries on the longest path.
const VALIDATION_TIMEOUT_US: Micros = 10_000_000;
const SECOND_US: Micros = 1_000_000;
/// This attempt leaves 0.7 s after the first.
const LATE_ATTEMPT: u8 = 3;

/// What a datagram at a listener led to.
pub enum Incoming<'a> {
    /// Nothing to do.
    Nothing,
    /// Send this to the datagram's source. It is never longer than the datagram.
    Reply(&'a [u8]),
    /// A caller has proven its address. The connection has handled the datagram.
    Connection(Box<Connection>),
}

/// What the owner of a listener says to a new caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// Answer it, over this route.
    Admit(Route),
    /// Have it go on calling, as a full accept queue does in TCP.
    Defer,
    /// Turn it down.
    Refuse(Reason),
}

/// The answer to a sealed datagram for a connection that has ended. It is shorter than the datagram.
pub fn unknown_reply(datagram: &[u8]) -> Option<Vec<u8>> {
    let mut reply = [0; clear::MAX_LEN];
    let len = Clear::Unknown.encode(Header::decode(datagram)?.id, &mut reply);
    (len < datagram.len()).then(|| reply[..len].to_vec())
}

/// Whether `datagram` is such an answer.
pub fn is_unknown_reply(datagram: &[u8]) -> bool {
    matches!(Clear::decode(datagram), Some(Clear::Unknown))
}

/// Whether `datagram` is a hello whose caller says that it has been calling for about a second.
pub fn is_late_hello(datagram: &[u8]) -> bool {
    matches!(
        Clear::decode(datagram),
        Some(Clear::Hello {
            attempt: LATE_ATTEMPT..,
            ..
        })
    )
}

struct HalfOpen {
    connection: Box<Connection>,
    welcome: Vec<u8>,
    is_resumed: bool,
    since: Micros,
}

type Caller = (ConnectionId, IpAddr);

/// Takes the datagrams of one UDP port that belong to no known connection.
pub struct Listener {
    config: Arc<Config>,
    started: Instant,
    patience: Micros,
    half_open: HashMap<Caller, HalfOpen>,
    /// Callers in order of arrival, some of them long since accepted.
    arrivals: VecDeque<(Micros, Caller)>,
    /// The second being counted, and the handshakes in it.
    rate: (u64, u32),
    cookie_key: hmac::Key,
    reply: [u8; clear::MAX_LEN],
}

impl Listener {
    /// A listener with no callers.
    pub fn new(config: Arc<Config>, now: Instant) -> Result<Self, ConfigError> {
        config.validate()?;
        Ok(Self {
            config,
            started: now,
            patience: VALIDATION_TIMEOUT_US,
            half_open: HashMap::new(),
            arrivals: VecDeque::new(),
            rate: (0, 0),
            cookie_key: hmac::Key::new(hmac::HMAC_SHA256, &handshake::random::<32>()),
            reply: [0; clear::MAX_LEN],
        })
    }

    /// Gives a caller longer than 10 s to prove its address, while no other needs its place.
    pub fn with_patience(self, patience: Duration) -> Self {
        let patience = micros(patience).clamp(VALIDATION_TIMEOUT_US, u32::MAX.into());
        Self { patience, ..self }
    }

    /// Callers that have been answered and have not proven their address yet.
    /// They expire as further datagrams come, so a listener needs no timer.
    pub fn half_open(&self) -> usize {
        self.half_open.len()
    }

    /// Handles one datagram. `admit` is asked about a new caller before any costly work.
    pub fn handle_datagram(
        &mut self,
        now: Instant,
        from: SocketAddr,
        ecn: Ecn,
        datagram: &mut [u8],
        admit: impl FnOnce(SocketAddr) -> Result<Route, Reason>,
    ) -> Incoming<'_> {
        self.handle_datagram_with(now, from, ecn, datagram, |from| {
            admit(from).map_or_else(Admission::Refuse, Admission::Admit)
        })
    }

    /// Like [`Listener::handle_datagram`], for an owner that may also defer a caller.
    pub fn handle_datagram_with(
        &mut self,
        now: Instant,
        from: SocketAddr,
        ecn: Ecn,
        datagram: &mut [u8],
        admit: impl FnOnce(SocketAddr) -> Admission,
    ) -> Incoming<'_> {
        let Some(id) = connection_id(datagram) else {
            return Incoming::Nothing;
        };
        let caller = (id, from.ip());
        let age = micros(now.saturating_duration_since(self.started));
        self.expire(age);
        let reply = if Header::decode(datagram).is_some() {
            if let Some(half_open) = self.half_open.get_mut(&caller) {
                // Only someone who received the welcome can seal a datagram.
                half_open
                    .connection
                    .handle_datagram(now, from, ecn, datagram);
                let proven = half_open
                    .connection
                    .is_established()
                    .then(|| self.half_open.remove(&caller));
                return proven.flatten().map_or(Incoming::Nothing, |proven| {
                    Incoming::Connection(proven.connection)
                });
            }
            Clear::Unknown
        } else {
            match Clear::decode(datagram) {
                Some(Clear::Hello {
                    attempt,
                    keyed,
                    cookie,
                    message,
                }) => {
                    let answered = if self.renew(age, caller) {
                        Ok(())
                    } else {
                        let admitted = match admit(from) {
                            Admission::Admit(route) => Ok(route),
                            Admission::Defer => Err(Clear::Wait),
                            Admission::Refuse(reason) => Err(Clear::Refuse(reason)),
                        };
                        admitted
                            .and_then(|route| {
                                self.screen(age, caller, keyed, cookie).map(|()| route)
                            })
                            .and_then(|route| {
                                self.answer(now, age, id, from, route, message)
                                    .map_err(Clear::Refuse)
                            })
                    };
                    match answered {
                        Ok(()) => {
                            let answer = &self.half_open[&caller];
                            let message = Message::new(answer.is_resumed, &answer.welcome);
                            Clear::Welcome { attempt, message }
                        }
                        Err(rebuff) => rebuff,
                    }
                }
                Some(Clear::ForeignHello) => Clear::Refuse(Reason::Version),
                _ => return Incoming::Nothing,
            }
        };
        match reply.encode(id, &mut self.reply) {
            len if len <= datagram.len() => Incoming::Reply(&self.reply[..len]),
            _ => Incoming::Nothing,
        }
    }

    /// Whether the caller has been answered before. One that still calls is kept for longer.
    fn renew(&mut self, age: Micros, caller: Caller) -> bool {
        let Some(entry) = self.half_open.get_mut(&caller) else {
            return false;
        };
        if age >= entry.since + SECOND_US {
            entry.since = age;
            self.arrivals.push_back((age, caller));
        }
        true
    }

    fn expire(&mut self, age: Micros) {
        while let Some(&(since, caller)) = self.arrivals.front() {
            let is_waiting = (self.half_open.get(&caller)).is_some_and(|it| it.since == since);
            let is_crowded = self.half_open.len() >= self.config.max_half_open;
            let lifetime = match is_waiting && !is_crowded {
                true => self.patience,
                false => VALIDATION_TIMEOUT_US,
            };
            if age < since + lifetime {
                break;
            }
            self.arrivals.pop_front();
            if is_waiting {
                self.half_open.remove(&caller);
            }
        }
    }

    fn cookie(&self, period: u64, (id, address): Caller) -> Cookie {
        let mut mac = hmac::Context::with_key(&self.cookie_key);
        mac.update(&period.to_be_bytes());
        mac.update(&id.0.to_be_bytes());
        match address {
            IpAddr::V4(address) => mac.update(&address.octets()),
            IpAddr::V6(address) => mac.update(&address.octets()),
        }
        let tag = mac.sign();
        std::array::from_fn(|i| tag.as_ref()[i])
    }

    /// The cheap checks. Half of each limit is kept for callers that echo a
    /// cookie, so that hellos from forged addresses cannot lock them out.
    fn screen(
        &mut self,
        age: Micros,
        caller: Caller,
        keyed: bool,
        cookie: Cookie,
    ) -> Result<(), Clear<'static>> {
        match (self.config.key.is_some(), keyed) {
            (true, false) => return Err(Clear::Refuse(Reason::KeyRequired)),
            (false, true) => return Err(Clear::Refuse(Reason::KeyMismatch)),
            _ => {}
        }
        if self.rate.0 != age / SECOND_US {
            self.rate = (age / SECOND_US, 0);
        }
        let (waiting, room) = (self.half_open.len(), self.config.max_half_open);
        let (done, allowed) = (self.rate.1, self.config.handshakes_per_second);
        if waiting >= 2 * room || done >= allowed {
            return Err(Clear::Refuse(Reason::Busy));
        }
        if waiting >= room || done >= allowed / 2 {
            let period = age / VALIDATION_TIMEOUT_US;
            // As integers, the comparison takes the same time wherever they differ.
            let matches = |period| {
                u128::from_ne_bytes(self.cookie(period, caller)) == u128::from_ne_bytes(cookie)
            };
            if !matches(period) && !matches(period.wrapping_sub(1)) {
                return Err(Clear::Retry(self.cookie(period, caller)));
            }
        }
        self.rate.1 += 1;
        Ok(())
    }

    fn answer(
        &mut self,
        now: Instant,
        age: Micros,
        id: ConnectionId,
        from: SocketAddr,
        route: Route,
        hello: Message,
    ) -> Result<(), Reason> {
        let (welcome, agreement, greeting) = handshake::answer(
            &self.config,
            now,
            id,
            Terms::new(&self.config, route),
            hello,
        )?;
        let is_resumed = agreement.is_resumed;
        let connection = Box::new(Connection::answer(
            self.config.clone(),
            now,
            id,
            from,
            route,
            agreement,
            greeting,
        ));
        self.half_open.insert(
            (id, from.ip()),
            HalfOpen {
                connection,
                welcome,
                is_resumed,
                since: age,
            },
        );
        self.arrivals.push_back((age, (id, from.ip())));
        Ok(())
    }
}
