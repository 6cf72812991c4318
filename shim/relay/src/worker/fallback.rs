//! What becomes of a call whose handshake has failed.
//!
//! A server that starts to listen between the handshake and the fallback would get a plain
//! connection, although it has the shim. So where the port may just have opened, the relay
//! first probes it by TCP. A shimmed server has its UDP port before its TCP port opens, and
//! so a second handshake after the probe is conclusive.

use std::time::{Duration, Instant};

use mio::Interest;
use uno_control::FallbackReason;
use uno_proto::Error;

use super::caller::{CALLER_CHECK_INTERVAL, Call, Retry};
use super::context::Context;
use super::token::Source;
use super::turn::Next;
use crate::history::may_be_closed;
use crate::syn_probe::SynProbe;
use crate::sync::lock;
use crate::{profile, sys};

/// Why the handshake failed, and whether to check the TCP port before acting on that.
pub fn diagnose(
    call: &Call,
    error: Option<Error>,
    cx: &Context,
    now: Instant,
) -> (FallbackReason, bool) {
    let presumed = call
        .retry
        .map_or(FallbackReason::Unreachable, |retry| retry.reason);
    let reason = error.map_or(presumed, profile::fallback_reason);
    tracing::debug!(remote = %call.remote, ?error, "the handshake failed: {reason}");
    let mut history = lock(&cx.shared.history);
    if error == Some(Error::Unreachable) {
        history.on_refusal(call.remote.ip(), now, now - call.started);
    }
    let was_open = history.on_handshake_failed(call.remote, reason);
    let is_in_doubt = match (error, was_open) {
        // Without fallback only silence is in doubt. A closed port causes it if ICMP is filtered.
        _ if !call.profile.fallback => matches!(error, None | Some(Error::ConnectTimeout)),
        // A client that retries, or a silence in which the server may have started.
        (_, Some(false)) | (None | Some(Error::ConnectTimeout), None) => true,
        _ => false,
    };
    (
        reason,
        is_in_doubt && may_be_closed(reason) && call.retry.is_none(),
    )
}

/// A call that waits for the probe of its TCP port.
pub struct PortCheck {
    /// The call and its probe, until that is answered.
    waiting: Option<(Box<Call>, SynProbe)>,
    reason: FallbackReason,
    started: Instant,
}

impl PortCheck {
    pub fn start(
        call: Box<Call>,
        reason: FallbackReason,
        cx: &Context,
        task: usize,
        now: Instant,
    ) -> Result<Self, Box<Call>> {
        let token = Source::Far.token(task);
        let probe = SynProbe::start(call.local.ip(), call.remote).and_then(|probe| {
            sys::watch(&cx.registry, &probe.0, token, Interest::WRITABLE).map(|()| probe)
        });
        let Ok(probe) = probe else { return Err(call) };
        Ok(Self {
            waiting: Some((call, probe)),
            reason,
            started: now,
        })
    }

    pub fn run(&mut self, cx: &mut Context, now: Instant) -> Next {
        let Some((mut call, probe)) = self.waiting.take() else {
            return Next::Done;
        };
        let (took, may_fall_back) = (now - self.started, call.profile.fallback);
        // Where TCP is never used, a firewall may well block it.
        let longest_wait = (self.started - call.started).min(call.profile.connect_timeout / 4);
        let give_up_at = (!may_fall_back).then(|| self.started + longest_wait);
        let answer = probe.answer();
        let errno = match &answer {
            None if give_up_at.is_none_or(|at| now < at) => {
                if !call.caller.is_waiting(cx) {
                    return Next::Done;
                }
                self.waiting = Some((call, probe));
                return Next::Sleep(Some(give_up_at.unwrap_or(now + CALLER_CHECK_INTERVAL)));
            }
            Some(Err(error)) => error.raw_os_error(),
            None | Some(Ok(())) => None,
        };
        drop(probe);
        if errno == Some(libc::ECONNREFUSED) {
            let mut history = lock(&cx.shared.history);
            history.on_refusal(call.remote.ip(), now, took);
            history.on_plain_answer(call.remote, false, None);
        }
        if let Some(errno) = errno.filter(|&errno| may_fall_back || errno == libc::ECONNREFUSED) {
            call.fail(cx, errno);
            return Next::Done;
        }
        // A probe that took long has lost a SYN, and says little of the round-trip time.
        let timeout = 2 * took.min(Duration::from_millis(500)) + call.margin();
        let has_timed_out = self.reason == FallbackReason::Timeout;
        call.started = now;
        call.retry = Some(Retry {
            reason: self.reason,
            timeout: (may_fall_back || has_timed_out).then_some(timeout),
        });
        if has_timed_out && !matches!(answer, Some(Ok(()))) && !may_fall_back {
            return Next::HandshakeFailed(call, None);
        }
        Next::Retry(call)
    }
}

/// Ends a call that UnoRC cannot carry, unless the relay should make it by TCP.
pub fn fall_back(call: Box<Call>, reason: FallbackReason, cx: &mut Context) -> Option<Box<Call>> {
    let refusal = profile::refusal(&call.profile, reason);
    // The others are recorded if TCP finds the port open.
    if refusal.is_some() || !may_be_closed(reason) {
        lock(&cx.shared.history).record(call.remote, reason, refusal.is_some());
    }
    match refusal {
        Some(errno) => call.fail(cx, errno),
        None if call.hand_back(cx) || !call.caller.is_waiting(cx) => {}
        None => return Some(call),
    }
    None
}
