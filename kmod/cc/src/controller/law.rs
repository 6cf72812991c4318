// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Algorithm 1 and Quick Adapt, as amounts per RTT.
//!
//! | the paper | here |
//! |---|---|
//! | OnAck: each unmarked ACK adds α × bytes / window | an RTT adds α × BDP × (1 − E) |
//! | OnEpoch: a marked epoch takes E × 4K / (K + BDP) | an RTT holds BDP / intra-DC BDP epochs |
//! | OnEpoch: the scale is 0.3 without delay, else 1 | the same, by degrees |
//! | OnQA | [`quick_adapt`] |
//!
//! So per RTT every flow gives up nearly the same share of its window. The increase and the
//! decrease balance at a *rate* that depends on E alone, which is why flows of any RTT share a port
//! equally. Whatever scales one of the two here scales both, and so changes how fast a flow gets
//! to that rate but not the rate.

use super::path::ROUND_PACKETS;
use super::*;

/// At a high level the law slows down, but not below this, or many flows would converge too slowly.
const MIN_SPEED: Num = Num(ONE.0 * 3 / 10);

/// The law for one flow at one moment. Its amounts are bytes in units of [`ONE`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Law {
    /// The acknowledged bytes over which one step is taken. That is a window, or more where an RTT
    /// is shorter than an epoch or holds so few packets that each mark would move the window far.
    pub(super) span: Num,
    /// What one step adds.
    pub(super) increase: Num,
    /// What one step takes.
    pub(super) decrease: Num,
    /// The window at which the two balance.
    pub(super) fair_window: Num,
}

/// A parameter as a fraction of [`ONE`].
pub(super) fn fraction(ppm: u32) -> Num {
    n(ppm).over(MILLION)
}

/// The fair rate at a level of one half, as a fraction of the line rate: α / 4k, about a tenth.
fn half_level_rate(config: &Config) -> Num {
    let params = &config.params;
    (n(params.alpha_ppm) * MILLION / n(params.gentle_ppm)).over(n(params.k_ppm) * 4)
}

/// The level at which the fair rate is this fraction of the line rate.
pub(super) fn level_for(config: &Config, rate: Num) -> Num {
    let odds = rate * 256 * ONE / half_level_rate(config);
    let wide = geometric_mean(odds, ONE / 4) / 16;
    ONE.over(ONE + (odds / 256).max(rule("wide range", wide, ZERO)))
}

fn geometric_mean(a: Num, b: Num) -> Num {
    Num((a * b).0.isqrt())
}

impl Law {
    pub(super) fn new(config: &Config, flow: &Controller, level: Num) -> Self {
        let (path, window, rtt_us) = (&flow.path, flow.window(), flow.path.rtt_us());
        let step_us = rtt_us.max(config.epoch_us());
        let unmarked = (ONE - level).max(Num(1));

        // The scale is 1 when half of the RTT is queue. Jitter would flip a test for any delay.
        let queued = (path.delay_us() * 2).over(step_us).min(ONE);
        let queued = queued.times(queued);
        let gentle = fraction(config.params.gentle_ppm).within(Num(1), ONE);
        let half_window = (config.bdp(rtt_us)).times(half_level_rate(config).times(flow.share()));
        // The pull to the fair rate grows as 1 / (1 − E), so many long flows would oscillate.
        let speed = (ONE - flow.signal.lasting()).max(MIN_SPEED);
        let slowed = rule("slow at high level", speed.max(queued), ONE);
        let scale = (gentle + (ONE - gentle).times(queued)).times(slowed);

        // A step's epochs take 4k × BDP / (K + BDP) together, where K = k × intra-DC BDP.
        let k = fraction(config.params.k_ppm);
        let factor = (k * 4 * scale * step_us) / (step_us * ONE + k * config.epoch_us());
        let wide = geometric_mean(half_window, window * 4);
        let balance = rule("wide range", half_window.min(wide), half_window) * ONE;
        let odds = unmarked.over(level);
        let odds = rule("wide range", odds.min(odds.times(odds) * 4), odds);
        Self {
            span: (window * step_us / rtt_us).max(config.mss() * ROUND_PACKETS),
            increase: balance.times(unmarked).times(factor),
            decrease: (window * level).times(factor),
            fair_window: match level {
                ZERO => Num(u64::MAX),
                _ => half_window * odds,
            },
        }
    }
}

/// Returns the window for Quick Adapt if too few bytes arrived in the round, and either the rest
/// were lost or the RTT has doubled. Without one of those two signs, the ACKs are only late.
pub(super) fn quick_adapt(config: &Config, path: &Path, ack: &Ack) -> Option<Num> {
    let (round, beta) = (&path.round, fraction(config.params.beta_ppm));
    let is_short = n(round.acked_bytes) < n(round.expected_bytes).times(beta);
    let is_delayed = n(ack.rtt_us.unwrap_or(0)) > path.base_us() * 2;
    (is_short && (round.lost_bytes != 0 || is_delayed)).then_some(n(round.acked_bytes))
}
