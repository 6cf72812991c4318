// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Learns how a TCP peer echoes marks, which the handshake does not say.
//!
//! A DCTCP-style receiver sets ECE on just the ACKs of marked data. A classic
//! one (RFC 3168) keeps setting it until a segment with CWR arrives, which makes
//! one mark look like a round trip of them. The two differ in where a run of ECE
//! ends: a classic run ends only at the ACK of the CWR segment.
//!
//! A classic receiver also acknowledges every CWR at once. So a sender that sets
//! CWR on all its segments gets an echo that is nearly exact.

use super::diag::Feedback;

/// Runs in a row that must end at the CWR segment. An exact echo does so only by chance.
const CLASSIC_RUNS: u8 = 6;
/// The count after a run has ended at another segment, which a classic receiver never does.
const PROVEN_EXACT: u8 = u8::MAX;

/// What the runs of ECE have shown so far. All zeroes is a new connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub struct EchoDetector {
    runs_ended_by_cwr: u8,
}

impl EchoDetector {
    /// Takes in the first ACK without ECE after a run of them, and whether it
    /// is the one that acknowledges the CWR segment.
    pub fn on_run_end(&mut self, acknowledges_cwr: bool) {
        if self.runs_ended_by_cwr < CLASSIC_RUNS {
            self.runs_ended_by_cwr = if acknowledges_cwr {
                self.runs_ended_by_cwr.saturating_add(1)
            } else {
                PROVEN_EXACT
            };
        }
    }

    /// Whether the peer has proved that its echo is exact, so that it need not be watched further.
    pub fn is_proven_exact(&self) -> bool {
        self.runs_ended_by_cwr == PROVEN_EXACT
    }

    /// The peer's kind of echo. It counts as exact until it has proved to be classic.
    pub fn feedback(&self) -> Feedback {
        if self.runs_ended_by_cwr == CLASSIC_RUNS {
            Feedback::Classic
        } else {
            Feedback::Exact
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(runs: &[bool]) -> Feedback {
        let mut detector = EchoDetector::default();
        runs.iter().for_each(|at_cwr| detector.on_run_end(*at_cwr));
        detector.feedback()
    }

    #[test]
    fn runs_that_always_end_at_cwr_are_classic() {
        assert_eq!(verdict(&[true; 5]), Feedback::Exact);
        assert_eq!(verdict(&[true; 6]), Feedback::Classic);
    }

    #[test]
    fn one_run_that_ends_elsewhere_is_exact_for_good() {
        assert_eq!(
            verdict(&[&[true, false][..], &[true; 9]].concat()),
            Feedback::Exact
        );
    }

    #[test]
    fn the_exact_echo_that_cwr_forces_does_not_change_the_verdict() {
        assert_eq!(
            verdict(&[[true; 6], [false; 6]].concat()),
            Feedback::Classic
        );
    }
}
