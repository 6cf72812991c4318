//! One connection's place on its path. It takes the path's lock, and converts between the clocks.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    task::Waker,
    time::Instant,
};

use uno_cc::diag::{Ignored, Limit};

use super::{
    congestion::{STRIPES_PER_WINDOW, ack_interval},
    keep_alive::{self, Duty, Service},
    mtu::Mtu,
    rtt::{JITTER_US, Samples},
    scheduler::{Demand, Seat, Verdict},
    signal::Feedback,
    state::{Path, State, View},
};
use crate::{MAX_TRANSMIT_LEN, Micros, Stats, lock, stream::pages::PAGE_LEN};

/// The window collapses only after TCP's least timeout; a shorter silence may be a busy host.
const COLLAPSE_US: Micros = 200_000;
/// The unsent bytes of all connections together, as long as that leaves each one a page.
const RELAY_BACKLOG_BYTES: u64 = 8 << 20;

pub(crate) struct Member {
    path: Arc<Path>,
    seat: usize,
    /// The path's clock when the connection's reads 0.
    offset: Micros,
    pub view: View,
    in_flight: u64,
    /// What the path was last told holds this connection back, unless it has asked to send since.
    limit: Option<Limit>,
    since_ack_request: u64,
    /// When the path was last told that the peer is alive.
    told_heard: Micros,
    /// Present for a caller.
    service: Option<Service>,
    keep_alives: usize,
    has_ended: bool,
    /// It has sent an MTU probe whose fate is not known.
    is_probing: bool,
}

impl Member {
    /// For a connection whose clock began at `started`.
    pub fn new(path: Arc<Path>, started: Instant) -> Self {
        let mut state = lock(&path.state);
        let seat = state.scheduler.seats.insert(Seat::default());
        let view = state.view(seat);
        drop(state);
        Self {
            offset: path.clock(started),
            path,
            seat,
            view,
            in_flight: 0,
            limit: None,
            since_ack_request: 0,
            told_heard: 0,
            service: None,
            keep_alives: seat,
            has_ended: false,
            is_probing: false,
        }
    }

    /// Runs `change` on the state at the path's time, and then gives out the turns that it allows.
    fn with<T>(&mut self, now: Micros, change: impl FnOnce(&mut State, usize) -> T) -> T {
        let mut guard = lock(&self.path.state);
        let state = &mut *guard;
        state.now = state.now.max(now + self.offset);
        let senders = state.scheduler.totals.senders;
        let result = change(state, self.seat);
        state.congestion.set_mtu(state.mtu.current);
        state.rtt.set_largest_packet(state.mtu.largest_in_use());
        self.view = state.view(self.seat);
        let (scheduler, pacer) = (&mut state.scheduler, &mut state.congestion.pacer);
        scheduler.give_turns(None, state.now, pacer, self.view.pace);
        if scheduler.totals.senders != senders {
            let more = scheduler.totals.senders.wrapping_sub(senders);
            self.path.all_senders.fetch_add(more, Relaxed);
        }
        let woken = std::mem::take(&mut scheduler.woken);
        drop(guard);
        woken.into_iter().for_each(Waker::wake);
        result
    }

    /// Takes the handshake's RTT. Returns whether the path is known to drop ECN-capable packets.
    pub fn on_handshake(&mut self, now: Micros, rtt: Micros) -> bool {
        self.with(now, |state, _| {
            state.on_handshake(rtt);
            state.drops_ect
        })
    }

    /// Goes on where the connection's place on another path ends.
    pub fn succeed(&mut self, now: Micros, former: &mut Self) {
        let (in_flight, waker) = former.with(now, |state, seat| {
            let seat = &mut state.scheduler.seats[seat];
            (seat.in_flight, seat.waker.take())
        });
        self.in_flight = in_flight;
        self.with(now, |state, seat| {
            (state.scheduler).change(seat, |seat| {
                (seat.in_flight, seat.waker) = (in_flight, waker)
            })
        });
    }

    pub fn set_waker(&mut self, waker: Waker) {
        lock(&self.path.state).scheduler.seats[self.seat].waker = Some(waker);
    }

    /// The connection's bytes that are neither acknowledged nor lost.
    pub fn in_flight(&self) -> u64 {
        self.in_flight
    }

    /// The connection has a shard ready, which `is_first`. It brings the view up to date.
    pub fn prepare(&mut self, now: Micros, is_first: bool) {
        self.limit = None;
        self.with(now, |state, seat| {
            let is_idle = state.scheduler.others(seat) + state.scheduler.in_flight(seat) == 0;
            if is_idle || !state.congestion.is_started() {
                (state.congestion).on_restart(state.now, state.rtt.base(), is_first);
            }
            (state.scheduler).change(seat, |seat| seat.limit = Limit::Network);
        });
    }

