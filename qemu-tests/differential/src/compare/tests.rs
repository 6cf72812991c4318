use super::*;
use crate::case::{Fault, Host, Program, Service};
use crate::draw;
use crate::record::Note;
use Outcome::{Done, EndOfFile};
use Role::{Client, Server};

const BYTES: u64 = 100;

/// A client with a DSCP and a user timeout writes and aborts, and a server reads to the end.
fn case() -> Case {
    let program = |steps: &[Step]| Program {
        steps: steps.to_vec(),
        ..Program::default()
    };
    let options = [Setting::Dscp(46), Setting::UserTimeout(3000)].map(Step::Set);
    let mut case = draw::case(0);
    case.services = vec![Service {
        server_host: 1,
        connections: 1,
        backlog: 1,
        has_listener_each: false,
        client: program(&[
            Step::Open,
            Step::Write(BYTES),
            options[0],
            options[1],
            Step::Abort,
        ]),
        server: program(&[Step::Open, Step::Read(BYTES), Step::ReadToEnd]),
    }];
    (case.hosts, case.faults) = ([Host::default(); 2], Vec::new());
    (case.network.obstacle, case.has_key) = (None, false);
    case
}

fn fault(harm: Harm, lasts_ms: u64) -> Fault {
    Fault {
        place: case().places().next().unwrap(),
        turn: 0,
        delay_ms: 0,
        harm,
        lasts_ms,
    }
}

/// A run from its calls, each with a role, a step, an outcome and the second at which it ends.
fn run(calls: &[(Role, usize, Outcome, u64)]) -> Record {
    let mut record = Record::default();
    for &(role, step, outcome, second) in calls {
        let moved = |mover| BYTES * u64::from((role, step, outcome) == (mover, 1, Done));
        let note = Note {
            place: Place {
                service: 0,
                role,
                step,
            },
            turn: 0,
            outcome: Some(outcome),
            read: moved(Server),
            written: moved(Client),
        };
        record.add(Duration::from_secs(second), note);
    }
    record
}

fn kinds(case: &Case, tcp: &[Record], shim: &Record) -> Vec<Kind> {
    let found = differences(case, tcp, shim);
    found.iter().map(|difference| difference.kind).collect()
}

/// The kinds where each run has just one call of the same step.
fn of_step(role: Role, step: usize, tcp: &[(Outcome, u64)], shim: (Outcome, u64)) -> Vec<Kind> {
    let run = |&(outcome, second): &(Outcome, u64)| run(&[(role, step, outcome, second)]);
    kinds(
        &case(),
        &tcp.iter().map(run).collect::<Vec<_>>(),
        &run(&shim),
    )
}

#[test]
fn what_succeeds_in_every_run_of_tcp_must_succeed_by_the_time_of_the_slowest() {
    let tcp = [(Done, 1), (Done, 5)];
    assert_eq!(of_step(Client, 1, &tcp, (Done, 6)), []);
    assert_eq!(of_step(Client, 1, &tcp, (Done, 7)), [Kind::Late]);
    assert_eq!(of_step(Client, 1, &tcp, (RESET, 1)), [Kind::Failed]);
    assert_eq!(of_step(Client, 0, &tcp, (Done, 7)), [Kind::Connect]);
    assert_eq!(of_step(Client, 1, &[(Done, 1), (RESET, 1)], (RESET, 1)), []);
}

#[test]
fn tcp_promises_nothing_after_a_failure_that_the_shim_is_spared() {
    let with = |read, second, written| run(&[(Server, 1, read, 5), (Client, 1, written, second)]);
    let kinds = |second| kinds(&case(), &[with(RESET, second, Done)], &with(Done, 60, Done));
    assert_eq!((kinds(4), kinds(6)), (vec![Kind::Late], vec![]));
}

#[test]
fn one_of_several_connections_may_lose_what_it_writes_into_an_outage_and_aborts() {
    let kinds = |connections, written_at| {
        let mut case = case();
        case.services[0].connections = connections;
        case.faults = vec![fault(Harm::Outage { from: None }, 10_000)];
        let with = |second, read| Record {
            faults: vec![(0, Duration::from_secs(20))],
            ..run(&[
                (Client, 1, Done, second),
                (Client, 4, Done, second),
                (Server, 1, read, 31),
            ])
        };
        let tcp = [with(5, Done), with(40, Done)];
        kinds(&case, &tcp, &with(written_at, RESET))
    };
    assert_eq!(kinds(2, 25), []);
    assert_eq!(kinds(2, 10), [Kind::LostBytes]);
    assert_eq!(kinds(1, 25), [Kind::LostBytes]);
}

