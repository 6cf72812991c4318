//! What is known about the path to a peer, shared by all connections to it.
//!
//! A connection that starts to send takes its rate, MTU and loss rate from here instead of
//! finding them again. [`super::warm`] has the rules for that.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use super::rtt::JITTER_US;
use crate::{Micros, micros};

/// Measurements older than this are not used.
const LIFETIME: Duration = Duration::from_secs(60);
/// The table is swept for peers without connections when it has this many entries, or twice as
/// many as the last sweep left.
const LEAST_SWEPT_LEN: usize = 1024;

/// The paths that a relay's connections have measured, by the peer's address.
#[derive(Debug, Default)]
pub struct PathCache {
    table: Mutex<Table>,
    /// The connections that have data for any peer.
    all_senders: Arc<AtomicU32>,
}

#[derive(Debug, Default)]
struct Table {
    peers: HashMap<IpAddr, Arc<Shared>>,
    len_after_sweep: usize,
}

#[derive(Debug, Default)]
struct Shared {
    senders: AtomicU32,
    bulk_senders: AtomicU32,
    latest: Mutex<Option<(Instant, Measurement)>>,
}

/// What one connection has found out about the path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Measurement {
    /// The rate of that connection alone.
    pub bytes_per_second: u64,
    /// The connections that were sending to the peer, with that one.
    pub senders: u64,
    /// Its controller had not found the path's limit yet.
    pub is_searching: bool,
    pub base_rtt: Micros,
    pub mtu: u16,
    pub loss_rate: f64,
}

/// No code that holds these locks can leave their data half changed.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl PathCache {
    /// The entry for a connection that was made at `origin`.
    pub(crate) fn peer(&self, address: IpAddr, origin: Instant) -> Peer {
        let mut table = lock(&self.table);
        if table.peers.len() >= LEAST_SWEPT_LEN.max(2 * table.len_after_sweep) {
            let is_fresh = |shared: &Shared| {
                lock(&shared.latest).is_some_and(|(at, _)| origin < at + LIFETIME)
            };
            (table.peers).retain(|_, shared| Arc::strong_count(shared) > 1 || is_fresh(shared));
            table.len_after_sweep = table.peers.len();
        }
        Peer {
            shared: Arc::clone(table.peers.entry(address.to_canonical()).or_default()),
            all_senders: Arc::clone(&self.all_senders),
            origin,
            is_sending: false,
            is_bulk: false,
        }
    }
}

/// One connection's view of its peer's entry. Times are on that connection's clock.
pub(crate) struct Peer {
    shared: Arc<Shared>,
    all_senders: Arc<AtomicU32>,
    origin: Instant,
    is_sending: bool,
    is_bulk: bool,
}

/// Sets a flag, and keeps each of `counts` equal to the number of such flags that are set.
fn set_counted(flag: &mut bool, value: bool, counts: &[&AtomicU32]) {
    if std::mem::replace(flag, value) == value {
        return;
    }
    for count in counts {
        if value {
            count.fetch_add(1, Relaxed);
        } else {
            count.fetch_sub(1, Relaxed);
        }
    }
}

impl Peer {
    pub fn set_sending(&mut self, is_sending: bool) {
        let counts = [&self.shared.senders, &*self.all_senders];
        set_counted(&mut self.is_sending, is_sending, &counts);
        self.set_bulk(self.is_bulk && is_sending);
    }

    /// Notes whether this connection is in the middle of a long transfer.
    pub fn set_bulk(&mut self, is_bulk: bool) {
        set_counted(&mut self.is_bulk, is_bulk, &[&self.shared.bulk_senders]);
    }

    /// The connections that are in the middle of a long transfer to the peer.
    pub fn bulk_senders(&self) -> u64 {
        self.shared.bulk_senders.load(Relaxed).into()
    }

    /// The connections that have data for the peer, counting this one in any case.
    pub fn senders(&self) -> u64 {
        u64::from(self.shared.senders.load(Relaxed)) + u64::from(!self.is_sending)
    }

    /// The connections of this relay that have data for any peer.
    pub fn all_senders(&self) -> u64 {
        self.all_senders.load(Relaxed).into()
    }

    pub fn publish(&self, now: Micros, measurement: Measurement) {
        *lock(&self.shared.latest) = Some((self.origin + Duration::from_micros(now), measurement));
    }

    /// The latest measurement and its age. One whose RTT differs from `base_rtt` by more than a
    /// factor of two was made on another route, and does not count.
    pub fn recall(&self, now: Micros, base_rtt: Micros) -> Option<(Micros, Measurement)> {
        let (at, known) = (*lock(&self.shared.latest))?;
        let age = (self.origin + Duration::from_micros(now)).saturating_duration_since(at);
        let is_same_route =
            base_rtt.abs_diff(known.base_rtt) <= base_rtt.min(known.base_rtt) + JITTER_US;
        (age < LIFETIME && is_same_route).then_some((micros(age), known))
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.set_sending(false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RTT: Micros = 20_000;
    const MEASUREMENT: Measurement = Measurement {
        bytes_per_second: 8000,
        senders: 1,
        is_searching: false,
        base_rtt: RTT,
        mtu: 9000,
        loss_rate: 0.01,
    };

    fn address(number: u32) -> IpAddr {
        IpAddr::V4(number.into())
    }

    #[test]
    fn a_measurement_holds_for_a_minute_and_only_for_its_peer_and_route() {
        let (cache, origin) = (PathCache::default(), Instant::now());
        cache.peer(address(1), origin).publish(0, MEASUREMENT);
        let peer = cache.peer(address(1), origin);
        assert_eq!(
            peer.recall(59_000_000, RTT),
            Some((59_000_000, MEASUREMENT))
        );
        assert_eq!(peer.recall(60_000_000, RTT), None);
        assert_eq!(peer.recall(0, 3 * RTT), None);
        assert_eq!(cache.peer(address(2), origin).recall(0, RTT), None);
    }

    #[test]
    fn a_connection_stops_counting_as_a_sender_when_it_is_dropped() {
        let (cache, origin) = (PathCache::default(), Instant::now());
        let [mut first, second] = [(); 2].map(|()| cache.peer(address(1), origin));
        first.set_sending(true);
        assert_eq!((first.senders(), second.senders()), (1, 2));
        drop(first);
        assert_eq!(second.senders(), 1);
    }

    #[test]
    fn peers_of_the_past_do_not_pile_up() {
        let (cache, origin) = (PathCache::default(), Instant::now());
        for number in 0..10_000 {
            let now = origin + Duration::from_secs(number.into());
            cache.peer(address(number), now).publish(0, MEASUREMENT);
        }
        assert!(lock(&cache.table).peers.len() <= LEAST_SWEPT_LEN);
    }
}
