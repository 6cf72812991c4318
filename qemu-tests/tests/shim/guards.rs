//! Who may not get in.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixListener, UnixStream};

use uno_config::Settings;
use uno_control::{Client, FallbackReason, Request};
use uno_qemu_tests::{eventually, sh};

use crate::calls::*;
use crate::program::{Program, meet};
use crate::sites::*;

const USER: u32 = 1234;

fn is_refused() {
    assert_eq!(errno(TcpStream::connect(server(PORT))), libc::ECONNREFUSED);
}

fn control_address(user: u32) -> net::SocketAddr {
    let address = uno_control::socket_address(user).unwrap();
    net::SocketAddr::from_abstract_name(address.as_abstract_namespace().unwrap()).unwrap()
}

#[test]
fn only_holders_of_the_key_reach_a_keyed_server() {
    test(|network| {
        let server_program = Program::start(&network.server, KEYED, || {
            let listener = listen();
            meet();
            // The first connection that the program sees is the last one made.
            assert_eq!(read_all(&accept(&listener)), b"with the key");
        });
        server_program.meet();
        Program::run(
            &network.client,
            &[PRELOAD, PEERS, CONFIG, OTHER_KEY],
            is_refused,
        );
        Program::run(&network.client, SHIMMED, is_refused);
        Program::run(&network.client, PLAIN, || {
            let read =
                TcpStream::connect(server(PORT)).and_then(|mut stream| stream.read(&mut [0]));
            assert_eq!(kind(read), Some(ErrorKind::ConnectionReset));
        });
        Program::run(&network.client, KEYED, || {
            connect().write_all(b"with the key").unwrap()
        });
        server_program.finish();
        assert_eq!(
            recorded(&network.client, FallbackReason::KeyMismatch, true),
            1
        );
        assert_eq!(
            recorded(&network.client, FallbackReason::KeyRequired, true),
            1
        );
        assert_eq!(
            recorded(&network.server, FallbackReason::PlainCaller, true),
            1
        );
    });
}

#[test]
fn a_caller_with_a_key_does_not_settle_for_a_server_without() {
    test(|network| {
        let server_program = Program::start(&network.server, SHIMMED, untouched_server);
        server_program.meet();
        Program::run(&network.client, KEYED, is_refused);
        server_program.meet();
        server_program.finish();
    });
}

#[test]
fn a_caller_outside_the_peers_gets_only_plain_tcp() {
    test(|network| {
        let server_program = Program::start(
            &network.server,
            &[PRELOAD, ("UNO_PEERS", "10.9.0.0/16")],
            echo_server,
        );
        server_program.meet();
        Program::run(&network.client, SHIMMED, || ping(&connect()));
        assert_eq!(
            recorded(&network.client, FallbackReason::Forbidden, false),
            1
        );
        let totals = status(&network.server).totals;
        assert!(totals.accepted == 0 && totals.refused > 0, "{totals:?}");
    });
}

#[test]
fn only_the_registered_listener_can_be_reached() {
    test(|network| {
        configure("fallback = false\nconnect_timeout = '60s'");
        let server_program = Program::start(&network.server, SHIMMED, || {
            let _private = TcpListener::bind(("127.0.0.1", CLOSED_PORT)).unwrap();
            let public = listen();
            meet();
            meet();
            drop(public);
            meet();
            meet();
        });
        server_program.meet();
        let ports = status(&network.server)
            .listeners
            .into_iter()
            .map(|l| l.address.port());
        assert_eq!(ports.collect::<Vec<_>>(), [PORT; 2]);
        server_program.meet().meet();
        // A program without the shim takes over the port, perhaps before the relay has noticed.
        let successor = network.server.enter(listen);
        Program::run(&network.client, SHIMMED, || {
            is_refused();
            assert_eq!(
                errno(TcpStream::connect(server(CLOSED_PORT))),
                libc::ECONNREFUSED
            );
        });
        successor.set_nonblocking(true).unwrap();
        assert_eq!(kind(successor.accept()), Some(ErrorKind::WouldBlock));
        eventually("the UDP port is free", || {
            network
                .server
                .enter(|| UdpSocket::bind(("::", PORT)))
                .is_ok()
        });
    });
}