#[test]
fn a_variation_that_never_connects_excuses_no_later_failure() {
    let with = |write| run(&[(Client, 0, Done, 1), (Client, 1, write, 2)]);
    let tcp = [with(Done), run(&[(Client, 0, TIMED_OUT, 127)])];
    assert_eq!(kinds(&case(), &tcp, &with(RESET)), [Kind::Failed]);
}

#[test]
fn only_the_connections_that_a_server_takes_or_queues_are_promised() {
    let with = |connects| {
        let mut record = run(&[(Server, 0, Done, 1)]);
        let connect = run(&[(Client, 0, Done, 1)]).calls[0].note;
        for turn in 0..connects {
            record.add(Duration::from_secs(1), Note { turn, ..connect });
        }
        record
    };
    assert_eq!(kinds(&case(), &[with(9)], &with(3)), []);
    assert_eq!(kinds(&case(), &[with(9)], &with(2)), [Kind::Connect]);
}

#[test]
fn bytes_that_were_written_without_an_error_must_arrive() {
    let with = |read| run(&[(Client, 1, Done, 1), (Server, 1, read, 1)]);
    assert_eq!(
        kinds(&case(), &[with(Done)], &with(EndOfFile)),
        [Kind::LostBytes]
    );
    let [mut tcp, shim] = [with(RESET), with(RESET)];
    assert_eq!(kinds(&case(), &[tcp.clone()], &shim), []);
    tcp.calls[1].note.read = 1;
    assert_eq!(kinds(&case(), &[tcp.clone()], &shim), [Kind::LostBytes]);

    let mut plain = case();
    plain.hosts[0].shim = Shim::Absent;
    assert_eq!(kinds(&plain, &[tcp.clone()], &shim), []);
    tcp.calls[1].note.read += u64::from(plain.network.mtu);
    assert_eq!(kinds(&plain, &[tcp], &shim), [Kind::LostBytes]);
}

#[test]
fn a_connection_times_out_when_tcps_does_and_with_its_error() {
    let tcp = [(TIMED_OUT, 3)];
    assert_eq!(of_step(Client, 1, &tcp, (TIMED_OUT, 4)), []);
    assert_eq!(of_step(Client, 1, &tcp, (Done, 1)), []);
    for shim in [(TIMED_OUT, 89), (RESET, 3), (Done, 20)] {
        assert_eq!(of_step(Client, 1, &tcp, shim), [Kind::Timer], "{shim:?}");
    }
}

#[test]
fn only_the_manuals_exceptions_excuse_a_wrong_end_of_a_timeout() {
    let (mut tcp, reset) = (
        run(&[(Client, 1, TIMED_OUT, 3)]),
        run(&[(Client, 1, RESET, 3)]),
    );
    let mut case = case();
    case.hosts[0].shim = Shim::Supervisor;
    assert_eq!(kinds(&case, &[tcp.clone()], &reset), []);

    let mut hang = reset;
    hang.calls[0].note.outcome = None;
    tcp.faults.push((0, Duration::ZERO));
    for (keeps_old, expected) in [(true, vec![Kind::Timer]), (false, vec![])] {
        case.faults = vec![fault(Harm::Renumber { keeps_old }, 0)];
        assert_eq!(kinds(&case, &[tcp.clone()], &hang), expected);
    }
}

#[test]
fn a_reset_does_not_become_an_end_of_file_or_a_hang() {
    assert_eq!(
        of_step(Server, 2, &[(RESET, 1)], (Done, 1)),
        [Kind::WrongError]
    );
    assert_eq!(
        of_step(Server, 1, &[(RESET, 1)], (EndOfFile, 1)),
        [Kind::WrongError]
    );
    assert_eq!(of_step(Server, 1, &[(RESET, 1)], (Done, 9)), []);
    let tcp = run(&[(Server, 1, RESET, 1)]);
    let mut shim = tcp.clone();
    shim.calls[0].note.outcome = None;
    assert_eq!(kinds(&case(), &[tcp], &shim), [Kind::WrongError]);
}

