//! Holds the shim's run against TCP's runs.
//!
//! A server cannot tell which of a client's connections it has accepted. So the turns of a step
//! are compared as a set: the shim's nth success with TCP's nth.

use crate::case::{Case, Harm, Obstacle, Place, Role, Setting, Shim, Step};
use crate::margin::slack;
use crate::record::{Call, Outcome, Record, Traffic};
use serde::{Deserialize, Serialize};
use std::fmt::{self, Display, Formatter};
use std::time::Duration;

const TIMED_OUT: Outcome = Outcome::Error(libc::ETIMEDOUT);
const RESET: Outcome = Outcome::Error(libc::ECONNRESET);
/// A relay without a connection or a listener leaves after this long.
const RELAY_IDLE: Duration = Duration::from_secs(30);

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum,
)]
pub enum Kind {
    /// A program saw bytes or an address that were not the peer's
    WrongData,
    /// A process was killed for memory
    Memory,
    /// Bytes that were written without an error did not arrive
    LostBytes,
    /// A `connect` failed, or was late
    Connect,
    /// Another call failed
    Failed,
    /// Another call was late
    Late,
    /// A connection did not time out when TCP's did, or not with its error
    Timer,
    /// A call ended in another way than TCP's failed
    WrongError,
    /// Packets lacked the socket's DSCP
    Dscp,
    /// Bytes went by plain TCP with a key, or with nothing in UnoRC's way
    NotCarried,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Difference {
    pub kind: Kind,
    pub text: String,
}

impl Kind {
    pub fn depends_on_timing(self) -> bool {
        !matches!(self, Self::WrongData | Self::Memory | Self::NotCarried)
    }
}

impl Display for Difference {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind, self.text)
    }
}

/// The ways in which `shim` is worse than all of `tcp`, which are runs of the case and of its
/// variations. Of the calls it gives only the earliest, since the others mostly follow from that.
pub fn differences(case: &Case, tcp: &[Record], shim: &Record) -> Vec<Difference> {
    let tcp = tcp.iter().collect();
    let runs = Runs { case, tcp, shim };
    let calls = case
        .places()
        .filter(|place| case.step(*place).is_compared());
    let earliest = calls
        .filter_map(|place| (runs.success(place)).or_else(|| runs.reaching(place).failure(place)))
        .min_by_key(|(time, _)| *time)
        .map(|(_, difference)| difference);
    let programs = || case.programs();
    let found = [
        runs.wrong_data(),
        runs.memory(),
        earliest.or_else(|| programs().find_map(|(service, role)| runs.bytes(service, role))),
        programs().find_map(|(service, role)| runs.dscp(service, role)),
        programs().find_map(|(service, role)| runs.carried(service, role)),
    ];
    found.into_iter().flatten().collect()
}

struct Runs<'a> {
    case: &'a Case,
    tcp: Vec<&'a Record>,
    shim: &'a Record,
}

