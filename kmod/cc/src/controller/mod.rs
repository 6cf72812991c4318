// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! UnoCC: one window for flows inside and between datacenters.
//!
//! [`path`] measures, [`signal`] turns the measurements into one congestion level, [`law`] is
//! Algorithm 1 of the paper, [`search`] is the rule for growing faster than the law, and [`mode`]
//! says which of them moves the window.
//!
//! An ACK is only counted. The window moves once per *epoch*, which is one intra-DC RTT for every
//! flow. Quick Adapt and the search's step are decided once per *round*, the flow's own RTT.
//! The pacing rate, window / RTT, governs the flow, so a window may be a fraction of a packet.

mod law;
mod mode;
mod output;
mod path;
mod rule;
mod search;
mod signal;
#[cfg(test)]
mod tests;

use super::config::Config;
use super::diag::Limit;
use super::num::{n, Num, MILLION, ONE, ZERO};
use law::Law;
use mode::Mode;
use path::{Path, APP_LIMITED, FULL, LIMIT_KNOWN};
use rule::rule;
use search::Search;
use signal::Signal;

/// The information in one ACK, or in one detection of loss.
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
    /// The window to return to if the last cut proves needless.
    prior_window_bytes: u32,
    path: Path,
    signal: Signal,
    search: Search,
    quick_adapts: u16,
    /// The part of its connection's share that this subflow leaves to the others, in 256ths.
    ceded: u8,
    /// A [`Mode`].
    mode: u8,
}

/// However small the window, a packet goes this often, so that the second of a
/// pair arrives long before the 40 ms delayed-ACK timer.
const MAX_PACKET_GAP_US: Num = Num(10_000);

impl Controller {
    /// Takes in an ACK.
    #[inline]
    pub fn on_ack(&mut self, config: &Config, ack: &Ack) {
        if !self.path.is_known() {
            let Some(rtt_us) = ack.rtt_us else { return };
            let peer_window = (ack.limit == Limit::ReceiveWindow).then_some(n(ack.in_flight_bytes));
            self.start(config, ack.now_us, rtt_us, peer_window);
            if ack.acked_bytes == 0 {
                return;
            }
        }
        let (period_us, flight) = (config.params.intra_rtt_us, self.flight_window());
        let ends_epoch = self.path.ends_epoch(ack, period_us, config.mss, flight);
        self.path.on_ack(ack, self.window());
        if ack.lost_bytes != 0 {
            self.on_loss(config, ack);
        }
        if ends_epoch {
            self.end_epoch(config, ack);
        }
    }

    /// The fast path for an ACK that is only counted, and changes neither window nor rate.
    /// Returns `false`, and changes nothing, if the ACK must go to [`Controller::on_ack`].
    #[inline]
    pub fn on_routine_ack(&mut self, ack: &Ack, intra_rtt_us: u32, mss: u32) -> bool {
        let (path, flight) = (&self.path, self.flight_window());
        let is_routine = (path.is_known() && ack.lost_bytes == 0)
            && path.is_app_limited() == (ack.limit == Limit::Application)
            && !path.ends_epoch(ack, intra_rtt_us, mss, flight);
        if is_routine {
            self.path.on_ack(ack, self.window());
        }
        is_routine
    }

    /// Starts afresh at a `rate` in bytes per second that the path is known to carry.
    pub fn start_at(&mut self, config: &Config, now_us: u32, rtt_us: u32, rate: u64) {
        self.start(config, now_us, rtt_us, None);
        self.resume_at(config, n(rate) * self.path.rtt_us() / MILLION);
        self.path.flags.set(LIMIT_KNOWN, true);
    }

    /// Starts afresh at a `rate` that the path is likely to carry, and doubles it in each round.
    pub fn search_from(&mut self, config: &Config, now_us: u32, rtt_us: u32, rate: u64) {
        self.start(config, now_us, rtt_us, None);
        let flight = (n(rate) * self.path.rtt_us() / MILLION).max(config.mss() * 4);
        self.start_search(config, flight * self.burst_gain() * ONE);
    }

    /// Makes this flow a subflow that takes `share` 65,536ths of one flow's rate at a shared port.
    pub fn set_share(&mut self, share: u32) {
        self.ceded = u8::try_from(((ONE - n(share)) / 256).0).unwrap_or(u8::MAX);
    }

    fn start(&mut self, config: &Config, now_us: u32, rtt_us: u32, peer_window: Option<Num>) {
        let ceded = core::mem::take(self).ceded;
        (self.path, self.ceded) = (Path::new(now_us, rtt_us), ceded);
        self.start_search(config, self.first_window(config, peer_window) * ONE);
        // Only a first flight that the peer has room for can be a whole message.
        let is_whole = self.window() == self.first_window(config, None);
        self.path.flags.set(APP_LIMITED, is_whole);
    }

    #[inline(never)]
    fn end_epoch(&mut self, config: &Config, ack: &Ack) {
        let (rtt_us, is_draining) = (self.path.rtt_us(), self.mode() == Mode::Draining);
        let epoch = self.path.end_epoch(config, ack, self.window(), is_draining);
        if self.path.base_us() < rtt_us / 2 && self.path.rtt_us() < rtt_us / 4 {
            // The route has become much shorter. Keep the rate, and not the window.
            self.window = (self.window() * self.path.rtt_us().over(rtt_us)).0;
        }
        let flow = *self;
        self.signal.end_epoch(config, &flow, &epoch);
        let law = Law::new(config, self, self.signal.level(config, &self.path));
        self.move_window(config, &law, &epoch, ack);
        if self.path.is_round_over(config, ack, self.round_us(config)) {
            self.end_round(config, &law, ack);
        }
    }

    fn share(&self) -> Num {
        ONE - n(self.ceded) * 256
    }

    /// The window in whole bytes.
    fn window(&self) -> Num {
        n(self.window) / ONE
    }

    /// Sets the window, in units of [`ONE`], within its bounds.
    fn set_window(&mut self, config: &Config, window: Num) {
        let rtt_us = self.path.rtt_us();
        let least = config.mss() * rtt_us.over(MAX_PACKET_GAP_US).min(ONE);
        let most = config.max_window(rtt_us) * ONE * self.burst_gain();
        self.window = window.within(least.max(ONE), most).0;
    }
}
