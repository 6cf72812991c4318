//! The shim adds no limit on ports that TCP does not have. Narrow ephemeral ranges make the
//! collisions certain. A key rules out plain TCP.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use uno_qemu_tests::{Engine, Netns, Network, eventually};

use crate::calls::*;
use crate::program::{Environment, Program, meet};
use crate::sites::*;

const FIRST_PORT: u16 = 40_000;
/// Where a program leaves port numbers for another.
const PORTS: &str = "/tmp/ports";

fn narrow_range(site: &Netns, count: u16) {
    let range = format!("{FIRST_PORT} {}", FIRST_PORT + count - 1);
    site.sysctl("net.ipv4.ip_local_port_range", &range);
}

fn write_ports(ports: impl IntoIterator<Item = u16>) {
    let bytes: Vec<_> = ports.into_iter().flat_map(u16::to_le_bytes).collect();
    std::fs::write(PORTS, bytes).unwrap();
}

fn read_ports() -> Vec<u16> {
    let bytes = std::fs::read(PORTS).unwrap();
    let ports = bytes.as_chunks().0.iter();
    ports.map(|&port| u16::from_le_bytes(port)).collect()
}

fn echo_in_background(listener: TcpListener) {
    std::thread::spawn(move || {
        loop {
            let stream = accept(&listener);
            std::thread::spawn(|| echo(stream));
        }
    });
}

/// Listeners on port 0 meet the relay's subflows, and the UDP sockets of another program.
fn listeners_on_port_0_are_reachable(network: &Network, environment: Environment) {
    narrow_range(&network.server, 80);
    let bind = |_| UdpSocket::bind("0.0.0.0:0").unwrap();
    let _others: Vec<_> = network.server.enter(|| (0..30).map(bind).collect());
    let _near = serve(&network.client, KEYED, echo_server);
    let _far = serve(&network.server, environment, || {
        let outgoing = TcpStream::connect((Network::CLIENT_V4, PORT)).unwrap();
        write_ports((0..20).map(|index| {
            let ip = [Network::SERVER_V4, "0.0.0.0", "::"][index % 3];
            let listener = TcpListener::bind((ip, 0)).unwrap();
            let port = listener.local_addr().unwrap().port();
            echo_in_background(listener);
            port
        }));
        ping(&outgoing);
        meet();
        meet();
    });
    Program::run(&network.client, KEYED, || {
        for port in read_ports() {
            ping(&TcpStream::connect(server(port)).unwrap());
        }
    });
    assert_eq!(status(&network.server).totals.accepted, 20);
}

/// As NCCL does, the server closes each listener once it has accepted, and keeps the connection.
#[test]
fn a_listener_for_each_connection_costs_one_socket_whatever_the_workers() {
    const COUNT: usize = 400;
    const WORKERS: usize = 32;
    in_virtual_time(Engine::Uml, |network| {
        let _relay = (network.server).spawn(&format!(
            "ulimit -n 65536; exec uno-relay --workers {WORKERS}"
        ));
        eventually("the relay runs", || try_status(&network.server).is_some());
        let sockets = || network.server.sh("ss -Hua").lines().count();
        let server_program = Program::start(&network.server, KEYED, || {
            let listener = listen();
            meet();
            let mut control = accept(&listener);
            for _ in 0..COUNT {
                let each = TcpListener::bind("0.0.0.0:0").unwrap();
                let port = each.local_addr().unwrap().port();
                control.write_all(&port.to_be_bytes()).unwrap();
                let stream = accept(&each);
                std::thread::spawn(|| echo(stream));
            }
            meet();
        });
        server_program.meet();
        let client = Program::start(&network.client, KEYED, || {
            let (mut control, mut port) = (connect(), [0; 2]);
            let call = |_| {
                control.read_exact(&mut port).unwrap();
                TcpStream::connect(server(u16::from_be_bytes(port))).unwrap()
            };
            let streams: Vec<_> = (0..COUNT).map(call).collect();
            // By then the relay has seen that the listeners are closed.
            std::thread::sleep(Duration::from_secs(5));
            streams.iter().for_each(ping);
            meet();
            meet();
        });
        client.meet();
        assert_eq!(status(&network.server).workers as usize, WORKERS);
        assert!(
            (COUNT..COUNT + 20 * WORKERS).contains(&sockets()),
            "{}",
            sockets()
        );
        client.meet();
        server_program.meet();
        eventually("the ports are closed", || sockets() <= 2 * WORKERS);
    });
}

