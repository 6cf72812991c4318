//! Round-trip times, and the timers that follow from them.

use crate::{Micros, config::MIN_MTU};

/// The base RTT is the least of this period and the last, so it follows a longer route.
const BASE_PERIOD_US: Micros = 10_000_000;
/// Hosts delay a datagram by about this much without any fault of the path.
pub(crate) const JITTER_US: Micros = 1000;
/// A late timer is remembered for one to two of these periods.
const NOISE_PERIOD_US: Micros = 500_000;
/// A datagram of half the least MTU takes long enough on a slow link to measure that link by.
const TIMED_SIZE: u16 = MIN_MTU / 2;
/// A datagram that is next in a link's queue is not late for this many packet times.
const PACKET_TIMES: u64 = 2;

#[derive(Clone, Copy)]
pub(crate) struct Rtt {
    smoothed: Micros,
    variation: Micros,
    /// The least samples of the last period and of this one, and when this one began.
    least: (Micros, Micros, Micros),
    /// The same for the worst lateness of this host's timers.
    lateness: (Micros, Micros, Micros),
    is_guess: bool,
    /// The least time that a large datagram has taken beyond the base RTT, in ns for each byte.
    byte_time_ns: Option<u64>,
    largest_packet: u16,
}

/// The round-trip times that one ACK measures.
#[derive(Clone, Copy)]
pub(crate) struct Samples {
    fastest: Micros,
    slowest: Micros,
    /// The fastest of the large datagrams, with its size.
    large: Option<(Micros, u16)>,
}

impl Samples {
    /// Adds the sample of a datagram of `size` bytes to the `earlier` ones.
    pub fn add(earlier: Option<Self>, rtt: Micros, size: u16) -> Self {
        let large = (size >= TIMED_SIZE).then_some((rtt, size));
        Self {
            fastest: earlier.map_or(rtt, |it| it.fastest.min(rtt)),
            slowest: earlier.map_or(rtt, |it| it.slowest.max(rtt)),
            large: large
                .into_iter()
                .chain(earlier.and_then(|it| it.large))
                .min(),
        }
    }
}

impl Rtt {
    /// Starts from the handshake's time, which includes the key exchange and perhaps a retry.
    pub fn new(guess: Micros) -> Self {
        Self {
            smoothed: guess,
            variation: guess / 4,
            least: (guess, guess, 0),
            lateness: (0, 0, 0),
            is_guess: true,
            byte_time_ns: None,
            largest_packet: MIN_MTU,
        }
    }

    pub fn update(&mut self, now: Micros, samples: Samples) {
        let Samples {
            fastest,
            slowest,
            large,
        } = samples;
        if self.is_guess {
            *self = Self {
                is_guess: false,
                ..Self::new(slowest)
            };
        }
        let (last, this, since) = self.least;
        self.least = if now >= since + BASE_PERIOD_US {
            (this, fastest, now)
        } else {
            (last, this.min(fastest), since)
        };
        if let Some((rtt, size)) = large {
            let time_ns = rtt.saturating_sub(self.base()) * 1000 / u64::from(size);
            self.byte_time_ns = Some(self.byte_time_ns.map_or(time_ns, |ns| ns.min(time_ns)));
        }
        // The gains of RFC 6298.
        self.variation = (3 * self.variation + self.smoothed.abs_diff(slowest)) / 4;
        self.smoothed = (7 * self.smoothed + slowest) / 8;
    }

    pub fn set_largest_packet(&mut self, size: u16) {
        self.largest_packet = size;
    }

    /// Whether a large datagram has been timed.
    pub fn knows_packet_time(&self) -> bool {
        self.byte_time_ns.is_some()
    }

    /// The least that the timers allow for: the hosts' jitter, or a slow link's time for full packets.
    fn granularity(&self) -> Micros {
        let packet_time = self.byte_time_ns.unwrap_or(0) * u64::from(self.largest_packet) / 1000;
        JITTER_US.max(PACKET_TIMES * packet_time)
    }

    /// A timer has been served this late.
    pub fn on_timer(&mut self, now: Micros, lateness: Micros) {
        let (last, this, since) = self.lateness;
        self.lateness = match (now - since) / NOISE_PERIOD_US {
            0 => (last, this.max(lateness), since),
            1 => (this, lateness, now),
            _ => (0, lateness, now),
        };
    }

    /// The delay that the two hosts may add. A busy host sends datagrams as late as it serves timers,
    /// so this is the worst lateness of this host's timers, doubled to allow for the peer.
    pub fn host_noise(&self) -> Micros {
        2 * self.lateness.0.max(self.lateness.1)
    }

    /// Whether it has had no sample but the handshake's.
    pub fn is_guess(&self) -> bool {
        self.is_guess
    }

    pub fn smoothed(&self) -> Micros {
        self.smoothed
    }

    pub fn base(&self) -> Micros {
        self.least.0.min(self.least.1).max(1)
    }

    /// The paper's block timer: how much later than its neighbours a shard may come. It follows the
    /// smoothed RTT, because a queue or a slow link spreads the shards out as it delays them.
    pub fn block_timer(&self) -> Micros {
        // An overloaded host reads its sockets out of order, and must not add ACKs and probes to its load.
        (self.smoothed / 3)
            .max(self.granularity())
            .max(self.host_noise().min(self.smoothed))
    }

    /// The least extra delay that counts as a slower path or a queue: a quarter of the one-way delay.
    pub fn margin(&self) -> Micros {
        (self.smoothed / 8)
            .max(self.granularity())
            .max(self.host_noise())
    }

    /// The block timer for a subflow whose own delay is known, which can be shorter.
    pub fn known_path_timer(&self) -> Micros {
        self.margin().min(self.block_timer())
    }

    /// The receiver sends another ACK after this much silence. Whatever that ACK still shows as
    /// missing is overdue by more than the block timer, so the sender can declare it lost.
    pub fn follow_up(&self) -> Micros {
        self.block_timer() * 3 / 2
    }

    /// The delayed-ACK timer. Its floor lets one ACK cover several requests on a very short path.
    pub fn ack_delay(&self) -> Micros {
        (self.base() / 32).clamp(250, 1000)
    }

    /// The sender's timeout, which leaves time for the follow-up ACK.
    pub fn timeout(&self) -> Micros {
        self.smoothed + self.follow_up() + (4 * self.variation).max(2 * JITTER_US)
    }
}
