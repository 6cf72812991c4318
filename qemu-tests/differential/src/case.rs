//! A case: programs, their surroundings, and faults. All times are in milliseconds.

use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Everything that a run depends on, except whether the shim is used.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Case {
    pub network: Network,
    pub has_key: bool,
    pub hosts: [Host; 2],
    pub services: Vec<Service>,
    pub faults: Vec<Fault>,
    /// Drawn cases have none. It is for the further runs over TCP.
    pub handicap: Handicap,
}

/// The path between the two hosts.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Network {
    pub is_ipv6: bool,
    pub mbps: u64,
    pub rtt_ms: u64,
    pub mtu: u32,
    pub obstacle: Option<Obstacle>,
    /// Decides which packets a lossy path drops.
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Obstacle {
    /// A firewall silently drops UDP.
    DropsUdp,
    /// Only TCP has a route from host 0.
    RoutesOnlyTcp,
    /// A stateful firewall lets only host 0 begin a flow, drops ICMP, and forgets idle UDP flows.
    Firewall { udp_timeout_ms: u64 },
    /// The same, and it gives host 0's flows another address and port.
    Nat { udp_timeout_ms: u64 },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Host {
    pub shim: Shim,
    /// The limit of a control group that holds all of the host's processes.
    pub memory_mib: Option<u64>,
    /// The soft and the hard limit on each program's descriptors.
    pub descriptors: Option<(u64, u64)>,
}

/// How a host's programs reach the shim, in the run that has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Shim {
    #[default]
    Preload,
    Supervisor,
    Absent,
}

/// A client and a server. Each runs its steps once for each connection.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Service {
    pub server_host: usize,
    pub connections: u32,
    pub backlog: i32,
    /// Whether each connection has a listener of its own, which is closed after its turn.
    pub has_listener_each: bool,
    pub client: Program,
    pub server: Program,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Program {
    pub start_ms: u64,
    /// Whether its sockets are non-blocking, so that it waits in `poll`.
    pub polls: bool,
    pub connect_timeout_ms: Option<u64>,
    /// A connection that the steps leave open stays so until the process ends.
    /// A step that fails closes the connection, and ends its turn.
    pub steps: Vec<Step>,
    /// Whether its processes end by `SIGKILL`, and not by `exit`.
    pub ends_killed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Step {
    Pause(u64),
    /// A child takes the rest of the steps and ends. The parent goes on to the next connection.
    Fork,
    /// Before `Open`, a server sets it on the listener.
    Set(Setting),
    /// `connect` or `accept`.
    Open,
    Write(u64),
    Read(u64),
    /// Writes and reads this many bytes at the same time.
    Exchange(u64),
    ReadToEnd,
    Shutdown,
    Close,
    /// Closes with `SO_LINGER` at zero.
    Abort,
}

/// A socket option.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Setting {
    NoDelay,
    KeepAlive {
        idle_s: u64,
        interval_s: u64,
        probes: u32,
    },
    UserTimeout(u64),
    Dscp(u8),
    SendBuffer(usize),
    ReceiveBuffer(usize),
    Linger(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Role {
    Client,
    Server,
}

/// One step of one program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place {
    pub service: usize,
    pub role: Role,
    pub step: usize,
}

/// A fault is timed from a program's step, so that it meets the same phase in every run.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fault {
    pub place: Place,
    /// How often the step has begun before.
    pub turn: u32,
    pub delay_ms: u64,
    pub harm: Harm,
    /// Zero for what is never undone.
    pub lasts_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Harm {
    /// The path drops all that this host sends, or else all that either does.
    Outage {
        from: Option<usize>,
    },
    Loss {
        percent: u32,
    },
    /// The path gets another RTT, and packets on the old one may be overtaken.
    Reroute {
        rtt_ms: u64,
    },
    /// The host has no route to the other.
    NoRoute {
        host: usize,
    },
    /// Host 0 gets a new source address.
    Renumber {
        keeps_old: bool,
    },
    /// All processes of one of the service's programs get `SIGKILL`.
    Kill(Role),
}

/// What the shim may cost, imposed on TCP.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Handicap {
    /// These faults, by their index, strike at a time of the run, and not after their steps.
    pub strikes: Vec<(usize, Duration)>,
    /// Each `connect` waits this long before it sends its SYN.
    pub connect_delay_ms: u64,
    /// An outage also takes the packets that wait in the path's queue. The relay would not have
    /// sent them yet, since its connections take turns in one window.
    pub loses_queue: bool,
    /// Hosts with a limit on memory receive with the relay's least window.
    pub has_least_windows: bool,
    /// A refused `connect` returns this much later.
    pub refusal_delay_ms: u64,
    /// Sockets take as many unsent bytes as a program's socket and its relay do together. Like
    /// the relay, they hold no small write back for an ACK, and start with over ten packets where
    /// it would not fall back.
    pub sends_eagerly: bool,
}

impl Role {
    pub const BOTH: [Self; 2] = [Self::Client, Self::Server];

    pub fn peer(self) -> Self {
        match self {
            Self::Client => Self::Server,
            Self::Server => Self::Client,
        }
    }
}

impl Step {
    /// Whether its result depends on the transport.
    pub fn is_compared(self) -> bool {
        !matches!(self, Self::Pause(_) | Self::Fork | Self::Set(_))
    }

    pub fn reads(self) -> bool {
        matches!(self, Self::Read(_) | Self::Exchange(_) | Self::ReadToEnd)
    }
}

impl Service {
    /// The ports of a service lie this far from those of the next, below the ephemeral range.
    const PORTS: u16 = 1000;
    const FIRST_PORT: u16 = 7000;

    /// The port that service number `service` has for a connection.
    pub fn port(&self, service: usize, turn: u32) -> u16 {
        let offset = if self.has_listener_each { turn } else { 0 };
        Self::FIRST_PORT + Self::PORTS * service as u16 + offset as u16
    }

    /// The number of the service that a port may belong to.
    pub fn with_port(port: u16) -> Option<usize> {
        Some(usize::from(
            port.checked_sub(Self::FIRST_PORT)? / Self::PORTS,
        ))
    }

    pub fn program(&self, role: Role) -> &Program {
        match role {
            Role::Client => &self.client,
            Role::Server => &self.server,
        }
    }

    pub fn program_mut(&mut self, role: Role) -> &mut Program {
        match role {
            Role::Client => &mut self.client,
            Role::Server => &mut self.server,
        }
    }

    pub fn host(&self, role: Role) -> usize {
        match role {
            Role::Client => 1 - self.server_host,
            Role::Server => self.server_host,
        }
    }
}

impl Case {
    pub fn step(&self, place: Place) -> Step {
        self.services[place.service].program(place.role).steps[place.step]
    }

    /// Every program, as its service's number and its role.
    pub fn programs(&self) -> impl Iterator<Item = (usize, Role)> + use<> {
        (0..self.services.len()).flat_map(|service| Role::BOTH.map(|role| (service, role)))
    }

    pub fn places(&self) -> impl Iterator<Item = Place> {
        self.programs().flat_map(|(service, role)| {
            let steps = 0..self.services[service].program(role).steps.len();
            steps.map(move |step| Place {
                service,
                role,
                step,
            })
        })
    }

    /// Whether both hosts have the shim, and UDP passes between them.
    pub fn can_be_carried(&self) -> bool {
        let blocks_udp = matches!(
            self.network.obstacle,
            Some(Obstacle::DropsUdp | Obstacle::RoutesOnlyTcp)
        );
        !blocks_udp && self.hosts.iter().all(|host| host.shim != Shim::Absent)
    }
}