#[test]
fn a_timeout_replaces_a_reset_only_if_nothing_could_answer_for_the_peer() {
    let firewall = Some(Obstacle::Firewall {
        udp_timeout_ms: 30_000,
    });
    for (obstacle, outage_ms, peer_ends, expected) in [
        (firewall, 60_000, 1, vec![]),
        (None, 60_000, 1, vec![Kind::WrongError]),
        (firewall, 20_000, 1, vec![Kind::WrongError]),
        (firewall, 60_000, 890, vec![Kind::WrongError]),
    ] {
        let mut case = case();
        case.network.obstacle = obstacle;
        case.faults = vec![fault(Harm::Outage { from: None }, outage_ms)];
        let [tcp, shim] = [(RESET, 70), (TIMED_OUT, 900)].map(|(error, second)| Record {
            faults: vec![(0, Duration::ZERO)],
            ..run(&[(Client, 1, Done, peer_ends), (Server, 2, error, second)])
        });
        assert_eq!(kinds(&case, &[tcp], &shim), expected);
    }
}

#[test]
fn a_missing_connection_counts_at_its_connect_and_excuses_no_other() {
    let with = |turns: &[[Outcome; 2]]| {
        let mut record = Record::default();
        for (turn, outcomes) in (0..).zip(turns) {
            let steps = outcomes.iter().take(1 + usize::from(outcomes[0] == Done));
            for (step, &outcome) in steps.enumerate() {
                let mut call = run(&[(Client, step, outcome, 1)]).calls.remove(0);
                call.note.turn = turn;
                record.calls.push(call);
            }
        }
        record
    };
    let (whole, missing, broken) = ([Done; 2], [TIMED_OUT; 2], [Done, RESET]);
    let kinds = |tcp: &[Record], shim: &[_]| kinds(&case(), tcp, &with(shim));
    let (one, lucky) = ([whole, missing], [with(&[whole; 2])]);
    assert_eq!(kinds(&lucky, &one), [Kind::Connect]);
    let by_chance = [with(&[whole; 2]), with(&one)];
    assert_eq!(kinds(&by_chance, &one), []);
    assert_eq!(kinds(&by_chance, &[broken, missing]), [Kind::Failed]);

    // A variation with fewer connections still counts for those that it has.
    let unlucky = [with(&[whole; 2]), with(&[broken])];
    assert_eq!(kinds(&unlucky, &[broken; 2]), []);
}

#[test]
fn an_outage_widens_the_margin_only_once_it_is_over() {
    let mut case = case();
    case.faults
        .push(fault(Harm::Outage { from: None }, 600_000));
    let is_late = |tcp, shim| {
        let [mut tcp, shim] = [tcp, shim].map(|second| run(&[(Client, 1, Done, second)]));
        tcp.faults.push((0, Duration::ZERO));
        kinds(&case, &[tcp], &shim) == [Kind::Late]
    };
    assert!(is_late(10, 12) && !is_late(610, 731) && is_late(610, 732));
}

#[test]
fn wrong_bytes_and_kills_for_memory_are_differences() {
    assert_eq!(
        of_step(
            Server,
            1,
            &[(RESET, 1), (Done, 1)],
            (Outcome::WrongBytes, 1)
        ),
        [Kind::WrongData]
    );
    let killed = Record {
        memory_kills: 1,
        ..Record::default()
    };
    assert_eq!(
        kinds(&case(), &[Record::default()], &killed),
        [Kind::Memory]
    );
}

#[test]
fn packets_keep_their_dscp_and_go_as_unorc() {
    let sent = |dscp, tcp_payload_bytes| {
        let traffic = Traffic {
            bytes_by_dscp: [(dscp, BYTES)].into(),
            tcp_payload_bytes,
            udp_bytes: 0,
        };
        Record {
            traffic: [((0, Client), traffic)].into(),
            ..Record::default()
        }
    };
    let (mut case, tcp) = (case(), [sent(46, BYTES)]);
    assert_eq!(kinds(&case, &tcp, &sent(46, 0)), []);
    assert_eq!(
        kinds(&case, &tcp, &sent(0, BYTES)),
        [Kind::Dscp, Kind::NotCarried]
    );
    case.network.obstacle = Some(crate::case::Obstacle::DropsUdp);
    assert_eq!(kinds(&case, &tcp, &sent(46, BYTES)), []);
}
