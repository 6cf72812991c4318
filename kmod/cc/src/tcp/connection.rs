// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! One connection: translates between TCP and the controller.
//!
//! Packets become bytes, the stack's running counters become events, and the controller's
//! window becomes `snd_cwnd` and a pacing rate.

use super::super::diag::{self, Feedback, Limit, Moves};
use super::super::echo::EchoDetector;
use super::super::flags::Flags;
use super::super::num::{n, Num, MILLION};
use super::super::{Ack, Config, Controller, Detail};
use super::coupling;
use super::event::{Event, Sample};
use super::exact_echo::ExactEcho;
use super::info::{DctcpInfo, Info, Request};
use super::link::{Link, LinkKind};
use super::overrun::{is_overrun, OVERRUN_MEMORY_MS};
use super::parameters::Module;
use super::sock::Sock;
use super::socket::{Ecn, Field, Socket, View};

/// A busy connection looks at its egress device again after this many packets.
const LINK_REFRESH_PACKETS: u32 = 1024;

/// With fewer packets in flight, even an exact echo ends each run of ECE at the CWR segment, so
/// such a run does not show that the peer's echo is classic.
const MIN_FLIGHT_TO_JUDGE_ECHO: u32 = 3;

/// While the path marks, an offloaded packet holds what the flow sends in this time. One such burst
/// from each flow at a port then fits within the range over which a phantom queue marks its real
/// backlog. Longer bursts collide there, and the marks that they cause leave the link partly idle.
const BURST_US: u64 = 100;
/// A burst of this size is marked nowhere, and a shorter one would only cost CPU time.
const MIN_BURST_BYTES: Num = Num(16 << 10);

/// `fq` drops a flow's packets beyond its `flow_limit`, which is 100 by default.
const MAX_QUEUED_SEGMENTS: u64 = 64;

/// The last ACK had ECE.
const HAD_ECE: u8 = 1 << 0;
/// `snd_cwnd` is the one packet that a timeout left, so the next ACK must set it again.
const TIMED_OUT: u8 = 1 << 1;
/// Offloaded packets are limited to fewer segments than the device allows.
const SHORT_BURSTS: u8 = 1 << 2;
/// The socket started as a subflow of an MPTCP connection.
const SUBFLOW: u8 = 1 << 3;
/// Another transmit hash may give the socket another path.
const MOVABLE: u8 = 1 << 4;
/// The least retransmission timeout has been lowered.
const SHORT_TIMEOUT: u8 = 1 << 5;

/// The low 24 bits of one of the stack's packet counters, as they were at the last ACK.
///
/// One ACK can report a whole window as lost or marked. TCP's largest window, 1 GiB, holds fewer
/// than 2^24 segments at any MSS from 65 bytes.
#[derive(Clone, Copy, Default)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
struct Counter([u8; 3]);

impl Counter {
    /// What the stack's counter has gained since the last call.
    #[inline]
    fn advance(&mut self, counter: u32) -> u32 {
        let [low, middle, high] = self.0;
        let gain = counter.wrapping_sub(u32::from_le_bytes([low, middle, high, 0])) & 0xff_ffff;
        if gain != 0 {
            let [bytes @ .., _] = counter.to_le_bytes();
            self.0 = bytes;
        }
        gain
    }
}

/// The state of one connection. Any bits are valid, because `sock_diag` reads it without a lock.
#[derive(Clone, Copy)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub struct Connection {
    controller: Controller,
    link: Link,
    delivered_ce: Counter,
    lost: Counter,
    /// Our echo of the peer's marks.
    echo: ExactEcho,
    /// The peer's echo of our marks.
    peer_echo: EchoDetector,
    flags: Flags,
}

const _: () = assert!(size_of::<Connection>() <= Connection::MAX_BYTES);

/// What limited the sender just before an ACK for `acked_bytes` arrived.
#[inline]
fn limit(sk: &Sock<impl View>, acked_bytes: u32, mss: u32) -> Limit {
    let queue = sk.send_queue();
    if queue.unsent < mss {
        if queue.buffer_is_full {
            Limit::SendBuffer
        } else {
            Limit::Application
        }
    } else if u64::from(queue.outstanding) + u64::from(acked_bytes) + u64::from(mss)
        > queue.receive_window.into()
    {
        Limit::ReceiveWindow
    } else {
        Limit::Network
    }
}

