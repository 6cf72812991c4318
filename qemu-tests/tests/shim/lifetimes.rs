//! The end of a container or a relay loses no data that was written, and no other's listener.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

use uno_qemu_tests::{Engine, Network, eventually};

use crate::calls::*;
use crate::program::{Program, meet, under};
use crate::sites::*;

/// The buffers on the sender's host take it at once, and the slow link needs a second for it.
const LEN: usize = 1 << 20;

fn slow_down(network: &Network) {
    let netem = "root netem limit 100000 delay 10ms rate 8mbit";
    (network.router).sh(&format!(
        "for end in client server; do tc qdisc replace dev to-$end {netem}; done"
    ));
}

fn send(mut stream: TcpStream) -> TcpStream {
    stream.write_all(&pattern(LEN)).unwrap();
    stream
}

/// Meets when it listens, and again each time that it has received [`LEN`] bytes and their end.
fn receiver() {
    let listener = listen();
    loop {
        meet();
        assert!(read_all(&accept(&listener)) == pattern(LEN));
    }
}

#[test]
fn what_a_container_wrote_arrives_however_its_program_exits() {
    in_virtual_time(Engine::Uml, |network| {
        slow_down(network);
        let server = serve(&network.server, KEYED, receiver);
        let closing: fn() = || drop(send(connect()));
        let not_closing: fn() = || std::mem::forget(send(connect()));
        let abrupt: fn() = || {
            let _open = send(connect());
            // SAFETY: it takes no pointer.
            unsafe { libc::_exit(0) }
        };
        let quick: fn() = || {
            unsafe extern "C" {
                safe fn quick_exit(status: i32) -> !;
            }
            let _open = send(connect());
            quick_exit(0)
        };
        let executing: fn() = || {
            drop(send(connect()));
            panic!("{}", Command::new("true").exec());
        };
        // Here process 1 is a program without the shim.
        let below_init = format!("{CONTAINER} timeout 200");
        for (container, job) in [
            (CONTAINER, closing),
            (CONTAINER, not_closing),
            (CONTAINER, abrupt),
            (CONTAINER, quick),
            (&below_init, not_closing),
            (&below_init, executing),
        ] {
            Program::run(&network.client, &under(container, KEYED), job);
            server.meet();
        }
        // Longer than `peer_timeout`, after which a vanished relay would count as a failure.
        std::thread::sleep(Duration::from_secs(100));
        assert_no_alert(&network.server);
    });
}

#[test]
fn what_a_supervised_program_wrote_in_a_container_arrives_even_if_it_is_killed() {
    test(|network| {
        slow_down(network);
        let server = serve(&network.server, KEYED, receiver);
        let environment = under(CONTAINER, KEYED_AND_SUPERVISED);
        let job = Program::start(&network.client, &environment, || {
            let _open = send(connect());
            // SAFETY: it takes no pointer.
            unsafe { libc::raise(libc::SIGKILL) };
        });
        assert_eq!(job.end().0.code(), Some(128 + libc::SIGKILL));
        server.meet();
    });
}

#[test]
fn a_containers_last_answer_waits_for_a_caller_that_reads_late() {
    in_virtual_time(Engine::Uml, |network| {
        slow_down(network);
        let server = serve(&network.server, &under(CONTAINER, KEYED), || {
            let listener = listen();
            meet();
            send(accept(&listener));
        });
        let client = Program::start(&network.client, KEYED, || {
            let stream = connect();
            meet();
            assert!(read_all(&stream) == pattern(LEN));
        });
        server.finish();
        std::thread::sleep(Duration::from_secs(200));
        client.meet();
        client.finish();
    });
}

#[test]
fn what_a_container_wrote_arrives_after_a_fallback_through_its_relay() {
    in_virtual_time(Engine::Uml, |network| {
        slow_down(network);
        let plain_server = serve(&network.server, PLAIN, receiver);
        Program::run(&network.client, &under(CONTAINER, SHIMMED), || {
            send(connect_by_polling(server(PORT)).unwrap());
        });
        plain_server.meet();
    });
}

#[test]
fn a_container_does_not_wait_for_ever_for_a_dead_path() {
    in_virtual_time(Engine::Uml, |network| {
        let _server = serve(&network.server, KEYED, receiver);
        let job = serve(&network.client, &under(CONTAINER, KEYED), || {
            let mut stream = connect();
            meet();
            meet();
            stream.write_all(b"lost").unwrap();
        });
        block_udp(network);
        let start = Instant::now();
        job.meet();
        job.finish();
        assert!((10..12).contains(&start.elapsed().as_secs()));
    });
}