    /// `Ok` if a batch may leave, or else when to ask again unless an ACK or the waker comes first.
    pub fn admit(&mut self, now: Micros, demand: Demand) -> Result<(), Option<Micros>> {
        let (offset, pace) = (self.offset, self.view.pace);
        self.with(now, |state, seat| {
            let (scheduler, pacer) = (&mut state.scheduler, &mut state.congestion.pacer);
            match scheduler.admit((seat, demand), state.now, pacer, pace) {
                Verdict::Send => Ok(()),
                Verdict::Until(at) => Err(Some(at - offset)),
                Verdict::AwaitTurn if scheduler.seats[seat].waker.is_none() => {
                    Err(Some(now + JITTER_US))
                }
                Verdict::AwaitTurn | Verdict::AwaitAck => Err(None),
            }
        })
    }

    /// Whether a batch of `bytes` should ask to be acknowledged at once.
    pub fn wants_ack(&mut self, bytes: u64) -> bool {
        let pace = self.view.pace;
        self.since_ack_request += bytes;
        let wanted = self.since_ack_request >= ack_interval(pace.bytes_per_second, pace.window);
        if wanted {
            self.since_ack_request = 0;
        }
        wanted
    }

    /// `limit` is what the stream is held back by after this batch.
    pub fn on_sent(&mut self, now: Micros, bytes: u64, limit: Limit) {
        (self.in_flight, self.limit) = (self.in_flight + bytes, Some(limit));
        let pace = self.view.pace;
        self.with(now, |state, seat| {
            let (scheduler, congestion) = (&mut state.scheduler, &mut state.congestion);
            scheduler.on_sent((seat, bytes, limit), state.now, &mut congestion.pacer, pace);
            congestion.on_sent(state.now, scheduler.in_flight(seat), scheduler.limit(seat));
        });
    }

    /// The connection sends nothing more for now, because of `limit`.
    pub fn set_limit(&mut self, now: Micros, limit: Limit) {
        if self.limit.replace(limit) == Some(limit) {
            return;
        }
        let pace = self.view.pace;
        self.with(now, |state, seat| {
            let (scheduler, congestion) = (&mut state.scheduler, &mut state.congestion);
            let was_busy = scheduler.totals.busy > 0;
            scheduler.change(seat, |seat| seat.limit = limit);
            if limit != Limit::Network {
                scheduler.end_turn(seat, &mut congestion.pacer, pace);
            }
            // An idle connection says nothing of a path that another is using.
            if was_busy || scheduler.others(seat) == 0 {
                congestion.set_limit(scheduler.limit(seat));
            }
        });
    }

    /// How far the program may write ahead of what has been sent: as far as the window can use,
    /// within this connection's share. The data for a turn is taken only when the turn is due.
    pub fn backlog(&self, now: Micros, least: u64) -> u64 {
        let state = lock(&self.path.state);
        let (scheduler, pace) = (&state.scheduler, state.pace());
        let others = scheduler.others(self.seat);
        let room = pace.window.saturating_sub(scheduler.in_flight(self.seat));
        let useful = (room + pace.window / STRIPES_PER_WINDOW) / (others + 1);
        let share = RELAY_BACKLOG_BYTES / self.path.all_senders.load(Relaxed).max(1);
        let turn = match others {
            0 => 0,
            _ => scheduler.due_bytes(self.seat, now + self.offset, &state.congestion.pacer, pace),
        };
        let least = least.max(MAX_TRANSMIT_LEN as u64 / 2);
        (useful.max(least).min(share)).max(PAGE_LEN as u64) + turn
    }

    /// Takes the RTT samples of an ACK, if it has any.
    pub fn on_samples(&mut self, now: Micros, samples: Option<Samples>) {
        self.with(now, |state, _| {
            if let Some(samples) = samples {
                state.rtt.update(state.now, samples);
            }
        });
    }

    /// Takes in an ACK, with which the connection has earned `probe_credit`.
    pub fn on_ack(&mut self, now: Micros, mut feedback: Feedback, probe_credit: u32) {
        self.in_flight -= feedback.settled_bytes;
        feedback.lost.first_sent = feedback.lost.first_sent.map(|sent| sent + self.offset);
        let (in_flight, has_ended) = (self.in_flight, self.has_ended);
        self.with(now, |state, seat| {
            let flight = state.scheduler.in_flight(seat);
            (state.scheduler).change(seat, |seat| {
                (seat.in_flight, seat.is_absent) = (in_flight, has_ended);
            });
            state.loss.on_ack(&feedback);
            state.probe_credit.earn(probe_credit);
            let busy = state.scheduler.totals.busy;
            state
                .congestion
                .on_ack(state.now, &feedback, flight, (busy, &state.rtt));
        });
    }

    /// A timer that was `due` has been served.
    pub fn on_timer(&mut self, now: Micros, due: Micros) {
        self.with(now, |state, _| state.rtt.on_timer(state.now, now - due));
    }

    /// The connection has had several probe timeouts in a row. The window collapses only if the
    /// others hear nothing either.
    pub fn on_silence(&mut self, now: Micros) {
        let silence = now.saturating_sub(self.last_heard());
        let (has_flight, rtt) = (self.in_flight > 0, self.view.rtt);
        self.with(now, |state, seat| {
            let is_shared = state.scheduler.others(seat) > 0;
            if has_flight && silence >= COLLAPSE_US.max(u64::from(is_shared) * rtt.timeout()) {
                state.congestion.on_timeout(state.now);
            }
        });
        self.step_back(now);
    }

