//! The record of fallbacks, and the peers that are remembered to need them.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use uno_control::{FallbackReason, FallbackStatus};

/// More than an operator will read; callers from many addresses cannot grow it.
const MAX_ENTRIES: usize = 1024;
/// Linux sends a host one ICMP error a second, after a burst of six.
const ICMP_MEMORY: Duration = Duration::from_secs(5);

/// A map that forgets its older half when it is full.
pub struct Recent<K, V> {
    new: HashMap<K, V>,
    old: HashMap<K, V>,
    half: usize,
}

impl<K: Eq + Hash, V> Recent<K, V> {
    /// It keeps at least the latest `half` entries, and at most twice that.
    pub fn new(half: usize) -> Self {
        let (new, old) = Default::default();
        Self { new, old, half }
    }

    pub fn insert(&mut self, key: K, value: V) {
        self.remove(&key);
        if self.new.len() >= self.half {
            self.old = std::mem::take(&mut self.new);
        }
        self.new.insert(key, value);
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.new.remove(key).or_else(|| self.old.remove(key))
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.new.get_mut(key).or_else(|| self.old.get_mut(key))
    }

    fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.old.iter().chain(&self.new)
    }
}

/// What is known of an address whose latest handshake failed.
struct Suspect {
    reason: FallbackReason,
    /// Plain TCP has connected after such a failure before.
    was_open: bool,
    plain_until: Option<Instant>,
}

pub struct Ledger {
    entries: Recent<(SocketAddr, FallbackReason, bool), (u64, Instant)>,
    suspects: Recent<SocketAddr, Suspect>,
    /// When a host last refused a handshake by ICMP, and the least time that it took to.
    refusers: Recent<IpAddr, (Instant, Duration)>,
    /// Connections and listeners left to plain TCP.
    pub fallbacks: u64,
}

impl Ledger {
    pub fn new() -> Self {
        Self {
            entries: Recent::new(MAX_ENTRIES / 2),
            suspects: Recent::new(MAX_ENTRIES),
            refusers: Recent::new(MAX_ENTRIES),
            fallbacks: 0,
        }
    }

    pub fn record(&mut self, address: SocketAddr, reason: FallbackReason, refused: bool) {
        let key = (address, reason, refused);
        let count = self.entries.remove(&key).map_or(0, |(count, _)| count);
        self.entries.insert(key, (count + 1, Instant::now()));
        self.fallbacks += u64::from(!refused);
    }

    pub fn on_handshake_failed(&mut self, remote: SocketAddr, reason: FallbackReason) {
        let was_open = self.suspects.remove(&remote).is_some_and(|s| s.was_open);
        let suspect = Suspect {
            reason,
            was_open,
            plain_until: None,
        };
        self.suspects.insert(remote, suspect);
    }

    pub fn on_handshake_succeeded(&mut self, remote: SocketAddr) {
        self.suspects.remove(&remote);
        self.refusers.remove(&remote.ip());
    }

    pub fn on_icmp_refusal(&mut self, host: IpAddr, now: Instant, took: Duration) {
        let least = self.refusal_time(host, now).unwrap_or(took).min(took);
        self.refusers.insert(host, (now, least));
    }

    /// How long `host` takes to refuse, if it has just done so and accepted nothing
    /// since. A silence much longer than that is its rate limit on ICMP errors.
    pub fn refusal_time(&mut self, host: IpAddr, now: Instant) -> Option<Duration> {
        let &mut (at, took) = self.refusers.get_mut(&host)?;
        (now < at + ICMP_MEMORY).then_some(took)
    }