/// What holds the sender back, for a report that may be taken at any instant.
///
/// Just after an ACK, the peer's window has room for a packet that still waits for the pacing
/// timer, so [`limit`] names the network. If the peer's window or the send buffer is smaller than
/// our window, that is what really sets the rate, so it is reported instead.
fn lasting_limit(sk: &Sock<impl View>, window_bytes: u64) -> Limit {
    let is_smaller = |field| u64::from(sk.0.get(field)) < window_bytes;
    match limit(sk, 0, sk.mss()) {
        Limit::Network if is_smaller(Field::SndWnd) => Limit::ReceiveWindow,
        Limit::Network if is_smaller(Field::Sndbuf) => Limit::SendBuffer,
        limit => limit,
    }
}

impl Connection {
    /// The room that a socket has for an algorithm's state.
    pub const MAX_BYTES: usize = 104;

    /// Starts on a connection that is new, reused, or taken over from another algorithm.
    pub fn new<M: Module>(sk: &mut Sock<impl Socket>) -> Self {
        let mut this = Self {
            controller: Controller::default(),
            link: Link::default(),
            delivered_ce: Counter::default(),
            lost: Counter::default(),
            echo: ExactEcho::new(sk),
            peer_echo: EchoDetector::default(),
            flags: Flags::default(),
        };
        this.delivered_ce.advance(sk.delivered_ce());
        this.lost.advance(sk.lost());
        this.refresh_link::<M>(sk);
        this.flags.set(SUBFLOW, sk.0.is_subflow());
        this.couple(sk, None);
        let config = this.config::<M>(sk);
        let handshake = Ack {
            now_us: sk.now_us() as u32,
            rtt_us: sk.min_rtt_us(),
            in_flight_bytes: sk.send_queue().receive_window.max(config.mss).into(),
            limit: Limit::ReceiveWindow,
            ..Ack::default()
        };
        let detail = Detail {
            was_overrun: sk.0.was_overrun(OVERRUN_MEMORY_MS),
            ..Detail::default()
        };
        (this.controller).on_detailed_ack(&config, &handshake, &detail);
        this.apply(sk, &config);
        this
    }

    /// Takes in an ACK, after the stack has processed it.
    #[inline(always)]
    pub fn on_ack<M: Module>(&mut self, sk: &mut Sock<impl Socket>, sample: &Sample) {
        if sk.delivered() % LINK_REFRESH_PACKETS < sample.acked {
            self.refresh_link::<M>(sk);
        }
        let ack = self.translate(sk, sample);
        if !self.peer_echo.is_proven_exact() && sample.acked != 0 && sk.ecn() == Ecn::Flag {
            self.watch_peer_echo(sk, sample, ack.marked_bytes != 0);
        }
        if self.flags.has(TIMED_OUT)
            || !(self.controller).on_routine_ack(&ack, M::intra_rtt_us(), sk.mss())
        {
            self.on_eventful_ack::<M>(sk, ack);
        }
    }

    /// Takes in an event.
    pub fn on_event<M: Module>(&mut self, sk: &mut Sock<impl Socket>, event: Event) {
        match event {
            Event::Received { ce } => self.echo.on_received(sk, ce),
            Event::Timeout => {
                // The stack has just marked the whole flight lost. Skip those losses, or the
                // controller would answer this one timeout twice.
                self.lost.advance(sk.lost());
                let config = self.config::<M>(sk);
                // The stack has drawn another hash already, as it does under any algorithm.
                match self.may_move::<M>() && sk.0.can_rehash() {
                    true => (self.controller).on_timeout_with_move(&config, sk.now_us() as u32),
                    false => self.controller.on_timeout_at(&config, sk.now_us() as u32),
                }
                self.flags.set(TIMED_OUT, true);
                self.apply(sk, &config);
            }
            Event::TransmitStart => {
                let idle_us = sk.0.idle_us();
                if idle_us != 0 {
                    self.refresh_link::<M>(sk);
                }
                let config = self.config::<M>(sk);
                self.couple(sk, Some(&config));
                self.controller
                    .on_idle_restart(&config, sk.now_us() as u32, idle_us);
                self.apply(sk, &config);
            }
        }
    }

    /// Takes back a response to loss that proved spurious.
    pub fn on_undo<M: Module>(&mut self, sk: &mut Sock<impl Socket>) {
        self.lost.advance(sk.lost());
        let config = self.config::<M>(sk);
        self.controller.on_undo(&config);
        self.flags.set(TIMED_OUT, false);
        self.apply(sk, &config);
    }

