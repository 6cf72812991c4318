//! Path MTU discovery by padded pings, in the manner of RFC 8899.

use super::flight::Sent;
use crate::{Micros, config::MIN_MTU};

/// Copies of a probe, on different subflows, so that chance loss seldom misleads.
const COPIES: u8 = 2;
/// The search ends this close to the answer.
const PRECISION: u16 = 8;
/// Sizes that are tried before halving the range: Ethernet's, and the paper's.
const COMMON: [u16; 2] = [1500, 4096];
/// How soon a size that failed is tried again.
const RETRY_US: Micros = 60_000_000;
/// Large datagrams lost in a row, over three timeouts, that mean the MTU has shrunk.
const BLACK_HOLE_LOSSES: u32 = 6;
/// The least path MTU that Linux accepts from ICMP. An ACK for 32 subflows still fits.
const LEAST_REPORTED_MTU: u16 = 552;

struct Probe {
    size: u16,
    unsent: u8,
    lost: u8,
}

pub(crate) struct Mtu {
    pub current: u16,
    /// What both ends' routes allow.
    ceiling: u16,
    /// The upper end of the search: the largest size not known to fail, and when that was learnt.
    upper: (u16, Micros),
    probe: Option<Probe>,
}

impl Mtu {
    pub fn new(ceiling: u16) -> Self {
        Self {
            current: MIN_MTU,
            ceiling,
            upper: (ceiling, 0),
            probe: None,
        }
    }

    /// The largest packet that may be under way.
    pub fn largest_in_use(&self) -> u16 {
        (self.probe.as_ref()).map_or(self.current, |probe| probe.size)
    }

    /// The size of a probe to send now.
    pub fn poll_probe(&mut self, now: Micros) -> Option<u16> {
        if self.probe.is_none() {
            if now >= self.upper.1 + RETRY_US {
                self.upper = (self.ceiling, now);
            }
            let (low, high) = (self.current, self.upper.0);
            let size = match COMMON.into_iter().find(|&size| low < size && size <= high) {
                _ if high == self.ceiling && low < high => high,
                Some(common) => common,
                None if high >= low + PRECISION => low.midpoint(high),
                None => return None,
            };
            self.probe = Some(Probe {
                size,
                unsent: COPIES,
                lost: 0,
            });
        }
        let probe = self.probe.as_mut()?;
        probe.unsent = probe.unsent.checked_sub(1)?;
        Some(probe.size)
    }

    /// Takes the host's path MTU. Only a smaller one counts, as probes find a larger one.
    pub fn on_reported(&mut self, now: Micros, size: u16) {
        let size = size.max(LEAST_REPORTED_MTU);
        if size < self.current {
            (self.current, self.upper, self.probe) = (size, (size, now), None);
        }
    }

    /// Returns whether the test of this size is over.
    pub fn on_probe(&mut self, now: Micros, size: u16, arrived: bool) -> bool {
        let Some(probe) = self.probe.as_mut().filter(|probe| probe.size == size) else {
            return false;
        };
        probe.lost += u8::from(!arrived);
        if arrived {
            (self.current, self.probe) = (size, None);
        } else if probe.lost == COPIES {
            (self.upper, self.probe) = ((size - 1, now), None);
        }
        self.probe.is_none()
    }

    /// The connection that sent the probe will not learn its fate.
    pub fn abandon_probe(&mut self) {
        self.probe = None;
    }

    pub fn on_black_hole(&mut self) {
        *self = Self::new(self.ceiling);
    }
}

/// Watches one connection for a path that passes small datagrams and no longer the large ones.
#[derive(Default)]
pub(crate) struct BlackHole {
    mtu: u16,
    /// Large datagrams lost since one last arrived, and when the first was sent.
    losses: (u32, Micros),
}

impl BlackHole {
    /// Takes in a shard's fate. Returns whether the path has stopped carrying `mtu`.
    pub fn on_shard(&mut self, mtu: u16, sent: &Sent, arrived: bool, timeout: Micros) -> bool {
        // Shards of up to this size differ from the largest only by their headers.
        let is_large = sent.size > MIN_MTU && (!arrived || sent.size + 2 * PRECISION >= mtu);
        if std::mem::replace(&mut self.mtu, mtu) != mtu {
            self.losses = (0, 0);
        }
        if !is_large || sent.size > mtu {
            return false;
        }
        self.losses = match self.losses {
            _ if arrived => (0, 0),
            (0, _) => (1, sent.time),
            (count, first) => (count + 1, first),
        };
        self.losses.0 >= BLACK_HOLE_LOSSES && sent.time >= self.losses.1 + 3 * timeout
    }
}
