//! `uno route`.

use std::net::{TcpListener, TcpStream};

use serde_json::json;
use uno_qemu_tests::{Network, eventually, guest, sh, try_sh};

use crate::commands::{assert_has, assert_refused, json};

const LINKS: &str = "ip -batch - <<EOF
link add east type veth peer name west
link set east up
link set west up
address add 10.7.0.1/24 dev east
address add 10.8.0.1/24 dev west
address add fd07::1/64 dev east nodad
address add fd08::1/64 dev west nodad
nexthop add id 1 via 10.7.0.2 dev east
nexthop add id 2 via 10.8.0.2 dev west
nexthop add id 3 group 1/2
EOF";

fn shown(prefix: &str) -> String {
    let family = if prefix.contains(':') { 6 } else { 4 };
    let text = sh(&format!("ip -{family} route show table all exact {prefix}"));
    let words = text.split_whitespace().filter(|word| *word != "linkdown");
    words.collect::<Vec<_>>().join(" ")
}

#[test]
fn a_route_keeps_its_next_hops_and_metrics() {
    guest::test(|| {
        sh(LINKS);
        for (prefix, table, route) in [
            (
                "10.20.0.0/16",
                254,
                "via 10.7.0.2 src 10.7.0.1 metric 50 proto static mtu lock 1400 initcwnd 20",
            ),
            (
                "10.21.0.0/16",
                254,
                "rto_min 5ms nexthop via 10.7.0.2 weight 3 nexthop via 10.99.0.2 dev west onlink",
            ),
            ("10.22.0.0/16", 254, "nhid 3 advmss 1300"),
            ("10.23.0.0/16", 1000, "via inet6 fd07::2 dev east"),
            ("10.24.0.1/32", 254, "dev east scope link"),
            ("0.0.0.0/0", 254, "via 10.7.0.2"),
            ("fd20::/48", 254, "via fd07::2 metric 7 pref high mtu 1400"),
            (
                "fd21::/48",
                254,
                "hoplimit 9 nexthop via fd07::2 weight 2 nexthop via fd08::2",
            ),
        ] {
            sh(&format!("ip route add {prefix} table {table} {route}"));
            let before = shown(prefix);
            sh(&format!("uno route add {prefix} --table {table}"));
            let after = shown(prefix);
            assert!(after.contains(" congctl uno"), "{after}");
            assert_eq!(after.replace(" congctl uno", ""), before);
            let listed = json("uno route show --json");
            assert_has(
                &listed[0],
                json!({"prefix": prefix, "table": table, "created": false}),
            );
            sh(&format!("uno route del {prefix} --table {table}"));
            assert_eq!(shown(prefix), before);
        }
        assert_eq!(sh("uno route show"), "");
    });
}

#[test]
fn a_prefix_without_a_route_gets_a_copy_until_it_is_deleted() {
    guest::test(|| {
        sh(LINKS);
        sh(
            "ip route add default mtu 1400 nexthop via 10.7.0.2 nexthop via 10.8.0.2
            ip route add 10.20.5.0/24 via 10.8.0.2
            ip route add blackhole 10.30.0.0/16",
        );
        let before = sh("ip route");
        let added = try_sh("uno route add 10.20.0.0/16; uno route add 10.20.0.0/16");
        assert!(
            added.status == 0 && added.stderr.contains("10.20.5.0/24"),
            "{added:?}"
        );
        let copy = shown("10.20.0.0/16").replace("10.20.0.0/16 proto 117", "default");
        assert_eq!(copy.replace(" congctl uno", ""), shown("0.0.0.0/0"));
        assert_eq!(
            sh("uno route show 10.20.1.1"),
            "10.20.0.0/16 via 10.7.0.2 dev east via 10.8.0.2 dev west (created by uno)"
        );
        assert_refused("uno route add 10.30.1.0/24", "does not forward");
        sh("uno route del 10.20.0.0/16");
        assert_eq!(sh("ip route"), before);
    });
}

#[test]
fn a_route_that_the_kernel_or_a_daemon_manages_is_left_to_it() {
    guest::test(|| {
        let Network { client, router, .. } = Network::new();
        client.sh("ip -6 route del default
             ip route add 10.30.0.0/16 via 10.1.0.1 proto dhcp
             ip route add 10.31.0.0/16 via 10.1.0.1 proto bgp
             ip route add 10.32.0.0/16 via 10.1.0.1 proto bgp congctl uno");
        let default_route = || client.sh("ip -6 route show default");
        // Advertises the router for `seconds`, which withdraws it if that is 0.
        let advertise = |seconds: u16| {
            router.sh(&format!(
                "python3 -c \"import socket as s, struct
r = s.socket(s.AF_INET6, s.SOCK_RAW, s.IPPROTO_ICMPV6)
r.setsockopt(s.IPPROTO_IPV6, s.IPV6_MULTICAST_HOPS, 255)
r.sendto(struct.pack('!B5xH8x', 134, {seconds}), ('ff02::1', 0, 0, s.if_nametoindex('to-client')))\""
            ));
            eventually("the client follows its router", || {
                default_route().is_empty() == (seconds == 0)
            });
        };
        advertise(1_800);
        client.enter(|| {
            let before = sh("ip route");
            assert_refused("uno route add ::/0", "router advertisements");
            assert_refused("uno route add 10.1.0.0/24", "the kernel");
            assert_refused("uno route add 10.30.0.0/16", "DHCP");
            assert_refused("uno route add 10.31.0.0/16", "routing daemon");
            sh("uno route add 10.32.0.0/16");
            assert_refused("uno route del 10.32.0.0/16", "daemon");
            assert_eq!(sh("ip route"), before);
            let copied = try_sh("uno route add fd02::/64");
            assert!(
                copied.status == 0 && copied.stderr.contains("will not follow"),
                "{copied:?}"
            );
        });
        advertise(0);
    });
}

#[test]
fn only_connections_with_the_prefix_use_uno() {
    guest::test(|| {
        let Network {
            client,
            server,
            router: _router,
        } = Network::new();
        server.sh("ip address add 10.2.0.3/24 dev eth0; uno route add 10.1.0.0/16");
        client.sh("uno route add 10.2.0.2; uno route add fd02::/64");
        let _listener = server.enter(|| TcpListener::bind("[::]:80")).unwrap();
        for (address, is_uno) in [("10.2.0.2", true), ("[fd02::2]", true), ("10.2.0.3", false)] {
            let _stream = client
                .enter(|| TcpStream::connect(format!("{address}:80")))
                .unwrap();
            let socket = client.sh(&format!("ss -Hti state established dst {address}"));
            assert!(
                socket.contains(if is_uno { " uno " } else { " cubic " }),
                "{socket}"
            );
        }
        let accepted = server.sh("ss -Hti dst 10.1.0.2");
        assert!(accepted.contains(" uno "), "{accepted}");
    });
}