    /// Leaves the socket as it was found, for its next connection or its next algorithm.
    pub fn release(&mut self, sk: &mut Sock<impl Socket>) {
        self.limit_bursts(sk, None);
        self.shorten_timeout(sk, false);
        if self.peer_echo.feedback() == Feedback::Classic {
            sk.0.set_pacing_shift(None);
        }
        if self.flags.has(SUBFLOW) {
            sk.0.leave_siblings();
        }
    }

    /// Describes the connection to `sock_diag` and `TCP_CC_INFO`.
    pub fn info<M: Module>(&self, sk: &Sock<impl View>, request: Request) -> Option<Info> {
        let config = self.config::<M>(sk);
        let limit = lasting_limit(sk, self.controller.window_bytes(&config));
        let report = self.controller.report(&config, limit);
        if !request.wants_state() {
            let bytes = self.controller.ignored().to_bytes(report);
            let bytes = Moves::new(sk.0.rehashes()).added_to(bytes);
            return (request.wants_name()).then(|| Info::new(diag::ATTRIBUTE, bytes));
        }
        let info = DctcpInfo {
            enabled: sk.ecn().is_on(),
            ce_state: self.echo.was_marked(),
            alpha: u32::from(report.marked).div_ceil(64),
            marked_bytes: sk.delivered_ce().wrapping_mul(sk.mss()),
            total_bytes: sk.delivered().wrapping_mul(sk.mss()),
        };
        Some(info.into())
    }

    /// The ACK in the controller's terms.
    #[inline(always)]
    pub(super) fn translate(&mut self, sk: &Sock<impl Socket>, sample: &Sample) -> Ack {
        let mss = sk.mss();
        let acked_bytes = sample.acked.saturating_mul(mss);
        Ack {
            now_us: sk.now_us() as u32,
            acked_bytes,
            marked_bytes: (self.delivered_ce.advance(sk.delivered_ce())).saturating_mul(mss),
            lost_bytes: self.lost.advance(sk.lost()).saturating_mul(mss),
            rtt_us: sample.rtt_us,
            in_flight_bytes: u64::from(sample.prior_in_flight) * u64::from(mss),
            limit: limit(sk, acked_bytes, mss),
        }
    }

    #[inline(never)]
    fn on_eventful_ack<M: Module>(&mut self, sk: &mut Sock<impl Socket>, ack: Ack) {
        let config = self.config::<M>(sk);
        self.couple(sk, Some(&config));
        // The stack finds a packet lost when one that left after it has been acknowledged.
        let detail = Detail {
            lost_sent_us: ack.rtt_us.map(|rtt_us| ack.now_us.wrapping_sub(rtt_us)),
            ..Detail::default()
        };
        self.controller.on_detailed_ack(&config, &ack, &detail);
        if ack.lost_bytes != 0 && is_overrun(sk.lost(), sk.delivered()) {
            sk.0.note_overrun();
        }
        self.flags.set(TIMED_OUT, false);
        self.apply(sk, &config);
        if self.may_move::<M>() && self.controller.poll_move() {
            sk.0.rehash();
        }
    }

    #[inline]
    fn may_move<M: Module>(&self) -> bool {
        self.flags.has(MOVABLE) && M::repath()
    }

    #[inline]
    fn config<M: Module>(&self, sk: &Sock<impl View>) -> Config {
        let (line_rate_mbps, line_rate_is_limit) = self.link.line_rate(M::line_rate_mbps());
        let feedback = match sk.ecn() {
            Ecn::Off => Feedback::None,
            Ecn::Flag => self.peer_echo.feedback(),
            Ecn::Accurate => Feedback::Accurate,
        };
        Config {
            params: M::params(),
            line_rate_mbps,
            line_rate_is_limit,
            mss: sk.mss(),
            feedback,
        }
    }

