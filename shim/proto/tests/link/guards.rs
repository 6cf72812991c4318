//! Who gets in, and what forged, replayed or altered datagrams achieve.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use aws_lc_rs::digest;
use uno_proto::{
    Config, Connection, Ecn, Error, Incoming, Listener, MAX_TRANSMIT_LEN, ReadState, Reason, Route,
};

const ROUTE: Route = Route {
    mtu: 1500,
    line_rate_mbps: 1000,
    is_rate_stated: true,
};
const SECRET: &[u8] = b"the program's own bytes";

fn address(host: u8) -> SocketAddr {
    ([10, 0, 0, host], 1000).into()
}

fn keyed(key: Option<u8>) -> Config {
    Config {
        key: key.map(|byte| [byte; 32]),
        ..Config::default()
    }
}

/// A listener at host 2, with datagrams carried by hand.
struct Desk {
    now: Instant,
    listener: Listener,
    admission: Result<Route, Reason>,
    accepted: Option<Box<Connection>>,
}

impl Desk {
    fn new(config: Config) -> Self {
        let now = Instant::now();
        Self {
            now,
            listener: Listener::new(Arc::new(config), now).unwrap(),
            admission: Ok(ROUTE),
            accepted: None,
        }
    }

    fn caller(&self, config: Config) -> Connection {
        Connection::connect(Arc::new(config), self.now, address(2), ROUTE, &[]).unwrap()
    }

    fn output(&self, connection: &mut Connection) -> Vec<Vec<u8>> {
        let mut buf = vec![0; MAX_TRANSMIT_LEN];
        std::iter::from_fn(|| {
            connection
                .poll_transmit(self.now, &mut buf, 1)
                .map(|transmit| buf[..transmit.len].to_vec())
        })
        .collect()
    }

    fn offer(&mut self, host: u8, datagram: &[u8]) -> Option<Vec<u8>> {
        match self.listener.handle_datagram(
            self.now,
            address(host),
            Ecn::Ect,
            &mut datagram.to_vec(),
            |_| self.admission,
        ) {
            Incoming::Nothing => None,
            Incoming::Reply(reply) => {
                assert!(
                    reply.len() <= datagram.len(),
                    "an unproven address got more than it sent"
                );
                Some(reply.to_vec())
            }
            Incoming::Connection(connection) => {
                self.accepted = Some(connection);
                None
            }
        }
    }

    fn give(&self, connection: &mut Connection, host: u8, datagram: &[u8]) {
        connection.handle_datagram(self.now, address(host), Ecn::Ect, &mut datagram.to_vec());
    }

    /// Carries the caller's first datagram and the answer, and returns the former.
    fn round_trip(&mut self, caller: &mut Connection) -> Vec<u8> {
        let datagram = self.output(caller).remove(0);
        if let Some(reply) = self.offer(1, &datagram) {
            self.give(caller, 2, &reply);
        }
        datagram
    }

    /// Both ends of a connection, and the hello and the proof that made it.
    fn establish(&mut self, config: Config) -> (Connection, Box<Connection>, [Vec<u8>; 2]) {
        let mut caller = self.caller(config);
        let transcript = [(); 2].map(|()| self.round_trip(&mut caller));
        (caller, self.accepted.take().unwrap(), transcript)
    }
}

/// Every truncation of a datagram, and every flip of one bit.
fn alterations(datagram: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let flips = (0..8 * datagram.len()).map(|bit| {
        let mut altered = datagram.to_vec();
        altered[bit / 8] ^= 1 << (bit % 8);
        altered
    });
    flips.chain((0..datagram.len()).map(|len| datagram[..len].to_vec()))
}

/// Gives a clear datagram the right check after a change.
fn recheck(datagram: &mut [u8]) {
    let (body, check) = datagram.split_at_mut(datagram.len() - 4);
    check.copy_from_slice(&digest::digest(&digest::SHA256, body).as_ref()[..4]);
}

#[test]
fn only_the_same_key_gets_in() {
    let cases = [
        (Some(1), Some(2), Reason::KeyMismatch),
        (None, Some(2), Reason::KeyRequired),
        (Some(1), None, Reason::KeyMismatch),
    ];
    for (callers, listeners, reason) in cases {
        let mut desk = Desk::new(keyed(listeners));
        let mut caller = desk.caller(keyed(callers));
        desk.round_trip(&mut caller);
        assert_eq!(
            (caller.error(), desk.listener.half_open()),
            (Some(Error::Refused(reason)), 0)
        );
    }
    assert!(
        Desk::new(keyed(Some(1)))
            .establish(keyed(Some(1)))
            .0
            .is_established()
    );
}

#[test]
fn a_caller_with_a_key_is_not_talked_down_to_none() {
    const KEYED_AT: usize = 12;
    let mut desk = Desk::new(keyed(None));
    let mut caller = desk.caller(keyed(Some(1)));
    // A welcome without the key, for a hello like the caller's in every other way.
    let mut hello = desk.output(&mut caller).remove(0);
    hello[KEYED_AT] = 0;
    hello[45..][..16].fill(9);
    hello[61..][..10].copy_from_slice(&[8, 2, 10, 5, 220, 0, 128, 0, 0, 0]);
    recheck(&mut hello);
    let welcome = desk.offer(1, &hello).unwrap();
    assert_eq!(desk.listener.half_open(), 1);
    desk.give(&mut caller, 2, &welcome);
    assert!(!caller.is_established());
}

