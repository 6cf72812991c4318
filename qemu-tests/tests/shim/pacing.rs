//! The congestion control of a program's socket, on hosts whose default paces.

use socket2::{SockRef, Socket};
use uno_qemu_tests::sh;

use crate::calls::*;
use crate::program::{Program, meet};
use crate::sites::*;

fn algorithm(socket: &Socket) -> String {
    let name = String::from_utf8(socket.tcp_congestion().unwrap()).unwrap();
    name.trim_end_matches('\0').to_owned()
}

fn socket_with(chosen: Option<&str>) -> Socket {
    let socket = tcp_socket(server(PORT));
    chosen.inspect(|name| socket.set_tcp_congestion(name.as_bytes()).unwrap());
    socket
}

fn with_bbr(body: fn(&uno_qemu_tests::Network)) {
    test_in(uno_qemu_tests::guest::Test::new().exclusive(), |network| {
        sh("modprobe -a tcp_bbr tcp_htcp; sysctl net.ipv4.tcp_congestion_control=bbr");
        for site in [&network.client, &network.server] {
            site.sysctl("net.ipv4.tcp_congestion_control", "bbr");
        }
        body(network);
    });
}

#[test]
fn a_carried_socket_is_not_paced_unless_its_program_chose_an_algorithm() {
    with_bbr(|network| {
        for shim in [SHIMMED, SUPERVISED] {
            let server_program = serve(&network.server, shim, || {
                let listener = listen();
                meet();
                for _ in 0..2 {
                    let stream = accept(&listener);
                    assert_eq!(algorithm(&SockRef::from(&stream)), "reno");
                    echo(stream);
                }
            });
            Program::run(&network.client, shim, || {
                for (chosen, expected) in [(None, "reno"), (Some("htcp"), "htcp")] {
                    let socket = socket_with(chosen);
                    socket.connect(&server(PORT).into()).unwrap();
                    assert_eq!(algorithm(&socket), expected);
                    ping(&socket.into());
                }
            });
            server_program.finish();
        }
    });
}

#[test]
fn a_socket_that_goes_on_by_plain_tcp_has_the_algorithm_that_it_had() {
    with_bbr(|network| {
        let _server = serve(&network.server, PLAIN, echo_server);
        configure("fallback_memory = '0s'");
        Program::run(&network.client, SHIMMED, || {
            for (chosen, expected) in [(None, "bbr"), (Some("reno"), "reno")] {
                let socket = socket_with(chosen);
                socket.connect(&server(PORT).into()).unwrap();
                assert_eq!(algorithm(&socket), expected);
            }

            // A call that has failed in the relay is followed by one that is not the shim's.
            let socket = start_connect(server(CLOSED_PORT));
            Epoll::watching(&socket, libc::EPOLLOUT).wait(None);
            let to = server(CLOSED_PORT).into();
            assert_eq!(errno(socket.connect(&to)), libc::ECONNREFUSED);
            let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
            socket.set_nonblocking(false).unwrap();
            (socket.connect(&listener.local_addr().unwrap().into())).unwrap();
            assert_eq!(algorithm(&socket), "bbr");
        });
    });
}
