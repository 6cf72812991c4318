//! The congestion controls that a sender can run.

mod bbr;
mod cubic;
mod uno;

use crate::cc::diag::Limit;
use crate::setup::{Algorithm, Network};
use std::cell::Cell;
use std::rc::Rc;

/// What a host's connections share: when one of them last overran the path.
#[derive(Clone, Default)]
pub struct Host(Rc<Cell<Option<u64>>>);

/// What an ACK or a timer has shown. Amounts are in packets.
#[derive(Clone, Copy, Default)]
pub struct Feedback {
    pub now: u64,
    pub acked: u64,
    pub marked: u64,
    pub lost: u64,
    /// When the last of the lost packets was sent.
    pub lost_sent: u64,
    pub rtt: Option<u64>,
    /// Before this feedback.
    pub in_flight: u64,
    pub limit: Limit,
    /// The first loss since the packets that were in flight at the last one.
    pub starts_recovery: bool,
    pub is_recovering: bool,
    /// A packet has been acknowledged that was sent after the last round ended.
    pub ends_round: bool,
    /// The delivery rate in packets per second, and whether the application limited it.
    pub rate: Option<(f64, bool)>,
}

pub trait Control: std::fmt::Debug {
    fn on_feedback(&mut self, feedback: &Feedback);
    fn on_timeout(&mut self, now: u64);
    fn on_undo(&mut self);
    fn on_idle_restart(&mut self, now: u64, idle: u64);
    /// The window in packets, and the pacing rate in packets per second.
    fn allowance(&self) -> (f64, f64);
    /// The time whose packets an offloaded burst holds, in seconds.
    fn burst_seconds(&self) -> f64 {
        1e-3
    }
}

/// An algorithm just past a handshake that ended `now`.
pub fn start(
    algorithm: Algorithm,
    network: &Network,
    (now, rtt): (u64, u64),
    host: &Host,
) -> Box<dyn Control> {
    match algorithm {
        Algorithm::Uno => Box::new(uno::Uno::new(network, now, rtt, host.clone())),
        Algorithm::Cubic => Box::new(cubic::Cubic::new(network.has_fq, rtt)),
        Algorithm::Bbr => Box::new(bbr::Bbr::new(now, rtt)),
    }
}

fn seconds(time: u64) -> f64 {
    time as f64 / 1e9
}
