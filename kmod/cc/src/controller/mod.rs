// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! UnoCC: one window for flows inside and between datacenters.
//!
//! ```text
//!            fair window reached, or a standing queue
//!  start -> Ramp ----------------------------------> Steady <----> Probe
//!            ^ |                                      ^  |   the base RTT is stale
//!    timeout | |      loss, or Quick Adapt            |  |
//!            | +--------------> Pause <---------------|--+
//!           any                   +---- one RTT ------+
//! ```
//!
//! Work happens on three clocks. Every *ACK* adds to the window, at a rate
//! worked out beforehand. Every *epoch*, one intra-DC RTT for all flows, updates
//! the marked fraction and takes the decrease. Every *round*, one of the flow's
//! own RTTs, runs Quick Adapt and the changes of phase.
//!
//! The pacing rate, window / RTT, is what really governs the flow, so a window
//! may be a fraction of a packet.

mod epoch;
mod events;
mod increase;
mod output;
mod ramp;
mod rounds;
#[cfg(test)]
mod tests;

use super::config::Config;
use super::diag::{Limit, Phase};
use super::flags::Flags;
use super::law::Law;
use super::loss::{Excess, Loss};
use super::marks::{Epoch, Marks};
use super::num::{n, Num, ONE, ZERO};
use super::round::Round;
use super::rtt::{Rtt, MAX_RTT_US};

/// What one ACK, or one discovery of loss, tells.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ack {
    /// A clock that may wrap around.
    pub now_us: u32,
    /// Bytes newly acknowledged, marked or not.
    pub acked_bytes: u32,
    /// Those of them that were marked CE.
    pub marked_bytes: u32,
    /// Bytes newly found lost. The controller judges whether that is congestion.
    pub lost_bytes: u32,
    /// An RTT sample. Pass the handshake's, with no bytes, to size the first window.
    pub rtt_us: Option<u32>,
    /// Bytes in flight before this ACK. With the handshake, the peer's receive window
    /// if the `limit` is [`Limit::ReceiveWindow`].
    pub in_flight_bytes: u64,
    /// What keeps the sender from sending more. [`Limit::Network`] means that
    /// it has data that the peer has room for.
    pub limit: Limit,
}

/// One flow's congestion controller.
///
/// All zeroes is a new flow. Every other bit pattern is safe too, since the
/// kernel may show it memory that another algorithm has used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub struct Controller {
    /// Bytes, in units of [`ONE`].
    window: u64,
    /// What an unmarked byte adds to the window, in units of [`GROWTH_ONE`].
    growth: u32,
    /// The window grows only below this: twice the flight that the network has
    /// lately been asked to carry.
    ceiling_bytes: u32,
    rtt: Rtt,
    epoch: Epoch,
    round: Round,
    loss: Loss,
    marks: Marks,
    /// The marks that the average expected of unmarked epochs, to be answered at the next
    /// marked one.
    owed: u16,
    /// How much of the RTT has lately been queue, from none to half, as a fraction of [`ONE`].
    queued: u16,
    excess: Excess,
    quick_adapts: u16,
    /// A [`Phase`].
    phase: u8,
    /// Rounds spent far below the fair window, or in [`Phase::Probe`] those left.
    rounds: u8,
    /// Rounds lately spent under marks, or in [`Phase::Probe`] the 256ths
    /// of the window that may be used.
    level: u8,
    flags: Flags,
}

/// The path drops without marking, so the flow grows as CUBIC does.
const DROPS: u8 = 1 << 0;
/// The last round met a standing queue.
const STANDING: u8 = 1 << 1;
/// This round has lost packets to congestion.
const LOST: u8 = 1 << 2;
/// Nothing has happened since the last cut that speaks against undoing it.
const UNDOABLE: u8 = 1 << 3;
/// At the last ACK the application had nothing more to send.
const DRAINED: u8 = 1 << 4;

/// The probe is for a queue so long that the cut stays if it drains it.
const BLOATED: u8 = 1 << 5;
/// The window has been near the fair one since the flow last started.
const WAS_FAIR: u8 = 1 << 6;

/// After this many marked rounds a flow takes its share for real. Before,
/// the marks may have come from another flow's overshoot.
const SETTLED_ROUNDS: u8 = 8;
/// An average below this is only the tail of past marks.
const FAINT_MARKING: Num = Num(ONE.0 / 32);

/// A byte of window per byte acknowledged. CUBIC's plateau needs 10^-6 of that.
const GROWTH_ONE: Num = Num(1 << 28);

/// RFC 6928's initial window, which is the least that a flow starts with.
const INITIAL_PACKETS: u64 = 10;
/// A flow starts with this part of the line's BDP. A whole one overflows shallow ports.
const INITIAL_BDP_PART: u64 = 10;
/// But no more than this, as the line rate says little about a very long path.
const INITIAL_MAX_BYTES: Num = Num(4 << 20);

/// An epoch outlasts its period until it holds this part of the window, within these bounds
/// in packets. With fewer, its least RTT is often that of an ACK which a change in marking
/// flushed out, which biases the law; and a long flow would end one at almost every ACK.
const EPOCH_WINDOW_PART: u64 = 16;
const EPOCH_PACKETS: (u64, u64) = (4, 16);

/// However small the window, a packet goes this often, so that the second of a
/// pair arrives long before the 40 ms delayed-ACK timer.
const MAX_PACKET_GAP_US: u64 = 10_000;