    /// Hands the controller's window and rate to the stack.
    #[inline]
    fn apply(&mut self, sk: &mut Sock<impl Socket>, config: &Config) {
        let rate = match self.link.is(LinkKind::Loopback) {
            true => u64::MAX,
            false => self.controller.pacing_rate(config),
        };
        sk.set_pacing_rate(rate);
        let is_marked = self.controller.is_marked_lately();
        if config.feedback == Feedback::Classic {
            sk.0.set_pacing_shift(is_marked.then(|| single_segment_shift(config, rate)));
        }
        self.limit_bursts(sk, is_marked.then(|| burst_segments(config, rate)));
        if !self.flags.has(TIMED_OUT) {
            let window_bytes = self.controller.window_bytes(config);
            let packets = window_bytes.checked_div(config.mss.into()).unwrap_or(1);
            let packets = u32::try_from(packets).unwrap_or(u32::MAX);
            // An offloaded burst leaves at once and takes up to half of `snd_cwnd`.
            let burst = sk.gso_max_segments().saturating_sub(1).min(packets);
            sk.set_cwnd(packets.saturating_add(burst));
        }
    }

    /// Gives an MPTCP subflow its share. Without a `config`, the controller has not started.
    #[inline]
    fn couple(&mut self, sk: &mut Sock<impl Socket>, config: Option<&Config>) {
        if !self.flags.has(SUBFLOW) {
            return;
        }
        let rate = config.map(|config| self.controller.rate(config));
        let valid_us = coupling::valid_us(Some(sk.0.min_rtt_us()).filter(|us| *us != u32::MAX));
        // After `close`, the subflows send what is left with the shares that they had.
        if let Some(siblings) = sk.0.exchange_rates(rate.unwrap_or(0), valid_us) {
            self.controller.set_share(siblings.share_of(rate));
        }
    }

    fn refresh_link<M: Module>(&mut self, sk: &mut Sock<impl Socket>) {
        self.link = sk.0.link().unwrap_or(self.link);
        if !self.link.is(LinkKind::Loopback) {
            sk.start_pacing();
        }
        let is_movable = self.link.carries_hash(sk.0.is_ipv6()) && sk.0.can_rehash();
        self.flags.set(MOVABLE, is_movable);
        self.shorten_timeout(sk, self.may_move::<M>() && sk.0.is_ipv6());
    }

    /// A dead link sends no ACK, so only the timeout moves a flow off it. An IPv4 socket cannot
    /// tell whether a tunnel carries its hash, and keeps the usual timeout.
    fn shorten_timeout(&mut self, sk: &mut Sock<impl Socket>, on: bool) {
        if on != self.flags.has(SHORT_TIMEOUT) {
            let has_changed = sk.0.shorten_timeout(on);
            self.flags.set(SHORT_TIMEOUT, on && has_changed);
        }
    }

    /// Finds out whether the peer's echo is classic, and if so makes it nearly exact.
    fn watch_peer_echo(&mut self, sk: &mut Sock<impl Socket>, sample: &Sample, has_ece: bool) {
        if self.flags.has(HAD_ECE) && !has_ece {
            match sk.is_cwr_acknowledged() {
                Some(true) if sample.prior_in_flight < MIN_FLIGHT_TO_JUDGE_ECHO => {}
                Some(acknowledged) => self.peer_echo.on_run_end(acknowledged),
                None => {}
            }
        }
        self.flags.set(HAD_ECE, has_ece);
        if self.peer_echo.feedback() == Feedback::Classic && self.controller.is_marked_lately() {
            self.limit_bursts(sk, Some(1));
            sk.0.queue_cwr();
        }
    }

    /// Renews or lifts the limit on the segments of an offloaded packet.
    #[inline]
    fn limit_bursts(&mut self, sk: &mut Sock<impl Socket>, segments: Option<u32>) {
        if segments.is_some() || self.flags.has(SHORT_BURSTS) {
            sk.0.limit_segments(segments.unwrap_or(u32::MAX));
            self.flags.set(SHORT_BURSTS, segments.is_some());
        }
    }
}

/// The segments of an offloaded packet on a path that marks, at `rate` bytes per second.
#[inline]
fn burst_segments(config: &Config, rate: u64) -> u32 {
    match config.feedback {
        // Every segment must carry CWR, and segmentation offload keeps it on only the first.
        Feedback::Classic => 1,
        _ => ((n(rate) / (MILLION.0 / BURST_US)).max(MIN_BURST_BYTES) / n(config.mss)).u32(),
    }
}

/// The `sk_pacing_shift` at which the stack queues few enough single segments in the host.
#[inline]
fn single_segment_shift(config: &Config, rate: u64) -> u8 {
    let queues_per_second = n(rate) / (n(config.mss) * MAX_QUEUED_SEGMENTS);
    u64::BITS.wrapping_sub(queues_per_second.0.leading_zeros()) as u8
}
