// SPDX-License-Identifier: GPL-2.0

//! UnoCC for TCP: one congestion controller inside and between datacenters.
//!
//! The control law is in `cc/`, where it is tested on the host and shared with the
//! relay. This file translates between it and TCP: packets into bytes, the stack's
//! running counters into events, and the window into `snd_cwnd` and a pacing rate.

#![deny(unsafe_code)]

#[path = "cc/src/lib.rs"]
#[allow(dead_code, unreachable_pub, unused_attributes, unused_imports)]
mod cc;
mod net;

use cc::diag::{self, Feedback, Limit};
use cc::echo::EchoDetector;
use cc::{Ack, Config, Controller, Params};
use kernel::prelude::*;
use net::tcp::{
    Algorithm, DctcpInfo, Ecn, Event, ExactEcho, Info, Link, LinkWatcher, Registration, Request,
    Sample, Sock, SockView,
};

module! {
    type: UnoModule,
    name: "tcp_uno",
    authors: ["The Uno for Linux authors"],
    description: "UnoCC: congestion control inside and between datacenters",
    license: "GPL",
}

mod param {
    use super::cc::{Params, Range};

    const fn bounds(range: Range) -> (u32, u32, u32) {
        (range.min, range.default, range.max)
    }

    super::net::param::module_params! {
        /// Sender's line rate in Mb/s, up to 10000000; 0 asks the egress device (default 0)
        line_rate_mbps: (0, 0, 10_000_000),
        /// RTT inside a datacenter in us, the epoch period, 1 to 1000000 (default 140)
        intra_rtt_us: bounds(Params::INTRA_RTT_US),
        /// Additive increase per RTT in millionths of the BDP, 1 to 250000 (default 17000)
        alpha_ppm: bounds(Params::ALPHA_PPM),
        /// Quick Adapt's ratio in millionths, up to 900000; 0 turns it off (default 500000)
        beta_ppm: bounds(Params::BETA_PPM),
        /// Decrease constant K in millionths of the intra-DC BDP, 1000 to 250000 (default 142857)
        k_ppm: bounds(Params::K_PPM),
        /// Scale of the decrease without delay in millionths, 10000 to 1000000 (default 300000)
        gentle_ppm: bounds(Params::GENTLE_PPM),
        /// Response to a change in marking in millionths, up to 1000000 (default 300000)
        damping_ppm: bounds(Params::DAMPING_PPM),
    }
}

/// Fields drop in order: no socket can ask for a speed after the watcher has gone.
struct UnoModule {
    _registration: Registration,
    _links: LinkWatcher,
}

impl kernel::Module for UnoModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        let links = LinkWatcher::new()?;
        Ok(Self {
            _registration: Registration::new::<Uno>(module)?,
            _links: links,
        })
    }
}

/// Loopback has no line, so it gets one that memory cannot outrun.
const LOOPBACK_RATE_MBPS: u32 = 800_000;

/// A busy connection looks at its egress device again after this many packets.
const LINK_REFRESH_PACKETS: u32 = 1024;

/// With fewer packets in flight, any run of ECE ends at the CWR segment.
const MIN_FLIGHT_TO_JUDGE_ECHO: u32 = 3;

/// One connection.
#[derive(Clone, Copy, FromBytes)]
struct Uno {
    controller: Controller,
    link: Link,
    /// The low bits of the stack's counters at the last ACK.
    delivered_ce: u16,
    lost: u16,
    /// Our echo of the peer's marks.
    echo: ExactEcho,
    /// The peer's echo of ours, and whether the last ACK had ECE.
    peer_echo: EchoDetector,
    had_ece: u8,
}

/// What a wrapping counter has gained since `last`.
fn advance(last: &mut u16, counter: u32) -> u16 {
    let now = counter as u16;
    now.wrapping_sub(core::mem::replace(last, now))
}