impl Runs<'_> {
    /// Without the variations that made too few connections to say how a later step fails.
    fn reaching(&self, place: Place) -> Self {
        let mut tcp = self.tcp.clone();
        if let Some(connect) = self.connect_before(place) {
            let made = |run: &Record| run.successes(connect).len();
            tcp.retain(|run| made(run) >= made(self.tcp[0]).min(made(self.shim)));
        }
        Self { tcp, ..*self }
    }

    /// The `connect` that a step depends on, unless it is that step.
    fn connect_before(&self, place: Place) -> Option<Place> {
        (self.opening(place.service, Role::Client)).filter(|it| *it != place)
    }

    /// A client's `connect`, or a server's `accept`.
    fn opening(&self, service: usize, role: Role) -> Option<Place> {
        let is_it =
            |it: &Place| (it.service, it.role, self.case.step(*it)) == (service, role, Step::Open);
        self.case.places().find(is_it)
    }

    fn deadline(&self, run: &Record, time: Duration) -> Duration {
        time + slack(self.case, run, time)
    }

    fn at(&self, place: Place, kind: Kind, text: String) -> Difference {
        let text = format!("{place}, {}: {text}", self.case.step(place));
        Difference { kind, text }
    }

    /// When a step that succeeds more often under the shim first failed in `run`. A failure ends
    /// a turn early, so from then on the service's programs do other things in the two runs.
    fn parting(&self, run: &Record, service: usize) -> Duration {
        let places = self.case.places().filter(|place| place.service == service);
        let better =
            places.filter(|place| self.shim.successes(*place).len() > run.successes(*place).len());
        let failures = (better.flat_map(|place| run.at(place))).filter(|call| call.has_failed());
        let times = failures
            .map(|call| call.ended)
            .chain(self.cut_off(run, service));
        times.min().unwrap_or(Duration::MAX)
    }

    /// Of "What cannot be equal to TCP": a program whose address is gone cannot hear of a timeout.
    /// This is when it first did in `run`.
    fn cut_off(&self, run: &Record, service: usize) -> Option<Duration> {
        let loses_address =
            |index: usize| self.case.faults[index].harm == Harm::Renumber { keeps_old: false };
        let (_, lost) = run.faults.iter().find(|(index, _)| loses_address(*index))?;
        let on_host_0 = |role: &Role| self.case.services[service].host(*role) == 0;
        let calls = run.of(service, Role::BOTH.into_iter().find(on_host_0)?);
        let times = calls
            .filter(|call| call.has_failed())
            .map(|call| call.ended);
        times.filter(|time| time > lost).min()
    }

    /// The most calls of a `connect` at `place` that its server has taken or queued in `run`. TCP
    /// answers any SYN that comes while the queue has room, and those beyond this never get in.
    fn admitted(&self, run: &Record, place: Place) -> Option<usize> {
        let service = &self.case.services[place.service];
        let [connect, accept] = Role::BOTH.map(|role| self.opening(place.service, role));
        let accept = accept?;
        (connect == Some(place) && !service.has_listener_each)
            .then(|| run.successes(accept).len() + service.backlog.unsigned_abs() as usize + 1)
    }

    /// The bytes that each of a program's turns wrote into an outage and then gave up by an abort.
    /// TCP loses those too.
    fn abandoned(&self, run: &Record, service: usize, role: Role) -> Vec<u64> {
        let rtt = Duration::from_millis(self.case.network.rtt_ms);
        let is_cut = |time: Duration| {
            run.faults.iter().any(|&(index, struck)| {
                let fault = self.case.faults[index];
                let end = struck + Duration::from_millis(fault.lasts_ms);
                matches!(fault.harm, Harm::Outage { .. }) && time + rtt >= struck && time < end
            })
        };
        let cut = || run.of(service, role).filter(|call| is_cut(call.began));
        let written = |abort: &Call| {
            let own = cut().filter(|call| call.note.turn == abort.note.turn);
            own.map(|call| call.note.written).sum()
        };
        let aborts = cut().filter(|call| self.case.step(call.note.place) == Step::Abort);
        aborts.map(written).filter(|bytes| *bytes > 0).collect()
    }

    /// How many more turns and bytes a reader's peer has abandoned under the shim than in `run`.
    /// With several connections, their order on the link decides which of them an outage meets.
    fn abandoned_beyond(&self, run: &Record, service: usize, reader: Role) -> (usize, u64) {
        if self.case.services[service].connections == 1 {
            return (0, 0);
        }
        let [ours, theirs] =
            [self.shim, run].map(|run| self.abandoned(run, service, reader.peer()));
        let bytes = |turns: &[u64]| turns.iter().sum::<u64>();
        (
            ours.len().saturating_sub(theirs.len()),
            bytes(&ours).saturating_sub(bytes(&theirs)),
        )
    }

    /// Whatever succeeded must succeed, in time. It also gives the time in TCP's first run.
    fn success(&self, place: Place) -> Option<(Duration, Difference)> {
        let binding = |run: &&Record| {
            let (mut times, parting) = (run.successes(place), self.parting(run, place.service));
            times.retain(|time| *time < parting);
            times.truncate(self.admitted(run, place).unwrap_or(usize::MAX));
            if self.case.step(place).reads() {
                let (turns, _) = self.abandoned_beyond(run, place.service, place.role);
                let resets = (self.shim.at(place)).filter(|call| call.note.outcome == Some(RESET));
                times.truncate(times.len().saturating_sub(turns.min(resets.count())));
            }
            times
        };
        let tcp: Vec<_> = self.tcp.iter().map(binding).collect();
        let shim = self.shim.successes(place);
        // A missing connection is judged at its `connect`, and not again at each later step.
        let made = |run: &Record| Some(run.successes(self.connect_before(place)?).len());
        let fewer = made(self.shim).filter(|_| made(self.shim) < made(self.tcp[0]));
        // A variation says nothing about a connection that it has not made. Else moving an outage
        // before `connect` would excuse whatever it does to open connections.
        let about = |nth: usize| {
            let least = made(self.tcp[0]).min(Some(nth + 1));
            (self.tcp.iter().zip(&tcp)).filter(move |(run, _)| made(run) >= least)
        };
        let promised = (0..fewer.unwrap_or(usize::MAX))
            .take_while(|&nth| about(nth).all(|(_, times)| nth < times.len()))
            .count();
        let deadline = |nth| {
            about(nth)
                .map(|(run, times)| self.deadline(run, times[nth]))
                .max()
        };
        let nth =
            (0..promised).find(|&nth| shim.get(nth).is_none_or(|&at| Some(at) > deadline(nth)))?;
        let step = self.case.step(place);
        let (kind, text) = if shim.len() < promised {
            let example = self.shim.at(place).find(|call| !call.is_done());
            let example = example.map_or("the others never begin".into(), Call::to_string);
            let mut writer = self.shim.of(place.service, place.role.peer());
            let is_silent =
                writer.all(|call| !matches!(call.note.outcome, Some(Outcome::Error(_))));
            let is_accept = (step, place.role) == (Step::Open, Role::Server);
            let has_unread = self.unread(place.service, place.role) > 0;
            let kind = if has_unread && (is_accept || (is_silent && step.reads())) {
                Kind::LostBytes
            } else {
                Kind::Failed
            };
            let count = shim.len();
            (
                kind,
                format!("succeeds {promised} times over TCP and {count} under the shim; {example}"),
            )
        } else {
            let (ours, theirs, limit) = (shim[nth], tcp[0][nth], deadline(nth)?);
            let text = format!(
                "success {nth} comes at {ours:.3?}; TCP's at {theirs:.3?}, which allows {limit:.3?}"
            );
            (Kind::Late, text)
        };
        let is_connect = (step, place.role) == (Step::Open, Role::Client);
        let kind = if is_connect { Kind::Connect } else { kind };
        Some((tcp[0][nth], self.at(place, kind, text)))
    }

    /// A step that fails in the same way in all of TCP's runs must not fail in another, or hang.
    /// It may succeed, unless that is after TCP has timed out, or hides a reset.
    fn failure(&self, place: Place) -> Option<(Duration, Difference)> {
        let (mut first, mut deadline) = (None::<&Call>, Duration::ZERO);
        for run in &self.tcp {
            let failed = run.at(place).find(|call| !call.is_done())?;
            if self
                .cut_off(run, place.service)
                .is_some_and(|time| failed.ended >= time)
            {
                return None;
            }
            for call in run.at(place) {
                let outcome = call.note.outcome?;
                if !call.is_done() && first.get_or_insert(call).note.outcome != Some(outcome) {
                    return None;
                }
                // The kernel's long timers fire up to an eighth late.
                let coarse = (call.ended - call.began) / 8;
                deadline = deadline.max(self.deadline(run, call.ended) + coarse);
            }
        }
        let (first, step) = (first?, self.case.step(place));
        let expected = first.note.outcome?;
        let peer = self.case.services[place.service].program(place.role.peer());
        let hides_reset = step == Step::ReadToEnd
            && expected == RESET
            && peer.steps.contains(&Step::Abort)
            && self.shim.successes(place).len() > self.most_successes(place);
        // Of "What cannot be equal to TCP": a supervised read or write has no timeout error.
        let host = self.case.hosts[self.case.services[place.service].host(place.role)];
        let may_reset =
            expected == TIMED_OUT && host.shim == Shim::Supervisor && step != Step::Open;
        let is_unanswered = |call| expected == RESET && self.hides_a_peer_that_left(place, call);
        let is_wrong = |call: &&Call| match call.note.outcome {
            Some(RESET | TIMED_OUT) if is_unanswered(call.ended) => false,
            Some(RESET) if may_reset => call.ended > deadline,
            Some(Outcome::Done) => hides_reset || (expected == TIMED_OUT && call.ended > deadline),
            Some(outcome) => outcome != expected || call.ended > deadline,
            None => true,
        };
        let call = self.shim.at(place).find(is_wrong)?;
        if self.has_done_better(place, call) {
            return None;
        }
        let kind = if expected == TIMED_OUT {
            Kind::Timer
        } else {
            Kind::WrongError
        };
        let text = format!("over TCP {first}, which allows {deadline:.3?}; under the shim {call}");
        Some((first.ended, self.at(place, kind, text)))
    }

    /// Of "What cannot be equal to TCP": after an outage that the peer's relay has not outlasted,
    /// only ICMP can tell that the connection is gone. The call at `place` failed at `time`.
    fn hides_a_peer_that_left(&self, place: Place, time: Duration) -> bool {
        let drops_icmp = matches!(
            self.case.network.obstacle,
            Some(Obstacle::Firewall { .. } | Obstacle::Nat { .. })
        );
        let is_long_outage = |&(index, struck): &(usize, Duration)| {
            let fault = self.case.faults[index];
            matches!(fault.harm, Harm::Outage { .. })
                && Duration::from_millis(fault.lasts_ms) > RELAY_IDLE
                && struck < time
        };
        let host = |place: Place| self.case.services[place.service].host(place.role);
        let keeps_its_relay = |call: &Call| {
            host(call.note.place) != host(place)
                && (call.note.outcome.is_none() || call.ended + RELAY_IDLE > time)
        };
        drops_icmp
            && self.shim.faults.iter().any(is_long_outage)
            && !self.shim.calls.iter().any(keeps_its_relay)
    }

    fn most_successes(&self, place: Place) -> usize {
        let counts = self.tcp.iter().map(|run| run.successes(place).len());
        counts.max().unwrap_or(0)
    }

    /// Whether a step of the service has succeeded more often than over TCP, other than by
    /// `call`. TCP's runs then say nothing about how `call` should end.
    fn has_done_better(&self, place: Place, call: &Call) -> bool {
        let is_other =
            |other: &Place| other.service == place.service && !(*other == place && call.is_done());
        let mut others = self.case.places().filter(is_other);
        others.any(|other| self.shim.successes(other).len() > self.most_successes(other))
    }

    /// How many of the bytes that its peer wrote a program has not read under the shim.
    fn unread(&self, service: usize, role: Role) -> u64 {
        let writes = self.shim.of(service, role.peer());
        let written: u64 = writes.map(|call| call.note.written).sum();
        written.saturating_sub(read(self.shim, service, role, Duration::MAX))
    }

    /// Whatever TCP delivered must arrive, even in a step that then fails.
    fn bytes(&self, service: usize, role: Role) -> Option<Difference> {
        let binding = |run: &&Record| {
            let (_, abandoned) = self.abandoned_beyond(run, service, role);
            read(run, service, role, self.parting(run, service)).saturating_sub(abandoned)
        };
        let promised = self.tcp.iter().map(binding).min()?;
        let arrived = read(self.shim, service, role, Duration::MAX);
        // After a fallback both runs are plain TCP, and differ in a cut stream's last packet.
        let cut = self.shim.of(service, role).filter(|call| call.has_failed());
        let packets = cut.filter(|_| !self.case.can_be_carried()).count() as u64;
        let chance = packets * u64::from(self.case.network.mtu);
        (arrived + chance < promised && self.unread(service, role) > 0).then(|| Difference {
            kind: Kind::LostBytes,
            text: format!(
                "{role} {service} reads {promised} bytes over TCP and {arrived} under the shim"
            ),
        })
    }

    fn wrong_data(&self) -> Option<Difference> {
        let is_wrong = |call: &&Call| {
            matches!(
                call.note.outcome,
                Some(Outcome::WrongBytes | Outcome::WrongPeer)
            )
        };
        let call = self.shim.calls.iter().find(is_wrong)?;
        Some(self.at(call.note.place, Kind::WrongData, call.to_string()))
    }

    fn memory(&self) -> Option<Difference> {
        let kills = self.shim.memory_kills;
        (kills > 0 && self.tcp[0].memory_kills == 0).then(|| Difference {
            kind: Kind::Memory,
            text: format!("{kills} processes are killed for memory, and none over TCP"),
        })
    }

    /// If nine tenths of TCP's bytes have the DSCP, half of the shim's must. Answers that
    /// belong to no socket have none.
    fn dscp(&self, service: usize, role: Role) -> Option<Difference> {
        let steps = &self.case.services[service].program(role).steps;
        let dscp = steps.iter().find_map(|step| match step {
            Step::Set(Setting::Dscp(dscp)) => Some(dscp),
            _ => None,
        })?;
        let percent = |run: &Record| {
            let bytes = &run.traffic.get(&(service, role))?.bytes_by_dscp;
            Some(100 * bytes.get(dscp).unwrap_or(&0) / bytes.values().sum::<u64>())
        };
        let ours = percent(self.shim)?;
        (ours < 50 && self.tcp.iter().all(|run| percent(run) >= Some(90))).then(|| Difference {
            kind: Kind::Dscp,
            text: format!("{ours}% of the bytes from {role} {service} have DSCP {dscp}"),
        })
    }

    /// A shim that always fell back would pass every other check.
    fn carried(&self, service: usize, role: Role) -> Option<Difference> {
        let case = self.case;
        let is_easy = case.can_be_carried()
            && case.faults.is_empty()
            && case.services[service].server.start_ms == 0;
        let Traffic {
            tcp_payload_bytes, ..
        } = self.shim.traffic.get(&(service, role))?;
        ((case.has_key || is_easy) && *tcp_payload_bytes > 0).then(|| Difference {
            kind: Kind::NotCarried,
            text: format!("{role} {service} sends {tcp_payload_bytes} bytes by plain TCP"),
        })
    }
}

fn read(run: &Record, service: usize, role: Role, until: Duration) -> u64 {
    let calls = run.of(service, role).filter(|call| call.ended <= until);
    calls.map(|call| call.note.read).sum()
}

#[cfg(test)]
mod tests;