impl Controller {
    /// Takes in an ACK.
    #[inline]
    pub fn on_ack(&mut self, config: &Config, ack: &Ack) {
        if !self.rtt.is_known() {
            let Some(sample_us) = ack.rtt_us else { return };
            self.start(config, ack, sample_us.clamp(1, MAX_RTT_US));
        }
        self.observe(ack);
        if ack.lost_bytes != 0 {
            self.on_loss(config, ack);
        }
        if ack.acked_bytes == 0 {
            return;
        }
        self.flags.set(DRAINED, ack.limit == Limit::Application);
        let ends_epoch = self.ends_epoch(ack, config.params.intra_rtt_us, config.mss);
        self.count(ack);
        if ends_epoch {
            self.end_epoch(config, ack);
        }
    }

    /// A short cut for the many ACKs that only add a little to the window. It
    /// needs two values of the [`Config`], and the window and rate need not be read again.
    ///
    /// Returns `false`, and changes nothing, if this one must go to [`Controller::on_ack`].
    #[inline]
    pub fn on_routine_ack(&mut self, ack: &Ack, intra_rtt_us: u32, mss: u32) -> bool {
        let is_routine = self.rtt.is_known()
            && ack.lost_bytes == 0
            && (self.growth == 0 || self.phase != Phase::Ramp as u8)
            && self.flags.has(DRAINED) == (ack.limit == Limit::Application)
            && !self.ends_epoch(ack, intra_rtt_us, mss);
        if is_routine {
            self.observe(ack);
            self.count(ack);
        }
        is_routine
    }

    #[inline]
    fn observe(&mut self, ack: &Ack) {
        if let Some(sample_us) = ack.rtt_us {
            self.rtt.on_sample(sample_us.clamp(1, MAX_RTT_US));
        }
        if ack.limit == Limit::Network {
            self.ceiling_bytes = self.ceiling_bytes.max((n(ack.in_flight_bytes) * 2).u32());
        }
    }

    /// Adds to the epoch, and takes the additive increase.
    #[inline]
    fn count(&mut self, ack: &Ack) {
        let marked_bytes = ack.marked_bytes.min(ack.acked_bytes);
        self.epoch.acked_bytes = self.epoch.acked_bytes.saturating_add(ack.acked_bytes);
        self.epoch.marked_bytes = self.epoch.marked_bytes.saturating_add(marked_bytes);
        self.grow((n(ack.acked_bytes) - n(marked_bytes)) * n(self.growth) / (GROWTH_ONE / ONE));
    }

    #[inline]
    fn ends_epoch(&self, ack: &Ack, intra_rtt_us: u32, mss: u32) -> bool {
        let (fewest, most) = EPOCH_PACKETS;
        ack.now_us.wrapping_sub(self.epoch.start_us) >= intra_rtt_us
            && n(self.epoch.acked_bytes) + n(ack.acked_bytes)
                >= (self.window() / EPOCH_WINDOW_PART).within(n(mss) * fewest, n(mss) * most)
    }

    fn start(&mut self, config: &Config, ack: &Ack, rtt_us: u32) {
        let now_us = ack.now_us;
        *self = Self::default();
        self.rtt.start(rtt_us);
        self.epoch.start_us = now_us;
        self.round = Round::new(now_us, n(rtt_us), ZERO);
        let initial = self.initial_window(config);
        self.window = (initial * ONE).0;
        self.fit_receive_window(ack);
        // Only a first flight that the peer has room for can be a whole message.
        self.flags.set(DRAINED, self.window() == initial);
        self.set_window(config, n(self.window));
        self.growth = GROWTH_ONE.u32();
    }

    fn initial_window(&self, config: &Config) -> Num {
        let part = config.bdp(self.rtt.base_us()) / INITIAL_BDP_PART;
        part.min(INITIAL_MAX_BYTES)
            .max(config.mss() * INITIAL_PACKETS)
    }

    #[inline(always)]
    fn law(&self, config: &Config) -> Law {
        Law::new(
            config,
            &self.rtt,
            &self.marks,
            self.window(),
            n(self.queued),
        )
    }

    /// The window in whole bytes.
    fn window(&self) -> Num {
        n(self.window) / ONE
    }

    /// Sets the window, in units of [`ONE`], within its bounds, and tells if it is at the upper.
    fn set_window(&mut self, config: &Config, window: Num) -> bool {
        let rtt_us = self.rtt.current_us();
        let least = config.mss() * rtt_us.over(Num(MAX_PACKET_GAP_US)).min(ONE);
        let most = config.max_window(rtt_us) * ONE;
        self.window = window.within(least.max(ONE), most).0;
        self.window == most.0
    }

    fn can_grow(&self) -> bool {
        self.window() < n(self.ceiling_bytes)
    }

    /// Adds to the window, in units of [`ONE`], unless the sender leaves it unused.
    fn grow(&mut self, amount: Num) {
        let room = n(self.ceiling_bytes) * ONE - n(self.window);
        self.window = (n(self.window) + amount.min(room)).0;
    }

    fn phase(&self) -> Phase {
        Phase::from_code(self.phase).unwrap_or_default()
    }

    fn enter(&mut self, phase: Phase) {
        if self.phase() == Phase::Probe {
            self.level = 0;
        }
        self.phase = phase as u8;
        self.rounds = 0;
        self.growth = 0;
        self.owed = 0;
        self.marks.settle();
    }
}
