//! Network namespaces as hosts, for use inside a guest.

use crate::shell::{self, Background, Output, sh};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::{fs, io};

/// A named network namespace. It lasts until the test ends.
pub struct Netns {
    name: String,
    handle: File,
}

fn join(namespace: &File) {
    // SAFETY: No memory is involved, and the descriptor is open.
    let status = unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) };
    assert!(status == 0, "setns: {}", io::Error::last_os_error());
}

/// Whether the guest's kernel has Accurate ECN, and so accepts `tcp_ecn=3`.
pub fn has_accurate_ecn() -> bool {
    shell::try_sh("unshare --net sysctl -w net.ipv4.tcp_ecn=3").status == 0
}

impl Netns {
    /// Makes a namespace with its loopback up and no duplicate address detection.
    pub fn new(name: &str) -> Self {
        sh(&format!("ip netns add {name}; ip -n {name} link set lo up"));
        let netns = Self {
            name: name.into(),
            handle: File::open(format!("/run/netns/{name}")).unwrap(),
        };
        netns.sysctl("net.ipv6.conf.default.accept_dad", "0");
        netns
    }

    /// Its name, as `ip netns` knows it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Runs `work` with this thread in the namespace. The sockets, threads and
    /// processes that it makes stay there.
    pub fn enter<R>(&self, work: impl FnOnce() -> R) -> R {
        let home = File::open("/proc/thread-self/ns/net").unwrap();
        join(&self.handle);
        let result = work();
        join(&home);
        result
    }

    /// Sets a sysctl of the namespace.
    #[track_caller]
    pub fn sysctl(&self, name: &str, value: &str) {
        let written =
            self.enter(|| fs::write(format!("/proc/sys/{}", name.replace('.', "/")), value));
        written.unwrap_or_else(|error| panic!("{name}={value}: {error}"));
    }

    /// [`sh`] in the namespace. `/sys` still shows the test's own.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.enter(|| sh(script))
    }

    /// [`shell::try_sh`] in the namespace.
    pub fn try_sh(&self, script: &str) -> Output {
        self.enter(|| shell::try_sh(script))
    }

    /// [`shell::spawn`] in the namespace.
    pub fn spawn(&self, script: &str) -> Background {
        self.enter(|| shell::spawn(script))
    }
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