    /// Frees all that the others might wait for.
    fn step_back(&mut self, now: Micros) {
        let (pace, is_probing) = (self.view.pace, std::mem::take(&mut self.is_probing));
        self.with(now, |state, seat| {
            state.scheduler.change(seat, |seat| seat.is_absent = true);
            (state.scheduler).end_turn(seat, &mut state.congestion.pacer, pace);
            if is_probing {
                state.mtu.abandon_probe();
            }
        });
    }

    pub fn on_ended(&mut self, now: Micros) {
        if !std::mem::replace(&mut self.has_ended, true) {
            self.set_limit(now, Limit::Application);
            self.step_back(now);
        }
    }

    /// The size of an MTU probe to send now.
    pub fn poll_mtu_probe(&mut self, now: Micros) -> Option<u16> {
        let size = self.change_mtu(now, Mtu::poll_probe);
        self.is_probing |= size.is_some();
        size
    }

    pub fn on_mtu_probe(&mut self, now: Micros, size: u16, arrived: bool) {
        let is_over = self.change_mtu(now, |mtu, now| mtu.on_probe(now, size, arrived));
        self.is_probing &= !is_over;
    }

    /// `change` gets the path's time.
    pub fn change_mtu<T>(&mut self, now: Micros, change: impl FnOnce(&mut Mtu, Micros) -> T) -> T {
        self.with(now, |state, _| change(&mut state.mtu, state.now))
    }

    pub fn on_ecn_probe(&self, arrived: bool) {
        lock(&self.path.state).drops_ect = !arrived;
    }

    /// Pays for a subflow's validation, if the path can. It is free while all connections are idle.
    pub fn pay_for_validation(&self, is_idle: bool) -> bool {
        let mut state = lock(&self.path.state);
        let is_idle = is_idle && state.scheduler.others(self.seat) == 0;
        state.probe_credit.spend(is_idle)
    }

    /// An authentic datagram has arrived.
    pub fn on_heard(&mut self, now: Micros) {
        // Workers would otherwise contend for this word with every datagram.
        if now + self.offset >= self.told_heard + JITTER_US {
            self.told_heard = now + self.offset;
            self.path.last_heard.fetch_max(self.told_heard, Relaxed);
        }
    }

    /// When any connection last heard from the peer.
    pub fn last_heard(&self) -> Micros {
        (self.path.last_heard.load(Relaxed)).saturating_sub(self.offset)
    }

    /// The peer does not have this connection. If it has been silent for `keep_alive` too, it is
    /// likely to be gone, and all connections ask it.
    pub fn on_forgotten(&mut self, now: Micros, keep_alive: Micros) {
        if now >= self.last_heard() + keep_alive {
            self.with(now, |state, _| state.lost_at = Some(state.now));
        }
    }

    /// Has a caller take part in the keep-alives for `service`. Returns when the first is due.
    pub fn join_rounds(&mut self, now: Micros, service: Service) -> Micros {
        self.service = Some(service);
        self.with(now, |state, _| state.rounds.join(state.now, service)) - self.offset
    }

    /// The keep-alive timer has expired. For a caller, this also returns when it next does.
    pub fn on_keep_alive(
        &mut self,
        now: Micros,
        ports: impl Iterator<Item = Option<u16>>,
    ) -> (Duty, Option<Micros>) {
        self.keep_alives += 1;
        let (count, service, offset) = (self.keep_alives, self.service, self.offset);
        let last_heard = self.last_heard() + offset;
        self.with(now, |state, _| {
            let round = service.map(|service| state.rounds.attend(state.now, service, ports));
            let next = round.as_ref().map(|(_, next)| next - offset);
            let must_ping = keep_alive::is_chosen(count, state.scheduler.seats.len())
                || state.lost_at > Some(last_heard);
            match round {
                _ if must_ping => (Duty::PingAll, next),
                Some((duty, _)) => (duty, next),
                None => (Duty::Refresh(0), next),
            }
        })
    }

    pub fn ignored(&self) -> Ignored {
        lock(&self.path.state).congestion.ignored()
    }

    pub fn report(&self, stats: &mut Stats) {
        let state = lock(&self.path.state);
        stats.window_bytes = state.congestion.window();
        stats.in_flight_bytes = self.in_flight;
        stats.pacing_bytes_per_second = state.congestion.pacing_rate();
        stats.rtt_us = state.rtt.smoothed() as u32;
        stats.base_rtt_us = state.rtt.base() as u32;
        stats.mtu = state.mtu.current;
        stats.controller = (state.congestion).report(state.scheduler.seats[self.seat].limit);
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.on_ended(0);
        let mut state = lock(&self.path.state);
        state.scheduler.seats.remove(self.seat);
        if let Some(service) = self.service {
            state.rounds.leave(service);
        }
    }
}