#[test]
fn every_listener_on_port_0_is_reachable() {
    in_virtual_time(Engine::Uml, |network| {
        listeners_on_port_0_are_reachable(network, KEYED)
    });
}

#[test]
fn every_supervised_listener_on_port_0_is_reachable() {
    test(|network| listeners_on_port_0_are_reachable(network, KEYED_AND_SUPERVISED));
}

#[test]
fn a_program_of_any_user_gets_a_port_that_a_subflow_has() {
    fn take_ports() {
        let ports = read_ports();
        let _udp = [("0.0.0.0", ports[0]), ("::", ports[1])].map(|at| UdpSocket::bind(at).unwrap());
        echo_in_background(TcpListener::bind(("::", ports[2])).unwrap());
        meet();
        meet();
    }
    in_virtual_time(Engine::Uml, |network| {
        let _near = serve(&network.client, KEYED, echo_server);
        let caller = serve(&network.server, KEYED, || {
            let stream = TcpStream::connect((Network::CLIENT_V4, PORT)).unwrap();
            meet();
            meet();
            echo_through(&stream, 1 << 20);
        });
        let as_another_user = || {
            become_user(1234);
            take_ports();
        };
        for program in [take_ports, as_another_user] {
            let subflows = &status(&network.server).connections[0].subflows;
            write_ports(subflows.iter().map(|subflow| subflow.port));
            let _program = serve(&network.server, KEYED, program);
            Program::run(&network.client, KEYED, || {
                ping(&TcpStream::connect(server(read_ports()[2])).unwrap())
            });
            uno_qemu_tests::eventually("that connection has ended", || {
                status(&network.server).connections.len() == 1
            });
        }
        caller.meet();
        caller.finish();
    });
}

#[test]
fn a_server_takes_more_connections_than_it_has_ephemeral_ports() {
    in_virtual_time(Engine::Uml, |network| {
        narrow_range(&network.server, 50);
        let _server = serve(&network.server, KEYED, echo_server);
        Program::run(&network.client, KEYED, || {
            // The caller closes first, so the relay's end at the server is left in TIME-WAIT.
            for index in 0..200 {
                let to = [server, server6][index % 2](PORT);
                echo_through(&TcpStream::connect(to).unwrap(), 10);
            }
            let open: Vec<_> = (0..150).map(|_| connect()).collect();
            open.iter().for_each(ping);
        });
        assert_no_alert(&network.server);
    });
}

#[test]
fn a_caller_has_the_whole_range_for_each_destination() {
    in_virtual_time(Engine::Uml, |network| {
        narrow_range(&network.client, 100);
        let _server = serve(&network.server, KEYED, || {
            echo_in_background(TcpListener::bind(server(80)).unwrap());
            echo_server();
        });
        Program::run(&network.client, KEYED, || {
            let call = |port| TcpStream::connect(server(port)).unwrap();
            let open: Vec<_> = [80, PORT].repeat(90).into_iter().map(call).collect();
            open.iter().for_each(ping);
        });
    });
}

#[test]
fn a_caller_reuses_its_ports_at_once_when_the_server_closes_first() {
    in_virtual_time(Engine::Uml, |network| {
        narrow_range(&network.client, 30);
        let _server = serve(&network.server, KEYED, || {
            let listener = listen();
            meet();
            listener.incoming().for_each(drop);
        });
        Program::run(&network.client, KEYED, || {
            (0..150).for_each(|_| assert_eq!(read_all(&connect()), b""));
        });
    });
}

#[test]
fn connections_are_made_while_other_programs_have_every_ephemeral_udp_port() {
    in_virtual_time(Engine::Uml, |network| {
        let _others = [&network.client, &network.server].map(|site| {
            narrow_range(site, 4);
            site.enter(|| [(); 4].map(|()| UdpSocket::bind("[::]:0").unwrap()))
        });
        let _server = serve(&network.server, KEYED, echo_server);
        Program::run(&network.client, KEYED, || echo_through(&connect(), 100_000));
    });
}