#[test]
fn a_refusal_names_its_reason() {
    let mut desk = Desk {
        admission: Err(Reason::Forbidden),
        ..Desk::new(keyed(None))
    };
    let mut caller = desk.caller(keyed(None));
    desk.round_trip(&mut caller);
    assert_eq!(caller.error(), Some(Error::Refused(Reason::Forbidden)));
}

#[test]
fn another_version_is_refused_as_such() {
    const VERSION_AT: usize = 9;
    let mut desk = Desk::new(keyed(None));
    let mut caller = desk.caller(keyed(None));
    let mut hello = desk.output(&mut caller).remove(0);
    hello[VERSION_AT] += 1;
    recheck(&mut hello);
    let reply = desk.offer(1, &hello).unwrap();
    desk.give(&mut caller, 2, &reply);
    assert_eq!(caller.error(), Some(Error::Refused(Reason::Version)));
}

#[test]
fn nobody_is_accepted_without_proving_the_address() {
    let mut desk = Desk::new(keyed(None));
    let mut caller = desk.caller(keyed(None));
    desk.round_trip(&mut caller);
    let proof = desk.output(&mut caller).remove(0);
    alterations(&proof).for_each(|forged| _ = desk.offer(1, &forged));
    desk.offer(3, &proof);
    assert!(desk.accepted.is_none());
    desk.offer(1, &proof);
    assert!(desk.accepted.is_some());
}

#[test]
fn a_replayed_handshake_opens_no_second_connection() {
    let mut desk = Desk::new(keyed(Some(1)));
    let (_, _, transcript) = desk.establish(keyed(Some(1)));
    transcript
        .iter()
        .for_each(|datagram| _ = desk.offer(1, datagram));
    assert!(desk.accepted.is_none());
    desk.now += Duration::from_secs(11);
    desk.offer(1, &transcript[1]);
    assert_eq!(desk.listener.half_open(), 0);
}

#[test]
fn a_damaged_handshake_is_ignored_and_the_intact_one_still_works() {
    let mut desk = Desk::new(keyed(Some(1)));
    let mut caller = desk.caller(keyed(Some(1)));
    let hello = desk.output(&mut caller).remove(0);
    alterations(&hello).for_each(|damaged| assert_eq!(desk.offer(1, &damaged), None));
    let welcome = desk.offer(1, &hello).unwrap();
    alterations(&welcome).for_each(|damaged| desk.give(&mut caller, 2, &damaged));
    let mut forged = welcome.clone();
    forged[20] ^= 1;
    recheck(&mut forged);
    desk.give(&mut caller, 2, &forged);
    assert_eq!((caller.is_established(), caller.error()), (false, None));
    desk.give(&mut caller, 2, &welcome);
    assert!(caller.is_established());
}

#[test]
fn data_is_secret_and_counts_once_and_only_unaltered() {
    let mut desk = Desk::new(keyed(None));
    let (mut caller, mut accepted, _) = desk.establish(Config {
        parity_shards: 0,
        ..keyed(None)
    });
    caller.write(SECRET).unwrap();
    let data = desk.output(&mut caller).remove(0);
    assert!(!data.windows(8).any(|window| window == &SECRET[..8]));
    alterations(&data).for_each(|altered| desk.give(&mut accepted, 1, &altered));
    desk.give(&mut accepted, 3, &data);
    desk.give(&mut caller, 2, &data);
    assert_eq!(
        (accepted.read_state(), caller.read_state()),
        (ReadState::Blocked, ReadState::Blocked)
    );

    desk.give(&mut accepted, 1, &data);
    let before = accepted.stats();
    let elsewhere = SocketAddr::new(address(1).ip(), 6666);
    accepted.handle_datagram(desk.now, elsewhere, Ecn::Ce, &mut data.clone());
    let after = accepted.stats();
    assert_eq!(accepted.read_state(), ReadState::Data(SECRET.len()));
    assert_eq!(
        (after.datagrams_received, after.datagrams_rejected),
        (before.datagrams_received, before.datagrams_rejected + 1)
    );
    assert!(
        after
            .subflows
            .iter()
            .all(|subflow| subflow.remote_port != elsewhere.port())
    );
}

#[test]
fn hellos_that_are_never_proven_cannot_lock_a_real_caller_out() {
    let mut desk = Desk::new(Config {
        max_half_open: 4,
        ..keyed(None)
    });
    for host in 10..40 {
        let hello = desk.output(&mut desk.caller(keyed(None))).remove(0);
        desk.offer(host, &hello);
    }
    assert_eq!(desk.listener.half_open(), 4);
    let mut caller = desk.caller(keyed(None));
    (0..3).for_each(|_| _ = desk.round_trip(&mut caller));
    assert!(desk.accepted.is_some());
}

#[test]
fn callers_beyond_the_handshake_rate_are_refused_as_busy() {
    let mut desk = Desk::new(Config {
        handshakes_per_second: 6,
        ..keyed(None)
    });
    let call = |desk: &mut Desk| {
        let mut caller = desk.caller(keyed(None));
        while !caller.is_established() && caller.error().is_none() {
            desk.round_trip(&mut caller);
        }
        caller.error()
    };
    (0..6).for_each(|_| assert_eq!(call(&mut desk), None));
    assert_eq!(call(&mut desk), Some(Error::Refused(Reason::Busy)));
    desk.now += Duration::from_secs(1);
    assert_eq!(call(&mut desk), None);
}

#[test]
fn a_setting_out_of_range_is_named() {
    let error = Config {
        subflows: 33,
        ..keyed(None)
    }
    .validate()
    .unwrap_err();
    assert_eq!(
        error.to_string(),
        "subflows is 33, but must be from 1 to 32"
    );
}
