//! A link that carries nothing but the test's own datagrams, so that counts are exact.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::{fs, io};

use serde_json::Value;
use socket2::{Domain, Socket, Type};
use uno_qemu_tests::{Netns, eventually, sh};

use crate::commands::json;

pub const V4: &str = "10.9.0.2:9";
pub const V6: &str = "[fd09::2]:9";

pub const NOT_ECT: u32 = 0;
pub const ECT_1: u32 = 1;
pub const ECT_0: u32 = 2;

/// The size of each packet, with its Ethernet header.
pub const PACKET: u64 = 1500;

/// Options for a virtual queue that loses one byte a second, and so shows what has arrived.
pub const FROZEN: &str = "--rate 1kbit --rtt 1ms --drain 0.000001";

/// The device `out`, with two transmit queues, and a host at its far end.
pub struct Wire {
    far: Netns,
    _sink: UdpSocket,
}

impl Wire {
    pub fn new() -> Self {
        let far = Netns::new("far");
        fs::write("/proc/sys/net/ipv6/conf/default/accept_ra", "0").unwrap();
        // Without ARP a frame goes to the sender's own address, so the ends share one.
        let end = |device, host| {
            format!(
                "ip link set {device} address 02:00:00:00:00:09 arp off up
                 ip address add 10.9.0.{host}/24 dev {device}
                 ip address add fd09::{host}/64 dev {device} nodad"
            )
        };
        sh("ip link add out numtxqueues 2 type veth peer name in numrxqueues 2 netns far");
        far.sh(&end("in", 2));
        sh(&end("out", 1));
        eventually("the link is up", || {
            sh("ip link show out").contains("state UP")
        });
        let _sink = far.enter(|| UdpSocket::bind("[::]:9")).unwrap();
        Self { far, _sink }
    }

    /// Waits for `packets` in all to have arrived intact, and says how many had CE.
    #[track_caller]
    pub fn marked_of(&self, packets: u64) -> u64 {
        let arrived = || ["NoECT", "ECT0", "ECT1", "CE"].map(|field| self.arrived(field));
        eventually("the packets have arrived", || {
            arrived().iter().sum::<u64>() >= packets
        });
        assert_eq!(arrived().iter().sum::<u64>(), packets);
        self.arrived("CE")
    }

    /// The far host's own count of the packets with an ECN field, over IPv4 and IPv6.
    fn arrived(&self, field: &str) -> u64 {
        let [v4, v6] = ["netstat", "snmp6"].map(|table| {
            let path = format!("/proc/thread-self/net/{table}");
            self.far.enter(|| fs::read_to_string(path)).unwrap()
        });
        let mut rows = v4.lines().filter(|row| row.starts_with("IpExt:"));
        let [names, values] = [(); 2].map(|()| rows.next().unwrap().split(' '));
        let pairs = (names.zip(values)).chain(v6.lines().filter_map(|row| row.split_once('\t')));
        pairs
            .filter(|(name, _)| name.trim().ends_with(&format!("In{field}Pkts")))
            .map(|(_, value)| value.parse::<u64>().unwrap())
            .sum()
    }
}

/// A flow of [`PACKET`]s.
pub struct Flow {
    socket: Socket,
    payload: usize,
}

impl Flow {
    pub fn new(to: &str, ecn: u32) -> Self {
        let to: SocketAddr = to.parse().unwrap();
        let socket = Socket::new(Domain::for_address(to), Type::DGRAM, None).unwrap();
        let ip_header = if to.is_ipv4() {
            socket.set_tos_v4(ecn).map(|()| 20)
        } else {
            socket.set_tclass_v6(ecn).map(|()| 40)
        };
        socket.connect(&to.into()).unwrap();
        let payload = PACKET as usize - 14 - ip_header.unwrap() - 8;
        set_option(&socket, libc::SOL_UDP, libc::UDP_SEGMENT, payload as i32);
        Self { socket, payload }
    }

    pub fn send(&self, packets: u64) {
        (0..packets).for_each(|_| self.send_offloaded(1));
    }

    /// Sends one GSO packet.
    pub fn send_offloaded(&self, segments: usize) {
        self.socket.send(&vec![0; segments * self.payload]).unwrap();
    }
}

pub fn set_option(socket: &Socket, level: i32, name: i32, value: i32) {
    let (fd, pointer) = (socket.as_raw_fd(), (&raw const value).cast());
    // SAFETY: The socket is open, and `value` has the four bytes that are read.
    let status = unsafe { libc::setsockopt(fd, level, name, pointer, 4) };
    assert!(status == 0, "{}", io::Error::last_os_error());
}

/// The phantom queues on `out`, as `tc` sees them.
pub fn in_tc() -> Vec<Value> {
    let all = json("tc -j -s qdisc show dev out");
    let phantoms = all.as_array().unwrap().iter();
    phantoms
        .filter(|q| q["kind"] == "phantom")
        .cloned()
        .collect()
}

/// The first of them, as `uno` sees it.
pub fn in_uno() -> Value {
    json("uno phantom show out --json")[0].take()
}