/// What held the sender back until an ACK for `acked_bytes` came.
fn limit(sk: &SockView<'_>, acked_bytes: u32, mss: u32) -> Limit {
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

impl Uno {
    #[inline]
    fn config(&self, sk: &SockView<'_>) -> Config {
        let (line_rate_mbps, line_rate_is_limit) =
            match (param::line_rate_mbps.get(), self.link.speed_mbps()) {
                _ if self.link.is_loopback() => (LOOPBACK_RATE_MBPS, false),
                (0, Some(reported)) => (reported, self.link.is_physical()),
                (0, None) => (Config::NOMINAL_LINE_RATE_MBPS, false),
                (set, _) => (set, true),
            };
        let params = Params {
            intra_rtt_us: param::intra_rtt_us.get(),
            alpha_ppm: param::alpha_ppm.get(),
            beta_ppm: param::beta_ppm.get(),
            k_ppm: param::k_ppm.get(),
            gentle_ppm: param::gentle_ppm.get(),
            damping_ppm: param::damping_ppm.get(),
        };
        let feedback = match sk.ecn() {
            Ecn::Off => Feedback::None,
            Ecn::Flag => self.peer_echo.feedback(),
            Ecn::Accurate => Feedback::Accurate,
        };
        Config {
            params,
            line_rate_mbps,
            line_rate_is_limit,
            mss: sk.mss(),
            feedback,
        }
    }

    /// Hands the controller's window and rate to the stack.
    #[inline]
    fn apply(&self, sk: &mut Sock<'_>, config: &Config) {
        let packets = self
            .controller
            .window_bytes(config)
            .checked_div(config.mss.into())
            .unwrap_or(1);
        let packets = u32::try_from(packets).unwrap_or(u32::MAX);
        // An offloaded burst leaves at once and takes up to half of `snd_cwnd`.
        let burst = sk.gso_max_segments().saturating_sub(1).min(packets);
        sk.set_cwnd(packets.saturating_add(burst));
        sk.set_pacing_rate(if self.link.is_loopback() {
            u64::MAX
        } else {
            self.controller.pacing_rate(config)
        });
    }

    #[inline(never)]
    fn on_eventful_ack(&mut self, sk: &mut Sock<'_>, ack: Ack) {
        let config = self.config(sk);
        self.controller.on_ack(&config, &ack);
        self.apply(sk, &config);
    }

    fn refresh_link(&mut self, sk: &mut Sock<'_>) {
        self.link = sk.link();
        if !self.link.is_loopback() {
            sk.start_pacing();
        }
    }

    /// Finds out whether the peer's echo is classic, and if so makes it exact.
    fn watch_peer_echo(&mut self, sk: &mut Sock<'_>, sample: &Sample, has_ece: bool) {
        let had_ece = core::mem::replace(&mut self.had_ece, has_ece.into()) != 0;
        if had_ece && !has_ece {
            match sk.is_cwr_acknowledged() {
                Some(true) if sample.prior_in_flight < MIN_FLIGHT_TO_JUDGE_ECHO => {}
                Some(acknowledged) => self.peer_echo.on_run_end(acknowledged),
                None => {}
            }
        }
        if self.peer_echo.feedback() == Feedback::Classic && self.controller.is_marked_lately() {
            sk.queue_cwr();
        }
    }
}

impl Algorithm for Uno {
    const NAME: &'static CStr = c"uno";
    const NEEDS_ECN: bool = true;

    fn init(sk: &mut Sock<'_>) -> Self {
        let mut uno = Self {
            controller: Controller::default(),
            link: sk.link(),
            delivered_ce: sk.delivered_ce() as u16,
            lost: sk.lost() as u16,
            echo: ExactEcho::new(sk),
            peer_echo: EchoDetector::default(),
            had_ece: 0,
        };
        uno.refresh_link(sk);
        let config = uno.config(sk);
        let handshake = Ack {
            now_us: sk.now_us() as u32,
            rtt_us: sk.min_rtt_us(),
            in_flight_bytes: sk.send_queue().receive_window.max(config.mss).into(),
            limit: Limit::ReceiveWindow,
            ..Ack::default()
        };
        uno.controller.on_ack(&config, &handshake);
        uno.apply(sk, &config);
        uno
    }

    #[inline(always)]
    fn on_ack(&mut self, sk: &mut Sock<'_>, sample: &Sample) {
        if sk.delivered() % LINK_REFRESH_PACKETS < sample.acked {
            self.refresh_link(sk);
        }
        let marked = advance(&mut self.delivered_ce, sk.delivered_ce());
        if !self.peer_echo.is_proven_exact() && sample.acked != 0 && sk.ecn() == Ecn::Flag {
            self.watch_peer_echo(sk, sample, marked != 0);
        }

        let mss = sk.mss();
        let acked_bytes = sample.acked.saturating_mul(mss);
        // An MSS has 16 bits too, so this never wraps.
        let bytes = |packets: u16| u32::from(packets).wrapping_mul(mss);
        let ack = Ack {
            now_us: sk.now_us() as u32,
            acked_bytes,
            marked_bytes: bytes(marked),
            lost_bytes: bytes(advance(&mut self.lost, sk.lost())),
            rtt_us: sample.rtt_us,
            in_flight_bytes: u64::from(sample.prior_in_flight) * u64::from(mss),
            limit: limit(sk, acked_bytes, mss),
        };
        if !self
            .controller
            .on_routine_ack(&ack, param::intra_rtt_us.get(), mss)
        {
            self.on_eventful_ack(sk, ack);
        }
    }

    fn on_event(&mut self, sk: &mut Sock<'_>, event: Event) {
        match event {
            Event::Received { ce } => self.echo.on_received(sk, ce),
            Event::Timeout => {
                // The stack has just marked the whole flight lost, which is this same event.
                advance(&mut self.lost, sk.lost());
                let config = self.config(sk);
                self.controller.on_timeout(&config);
                self.apply(sk, &config);
            }
            Event::TransmitStart => {
                let idle_us = sk.idle_us();
                if idle_us != 0 {
                    self.refresh_link(sk);
                }
                let config = self.config(sk);
                self.controller
                    .on_idle_restart(&config, sk.now_us() as u32, idle_us);
                self.apply(sk, &config);
            }
        }
    }

    fn on_undo(&mut self, sk: &mut Sock<'_>) {
        advance(&mut self.lost, sk.lost());
        let config = self.config(sk);
        self.controller.on_undo(&config);
        self.apply(sk, &config);
    }

    fn info(&self, sk: &SockView<'_>, request: Request) -> Option<Info> {
        let report = self
            .controller
            .report(&self.config(sk), limit(sk, 0, sk.mss()));
        if !request.wants_state() {
            return request
                .wants_name()
                .then(|| Info::new(diag::ATTRIBUTE, report.to_bytes()));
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
}