#[test]
fn a_listener_outlives_the_container_that_started_the_first_relay() {
    in_virtual_time(Engine::Uml, |network| {
        let _near = serve(&network.client, KEYED, echo_server);
        // The server runs on the host, and then in a container of its own.
        for environment in [under("", KEYED), under(CONTAINER, KEYED)] {
            eventually("no relay is left", || try_status(&network.server).is_none());
            let job = serve(&network.server, &under(CONTAINER, KEYED), || {
                let _open = TcpStream::connect((Network::CLIENT_V4, PORT)).unwrap();
                meet();
                meet();
            });
            let _far = serve(&network.server, &environment, echo_server);
            let client = serve(&network.client, KEYED, || {
                let earlier = connect();
                meet();
                meet();
                ping(&earlier);
                ping(&connect());
            });
            drop(job);
            std::thread::sleep(A_WHILE);
            client.meet();
            client.finish();
        }
    });
}

#[test]
fn a_port_that_two_containers_share_outlives_the_first() {
    fn member(name: &[u8]) {
        let listener: TcpListener = listen_in_group();
        meet();
        loop {
            let (mut stream, peer) = listener.accept().unwrap();
            assert_eq!(peer.ip().to_string(), Network::CLIENT_V4);
            stream.write_all(name).unwrap();
        }
    }
    in_virtual_time(Engine::Uml, |network| {
        let environment = under(CONTAINER, KEYED);
        let old = serve(&network.server, &environment, || member(b"old"));
        let _new = serve(&network.server, &environment, || member(b"new"));
        let answers = || Program::run(&network.client, KEYED, print_answers);
        assert_eq!(answers(), "new\nold\n");
        drop(old);
        // The other relay takes the port at its next check.
        std::thread::sleep(Duration::from_millis(1500));
        assert_eq!(answers(), "new\n");
    });
}

#[test]
fn a_relay_that_is_told_to_stop_first_delivers_what_was_written() {
    in_virtual_time(Engine::Uml, |network| {
        slow_down(network);
        let server = serve(&network.server, KEYED, receiver);
        for site in [&network.client, &network.server] {
            Program::run(&network.client, KEYED, || drop(send(connect())));
            eventually("the connection is open", || {
                !status(site).connections.is_empty()
            });
            let status = status(site);
            let counters = status.connections[0].counters;
            assert!(counters.wire_bytes_sent.max(counters.bytes_received) < LEN as u64);
            // A service manager signals every process of a service, and those of a login twice.
            let keeper = process_figure(status.pid, "PPid");
            uno_qemu_tests::sh(&format!(
                "for name in TERM HUP; do kill -$name {keeper} {}; done",
                status.pid
            ));
            server.meet();
            eventually("the relay has stopped", || try_status(site).is_none());
        }
    });
}

#[test]
fn process_1_and_a_subreaper_have_no_child_to_wait_for() {
    fn call_and_wait() {
        ping(&connect());
        // SAFETY: the status is not asked for.
        let child = unsafe { libc::waitpid(-1, std::ptr::null_mut(), libc::WNOHANG) };
        let errno = std::io::Error::last_os_error().raw_os_error();
        assert_eq!((child, errno), (-1, Some(libc::ECHILD)));
    }
    test(|network| {
        let _server = serve(&network.server, KEYED, echo_server);
        for environment in [KEYED, KEYED_AND_SUPERVISED] {
            Program::run(
                &network.client,
                &under(CONTAINER, environment),
                call_and_wait,
            );
        }
        Program::run(&network.client, KEYED, || {
            // SAFETY: it takes no pointer.
            unsafe { libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1) };
            call_and_wait();
        });
    });
}

#[test]
fn a_pid_namespace_that_a_program_has_made_is_left_for_its_own_child() {
    in_virtual_time(Engine::Uml, |network| {
        let _server = serve(&network.server, PLAIN, echo_server);
        Program::run(&network.client, &under("unshare --pid", SHIMMED), || {
            ping(&connect());
            assert_eq!(uno_qemu_tests::sh("echo $$").trim(), "1");
        });
    });
}

#[test]
fn a_tracer_of_the_program_and_its_children_does_not_get_the_relay() {
    test(|network| {
        let _server = serve(&network.server, KEYED, echo_server);
        let caller = serve(&network.client, KEYED, || {
            std::fs::write("/tmp/pid", std::process::id().to_string()).unwrap();
            meet();
            meet();
            ping(&connect());
        });
        let pid: i32 = std::fs::read_to_string("/tmp/pid")
            .unwrap()
            .parse()
            .unwrap();
        let children =
            libc::PTRACE_O_TRACECLONE | libc::PTRACE_O_TRACEFORK | libc::PTRACE_O_TRACEVFORK;
        // SAFETY: this request takes no pointer.
        let seized = unsafe { libc::ptrace(libc::PTRACE_SEIZE, pid, 0_usize, children as usize) };
        assert_eq!(seized, 0);
        caller.meet();
        // Nothing here resumes a traced child, so one would stop the program for good.
        caller.finish();
    });
}
