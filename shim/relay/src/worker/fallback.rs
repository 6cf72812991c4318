//! What becomes of a call whose handshake is refused or stays unanswered.

use std::io;
use std::time::{Duration, Instant};

use mio::Interest;
use uno_control::FallbackReason;
use uno_proto::{Connection, Error};

use super::caller::{CALLER_CHECK_INTERVAL, Call};
use super::context::Context;
use super::token::Source;
use crate::history::may_be_closed;
use crate::race::Step;
use crate::syn_probe::SynProbe;
use crate::sync::lock;
use crate::{profile, sys};

/// A hello that takes longer than this has met no path worth using. A call goes on for as long
/// without its caller, so that the next one need not wait again.
pub const LONGEST_ANSWER: Duration = Duration::from_secs(3);

/// How a call's handshake stands.
pub enum Progress {
    Until(Instant),
    /// The caller has left.
    Abandoned,
    /// TCP would fail too, with this `errno`.
    Failed(i32),
    FallBack(FallbackReason),
}

/// Runs the call's [race](crate::race).
pub fn watch(
    call: &mut Call,
    connection: &mut Connection,
    cx: &mut Context,
    task: usize,
    now: Instant,
) -> Progress {
    if let Some(at) = connection.deferred_at().filter(|&at| at > call.started) {
        lock(&cx.shared.history).on_handshake_succeeded(call.dial.remote, at);
        call.race.on_deferred(at);
        (call.started, call.probe) = (at, None);
    }
    if let Some(answer) = call.probe.as_ref().and_then(SynProbe::answer) {
        let probe = call.probe.take();
        match answer {
            Ok(()) => (call.race).on_open(now, probe.and_then(SynProbe::rtt).unwrap_or_default()),
            Err(error) => return on_probe_failed(call, &error, cx, now),
        }
    }
    if now >= call.check_at {
        call.check_at = now + CALLER_CHECK_INTERVAL;
        let may_learn = call.race.rules.may_fall_back && now < call.started + LONGEST_ANSWER;
        if (!may_learn || connection.deferred_at().is_some()) && !call.caller.is_waiting(cx) {
            return Progress::Abandoned;
        }
    }
    match connection.error() {
        None => {}
        Some(error) if awaits_probe(call, error) => return Progress::Until(call.check_at),
        Some(error) => return on_refused(call, error, cx, now),
    }
    if call.race.is_open()
        && let Some(at) = lock(&cx.shared.history)
            .silences
            .answered_at(call.dial.remote)
        && at > call.started
    {
        call.race.on_other_answer(at);
    }
    loop {
        match call.race.step(now) {
            Step::Wait(until) => {
                return Progress::Until(until.map_or(call.check_at, |at| at.min(call.check_at)));
            }
            Step::Probe => {
                match start_probe(call, cx, task).map_err(|error| error.raw_os_error()) {
                    Ok(()) => connection.ping(now),
                    Err(Some(errno @ (libc::ENETUNREACH | libc::EHOSTUNREACH))) => {
                        if !call.race.on_no_route(call.started, now) {
                            return Progress::Failed(errno);
                        }
                    }
                    Err(_) => return on_silence(call, cx, now),
                }
            }
            Step::Ping => connection.ping(now),
            Step::GiveUp => return on_silence(call, cx, now),
        }
    }
}

fn start_probe(call: &mut Call, cx: &Context, task: usize) -> io::Result<()> {
    let probe = SynProbe::start(
        call.local.ip(),
        call.dial.remote,
        call.options().traffic_class,
    )?;
    sys::watch(
        &cx.registry,
        &probe.0,
        Source::Far.token(task),
        Interest::WRITABLE,
    )?;
    call.probe = Some(probe);
    Ok(())
}

/// A server that starts between the refusal and the fallback would get a plain connection.
fn awaits_probe(call: &Call, error: Error) -> bool {
    call.race.rules.was_closed
        && call.race.is_probing()
        && may_be_closed(profile::fallback_reason(error))
}

fn on_probe_failed(call: &Call, error: &io::Error, cx: &Context, now: Instant) -> Progress {
    let (remote, errno) = (call.dial.remote, error.raw_os_error().unwrap_or(libc::EIO));
    if errno == libc::ECONNREFUSED {
        let mut history = lock(&cx.shared.history);
        history.on_refusal(remote.ip(), now);
        history.on_handshake_failed(remote, FallbackReason::Unreachable);
        history.on_plain_answer(remote, false, None);
    }
    Progress::Failed(errno)
}

fn on_refused(call: &Call, error: Error, cx: &Context, now: Instant) -> Progress {
    let (remote, reason) = (call.dial.remote, profile::fallback_reason(error));
    tracing::debug!(%remote, ?error, "the handshake failed: {reason}");
    let mut history = lock(&cx.shared.history);
    if error == Error::Unreachable {
        history.on_refusal(remote.ip(), now);
    }
    history.silences.on_refusal(remote);
    history.on_handshake_failed(remote, reason);
    Progress::FallBack(reason)
}

fn on_silence(call: &Call, cx: &Context, now: Instant) -> Progress {
    let (remote, rules) = (call.dial.remote, call.race.rules);
    tracing::debug!(%remote, "the handshake got no answer");
    let mut history = lock(&cx.shared.history);
    let reason = match rules.is_rationing && rules.may_fall_back {
        true => FallbackReason::Unreachable,
        false => FallbackReason::Timeout,
    };
    if rules.may_fall_back && call.race.is_open() && !rules.is_rationing {
        history.on_silence(&call.dial, now);
    } else {
        history.on_handshake_failed(remote, reason);
    }
    Progress::FallBack(reason)
}

/// Ends a call that UnoRC cannot carry, unless the relay should make it by TCP.
pub fn fall_back(
    mut call: Box<Call>,
    reason: FallbackReason,
    cx: &mut Context,
) -> Option<Box<Call>> {
    call.probe = None;
    let refusal = profile::refusal(&call.dial.profile, reason);
    // The others are recorded if TCP finds the port open.
    if refusal.is_some() || !may_be_closed(reason) {
        lock(&cx.shared.history).record(call.dial.remote, reason, refusal.is_some());
    }
    match refusal {
        Some(errno) => call.fail(cx, errno),
        None if call.hand_back(cx) || !call.caller.is_waiting(cx) => {}
        None => return Some(call),
    }
    None
}