#[test]
fn another_user_gets_nothing_from_the_control_socket() {
    test(|network| {
        let server_program = Program::start(&network.server, SHIMMED, echo_server);
        server_program.meet();
        Program::run(&network.server, PLAIN, || {
            become_user(USER);
            let (address, profile) = (server(PORT), (&Settings::default()).into());
            for request in [
                Request::Status,
                Request::Release {
                    address,
                    dual_stack: true,
                },
                Request::Origin {
                    token: 0,
                    from: address,
                    to: address,
                },
                Request::Expose {
                    address: server(CLOSED_PORT),
                    target: None,
                    profile,
                },
            ] {
                let error = Client::find(0).unwrap().unwrap().ask(&request).unwrap_err();
                assert_eq!(error.to_string(), "this relay belongs to another user");
            }
        });
        assert_eq!(status(&network.server).listeners.len(), 2);
    });
}

#[test]
fn a_key_is_not_told_to_another_user_who_has_taken_the_relays_name() {
    test(|network| {
        let squatter = Program::start(&network.client, PLAIN, || {
            become_user(USER);
            let listener = UnixListener::bind_addr(&control_address(0)).unwrap();
            meet();
            meet();
            listener.set_nonblocking(true).unwrap();
            let callers = listener.incoming().map_while(Result::ok);
            let told: Vec<_> = callers.map(|mut it| it.read(&mut [0]).unwrap()).collect();
            assert_eq!(told.iter().max(), Some(&0));
        });
        squatter.meet();
        Program::run(&network.client, KEYED, || {
            assert_eq!(errno(TcpStream::connect(server(PORT))), libc::EACCES);
        });
        squatter.meet();
        squatter.finish();
    });
}

#[test]
fn nonsense_on_either_socket_does_not_disturb_the_relay() {
    test(|network| {
        let server_program = Program::start(&network.server, SHIMMED, echo_server);
        server_program.meet();
        let pid = status(&network.server).pid;
        let open = || {
            network
                .server
                .enter(|| UnixStream::connect_addr(&control_address(0)))
                .unwrap()
        };
        let _silent = open();
        for nonsense in [
            &[0xff; 64][..],
            &[1, 0, 0xff, 0xff, 0xff, 0xff],
            &[1, 0, 1, 0, 0, 0, 0xff],
        ] {
            let mut client = open();
            client.write_all(nonsense).unwrap();
            assert_eq!(client.read(&mut [0]).unwrap(), 0);
        }
        let udp = network
            .client
            .enter(|| UdpSocket::bind("0.0.0.0:0"))
            .unwrap();
        for first in 0..=u8::MAX {
            let datagram = [vec![first], pattern(usize::from(first) * 5)].concat();
            udp.send_to(&datagram, server(PORT)).unwrap();
        }
        Program::run(&network.client, SHIMMED, || ping(&connect()));
        let after = status(&network.server);
        assert_eq!((after.pid, after.totals.accepted), (pid, 1));
    });
}

#[test]
fn a_set_user_id_program_starts_no_relay_of_its_callers_choice() {
    test(|network| {
        sh(
            "echo libuno_shim.so >/etc/ld.so.preload; cp /usr/bin/curl /tmp
            printf '#!/bin/sh\\n: >/tmp/started' >/tmp/relay; chmod +x /tmp/relay",
        );
        let starts_it = |mode: &str| {
            let called = network.client.try_sh(&format!(
                "rm -f /tmp/started; chmod {mode} /tmp/curl
                 UNO_PEERS=10.0.0.0/8 UNO_RELAY=/tmp/relay setpriv --reuid {USER} /tmp/curl {}",
                server(CLOSED_PORT)
            ));
            assert!(called.stderr.contains("Failed to connect"), "{called:?}");
            std::fs::exists("/tmp/started").unwrap()
        };
        assert_eq!(["u+s", "u-s"].map(starts_it), [false, true]);
    });
}