    /// Plain TCP got an answer where UnoRC failed.
    ///
    /// A timeout is costly, and is remembered at once. A refusal costs one round trip,
    /// and is what a shimmed server gives just before it listens, so it is remembered
    /// only when TCP has found the port open twice.
    pub fn on_plain_answer(&mut self, remote: SocketAddr, open: bool, until: Option<Instant>) {
        let Some(suspect) = self.suspects.get_mut(&remote) else {
            return;
        };
        let is_lasting = match suspect.reason {
            FallbackReason::Timeout => true,
            FallbackReason::PeerBusy => false,
            _ => open && suspect.was_open,
        };
        suspect.was_open = open;
        if !open && suspect.reason != FallbackReason::Timeout {
            suspect.plain_until = None;
        } else if is_lasting && suspect.plain_until.is_none() {
            suspect.plain_until = until;
        }
    }

    /// The reason to skip the handshake with `remote`, if there is one.
    pub fn remembered(&mut self, remote: SocketAddr, now: Instant) -> Option<FallbackReason> {
        let suspect = self.suspects.get_mut(&remote)?;
        (suspect.plain_until? > now).then_some(suspect.reason)
    }

    pub fn status(&self) -> Vec<FallbackStatus> {
        let mut entries: Vec<_> = self.entries.iter().collect();
        entries.sort_by_key(|(_, (_, latest))| *latest);
        let status =
            |(&(address, reason, refused), &(count, latest)): (_, &(_, Instant))| FallbackStatus {
                address,
                reason,
                refused,
                count,
                age_ms: millis(latest.elapsed()),
            };
        entries.into_iter().map(status).collect()
    }
}

pub fn millis(span: Duration) -> u64 {
    span.as_millis().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const PEER: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::new(10, 2, 0, 1)), 80);
    const MEMORY: Duration = Duration::from_secs(60);

    /// Falls back once for each of `opens`, and says whether the peer is then remembered.
    fn is_remembered(reason: FallbackReason, opens: &[bool], later: Duration) -> bool {
        let (mut ledger, now) = (Ledger::new(), Instant::now());
        for &open in opens {
            ledger.on_handshake_failed(PEER, reason);
            ledger.on_plain_answer(PEER, open, Some(now + MEMORY));
        }
        ledger.remembered(PEER, now + later).is_some()
    }

    #[test]
    fn blocked_udp_is_remembered_at_once_and_for_a_while() {
        assert!(is_remembered(FallbackReason::Timeout, &[true], MEMORY / 2));
        assert!(!is_remembered(FallbackReason::Timeout, &[true], MEMORY));
    }

    #[test]
    fn a_server_that_was_just_starting_is_not_remembered() {
        let reason = FallbackReason::Unreachable;
        assert!(!is_remembered(
            reason,
            &[false, false, true],
            Duration::ZERO
        ));
        assert!(is_remembered(reason, &[true, true], Duration::ZERO));
    }

    #[test]
    fn a_busy_peer_is_tried_again() {
        assert!(!is_remembered(
            FallbackReason::PeerBusy,
            &[true; 3],
            Duration::ZERO
        ));
    }

    #[test]
    fn a_refusal_explains_silence_only_briefly_and_until_the_host_accepts() {
        let (mut ledger, now, rtt) = (Ledger::new(), Instant::now(), Duration::from_millis(20));
        ledger.on_icmp_refusal(PEER.ip(), now, rtt);
        ledger.on_icmp_refusal(PEER.ip(), now, 30 * rtt);
        assert_eq!(ledger.refusal_time(PEER.ip(), now), Some(rtt));
        assert_eq!(ledger.refusal_time(PEER.ip(), now + ICMP_MEMORY), None);
        ledger.on_handshake_succeeded((PEER.ip(), 443).into());
        assert_eq!(ledger.refusal_time(PEER.ip(), now), None);
    }

    #[test]
    fn the_record_is_bounded_and_keeps_the_latest() {
        let mut ledger = Ledger::new();
        for port in 1..=5000 {
            ledger.record((PEER.ip(), port).into(), FallbackReason::Timeout, false);
        }
        let entries = ledger.status();
        assert!(entries.len() <= MAX_ENTRIES);
        assert!(entries.iter().any(|entry| entry.address.port() == 5000));
        assert_eq!(ledger.fallbacks, 5000);
    }
}
