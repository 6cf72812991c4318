//! The network that most guest tests use.

use uno_netns::{Netns, try_sh};

/// Whether the guest's kernel has Accurate ECN, and so accepts `tcp_ecn=3`.
pub fn has_accurate_ecn() -> bool {
    try_sh("sysctl net.ipv4.tcp_ecn_option").status == 0
}

/// Two hosts and a router, with IPv4, IPv6 and static neighbours.
///
/// ```text
/// client eth0 ---- to-client  router  to-server ---- eth0 server
/// 10.1.0.2           10.1.0.1         10.2.0.1           10.2.0.2
/// fd01::2            fd01::1          fd02::1            fd02::2
/// ```
#[allow(missing_docs)]
pub struct Network {
    pub client: Netns,
    pub router: Netns,
    pub server: Netns,
}

impl Default for Network {
    fn default() -> Self {
        Self::new()
    }
}

#[allow(missing_docs)]
impl Network {
    pub const CLIENT_V4: &str = "10.1.0.2";
    pub const CLIENT_V6: &str = "fd01::2";
    pub const SERVER_V4: &str = "10.2.0.2";
    pub const SERVER_V6: &str = "fd02::2";

    /// Builds it, with no delay and no queues.
    pub fn new() -> Self {
        let [client, router, server] = ["client", "router", "server"].map(Netns::new);
        router.sysctl("net.ipv4.ip_forward", "1");
        router.sysctl("net.ipv6.conf.all.forwarding", "1");
        let end = |dev: &str, net: u8, own: u8, peer: u8| {
            format!(
                "link set {dev} address 02:00:00:00:0{net}:0{own} up\n\
                 address add 10.{net}.0.{own}/24 dev {dev}\n\
                 address add fd0{net}::{own}/64 dev {dev}\n\
                 neighbour add 10.{net}.0.{peer} lladdr 02:00:00:00:0{net}:0{peer} dev {dev}\n\
                 neighbour add fd0{net}::{peer} lladdr 02:00:00:00:0{net}:0{peer} dev {dev}\n"
            )
        };
        let batch =
            |host: &Netns, commands: String| host.sh(&format!("ip -batch - <<EOF\n{commands}EOF"));
        for (host, net) in [(&client, 1), (&server, 2)] {
            let name = host.name();
            let pair = format!("link add to-{name} type veth peer name eth0 netns {name}\n");
            batch(&router, pair + &end(&format!("to-{name}"), net, 1, 2));
            let routes =
                format!("route add default via 10.{net}.0.1\nroute add ::/0 via fd0{net}::1\n");
            batch(host, end("eth0", net, 2, 1) + &routes);
        }
        Self {
            client,
            router,
            server,
        }
    }
}
