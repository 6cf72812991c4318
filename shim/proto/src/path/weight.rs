//! Makes one controller take the share of as many flows as the path has busy connections.
//!
//! The controller runs as one of those flows. It is told that flow's part of the ACKs, and its
//! window and rate are multiplied by their number. A change of that number leaves the path's rate as
//! it is. Otherwise the controller would take its own siblings for a neighbour that does not yield.

use crate::Micros;

/// A flow is added only if each then has this many packets in a round trip, and one is taken away
/// below two thirds of that. Flows with much smaller windows keep a buffer overflowing.
const PACKETS_PER_FLOW: u64 = 32;
/// After this many round trips with neither a queue nor loss, smaller flows fill the path sooner.
const CLEAR_ROUNDS: u32 = 4;
const PACKETS_PER_FLOW_WHEN_CLEAR: u64 = 4;
/// Flows are taken away while more than this part of the bytes is lost, as more only add to it.
const HEAVY_LOSS_PART: u64 = 50;
/// The number of flows changes by at most one and this part of itself in a round trip.
const STEP_PART: u32 = 4;

/// The queue that the path's datagrams meet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queue {
    None,
    /// A neighbour keeps it filled.
    Foreign,
    /// It is the path's own, so more flows would only lengthen it.
    Short,
    /// It delays every message, and would be shorter with fewer flows.
    Long,
}

#[derive(Default)]
pub(super) struct Weight {
    /// The flows beside the one that the controller runs as.
    siblings: u32,
    round_began: Micros,
    /// The bytes acknowledged and lost in this round.
    round: (u64, u64),
    clear_rounds: u32,
    /// The one flow's part of the acknowledged and the marked bytes, and of the lost ones, that the
    /// controller has not been told of.
    untold: (u64, u64),
    untold_lost: f64,
}

impl Weight {
    pub fn flows(&self) -> u32 {
        self.siblings + 1
    }

    pub fn on_ack(&mut self, acked_bytes: u64, lost_bytes: u64) {
        self.round = (self.round.0 + acked_bytes, self.round.1 + lost_bytes);
    }

    pub fn is_round_over(&self, now: Micros, rtt: Micros) -> bool {
        now >= self.round_began + rtt
    }

    /// Takes a step towards `busy` flows, on a path that sends `packets` in a round trip.
    pub fn end_round(&mut self, now: Micros, busy: u64, packets: u64, queue: Queue) {
        let (acked, lost) = std::mem::take(&mut self.round);
        self.round_began = now;
        self.clear_rounds = match lost == 0 && queue == Queue::None {
            true => CLEAR_ROUNDS.min(self.clear_rounds + 1),
            false => 0,
        };
        let room = if lost * HEAVY_LOSS_PART > acked + lost || queue == Queue::Long {
            0
        } else if self.clear_rounds == CLEAR_ROUNDS {
            packets / PACKETS_PER_FLOW_WHEN_CLEAR
        } else {
            packets / PACKETS_PER_FLOW
        };
        let (flows, step) = (u64::from(self.flows()), 1 + self.flows() / STEP_PART);
        let target = busy.min(flows.clamp(room, room + room / 2));
        // Each flow adds its batch to a queue, which shows only rounds later.
        let rise = match queue {
            Queue::None => step,
            Queue::Foreign => 1,
            Queue::Short | Queue::Long => 0,
        };
        let next = target.clamp(flows - u64::from(step), flows + u64::from(rise));
        self.siblings = next.saturating_sub(1) as u32;
    }

    pub fn of_all(&self, one: u64) -> u64 {
        one.saturating_mul(self.flows().into())
    }

    pub fn of_one(&self, all: u64) -> u64 {
        all.div_ceil(self.flows().into())
    }

    /// The one flow's part of the acknowledged and the marked bytes, once it makes a whole ACK of
    /// `interval` bytes. The controller lets a flow queue as much as one ACK covers, so a part of
    /// each ACK would leave it a smaller share than a flow of its own has.
    pub fn acked_for_one(&mut self, acked: u64, marked: u64, interval: u64) -> (u64, u64) {
        self.untold.0 += self.of_one(acked);
        self.untold.1 += self.of_one(marked);
        match self.siblings == 0 || self.untold.0 >= interval {
            true => std::mem::take(&mut self.untold),
            false => (0, 0),
        }
    }

    /// One of n flows loses every nth packet, and not a part of each: any loss may cause a cut.
    pub fn lost_by_one(&mut self, all: u64, mss: u32) -> u64 {
        if self.siblings == 0 || all == 0 {
            return all;
        }
        self.untold_lost += all as f64 / f64::from(self.flows());
        let whole = (self.untold_lost / f64::from(mss)).round().max(0.0) * f64::from(mss);
        self.untold_lost -= whole;
        whole as u64
    }
}
