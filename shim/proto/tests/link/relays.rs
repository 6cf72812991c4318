//! Many connections between two sites. As in a relay, a connection runs only when a datagram, its
//! timer or its waker calls for it.

use std::{
    collections::{BTreeSet, HashMap},
    net::{Ipv4Addr, SocketAddr},
    sync::{Arc, Mutex},
    task::Wake,
    time::{Duration, Instant},
};

use uno_proto::{
    Config, Connection, ConnectionId, Event, Incoming, Listener, MAX_TRANSMIT_LEN, ReadState,
    Route, connection_id, unknown_reply,
};

use crate::{
    network::{Network, SECOND},
    pair::{CALLER, End, LISTENER, Setup, TICK, pattern},
};

const LISTENER_PORT: u16 = 80;
const HEADER_LEN: usize = 28;
/// The ports that new connections share.
const POOL: std::ops::Range<u16> = 1000..1128;

/// A flow's number, and the side.
type Task = (usize, usize);

struct TaskWaker(Arc<Mutex<BTreeSet<Task>>>, Task);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.0.lock().unwrap().insert(self.1);
    }
}

#[derive(Default)]
pub struct Flow {
    pub ends: [End; 2],
    /// The server returns as many bytes as it gets, and finishes when the client has.
    pub echoes: bool,
    /// A firewall drops its datagrams.
    pub is_blocked: bool,
    pub ports: Vec<u16>,
    timers: [Option<u64>; 2],
}

pub struct Relays {
    pub now: u64,
    pub flows: Vec<Flow>,
    /// What each side sends into.
    pub networks: [Network; 2],
    /// A load balancer picks one of them for each connection.
    pub listeners: Vec<Listener>,
    /// The callers that new flows use.
    pub caller: Arc<Config>,
    /// The hosts lose their core for the first of these times, in every period of the second.
    pub stalls: (u64, u64),
    /// Once in each such period, they lose it for this long between reading and answering.
    pub late_turn: u64,
    /// When they last read their sockets.
    read_at: u64,
    /// The batches that the callers have sent, and when each of their ports last sent.
    pub batches: u64,
    pub last_sent: HashMap<u16, u64>,
    by_id: HashMap<ConnectionId, usize>,
    ready: Arc<Mutex<BTreeSet<Task>>>,
    timers: BTreeSet<(u64, Task)>,
    rng: fastrand::Rng,
    route: Route,
    epoch: Instant,
    buf: Vec<u8>,
}

fn address(side: usize, port: u16) -> SocketAddr {
    (Ipv4Addr::new(10, 0, 0, 1 + side as u8), port).into()
}

/// The settings of a relay that knows no peer.
pub fn new_relay(config: &Config) -> Arc<Config> {
    let (paths, config) = (Arc::default(), config.clone());
    Arc::new(Config { paths, ..config })
}

impl Relays {
    pub fn new(setup: &Setup, seed: u64) -> Self {
        let epoch = Instant::now();
        Self {
            now: 0,
            flows: Vec::new(),
            networks: [0, 1].map(|side| Network::new(setup.conditions.clone(), 2 * seed + side)),
            listeners: vec![Listener::new(new_relay(&setup.configs[LISTENER]), epoch).unwrap()],
            caller: new_relay(&setup.configs[CALLER]),
            stalls: (0, SECOND),
            late_turn: 0,
            read_at: 0,
            batches: 0,
            last_sent: HashMap::new(),
            by_id: HashMap::new(),
            ready: Arc::default(),
            timers: BTreeSet::new(),
            rng: fastrand::Rng::with_seed(seed),
            route: setup.route,
            epoch,
            buf: vec![0; MAX_TRANSMIT_LEN],
        }
    }

    pub fn instant(&self) -> Instant {
        self.epoch + Duration::from_nanos(self.now)
    }

    /// Starts a flow whose client writes `goal` bytes once it is connected, and returns its number.
    pub fn dial(&mut self, goal: u64) -> usize {
        let (remote, config) = (address(LISTENER, LISTENER_PORT), self.caller.clone());
        let mut ports: Vec<_> = POOL.collect();
        self.rng.shuffle(&mut ports);
        ports.truncate(config.subflows.into());
        let connection = Connection::connect(config, self.instant(), remote, self.route, &[0; 2]);
        let (connection, index) = (connection.unwrap(), self.flows.len());
        self.by_id.insert(connection.id(), index);
        self.flows.push(Flow {
            ports,
            ..Flow::default()
        });
        self.adopt((index, CALLER), connection.into());
        self.flows[index].ends[CALLER].goal = goal;
        index
    }

    fn adopt(&mut self, task @ (index, side): Task, mut connection: Box<Connection>) {
        connection.set_waker(Arc::new(TaskWaker(self.ready.clone(), task)).into());
        self.end(index, side).connection = Some(connection);
    }

    /// One end of a flow, which will notice what is changed.
    pub fn end(&mut self, index: usize, side: usize) -> &mut End {
        self.ready.lock().unwrap().insert((index, side));
        &mut self.flows[index].ends[side]
    }

    /// The time in which a flow has `len` more bytes echoed.
    pub fn echo(&mut self, index: usize, len: u64) -> u64 {
        let start = self.now;
        self.flows[index].echoes = true;
        self.end(index, CALLER).goal += len;
        let is_echoed = |relays: &Self| {
            let client = &relays.flows[index].ends[CALLER];
            client.read == client.goal
        };
        assert!(self.run_until(10 * SECOND, is_echoed), "no echo");
        self.now - start
    }

    /// The bytes that these flows' servers read in `duration`.
    pub fn delivered(&mut self, duration: u64) -> Vec<u64> {
        let read = |flow: &Flow| flow.ends[LISTENER].read;
        let before: Vec<_> = self.flows.iter().map(read).collect();
        self.run_for(duration);
        let pairs = self.flows.iter().zip(before);
        pairs.map(|(flow, before)| read(flow) - before).collect()
    }

    pub fn run_for(&mut self, duration: u64) {
        self.run_until(duration, |_| false);
    }

    /// Whether `done` came true within `limit`.
    pub fn run_until(&mut self, limit: u64, done: impl Fn(&Self) -> bool) -> bool {
        let end = self.now + limit;
        loop {
            (CALLER..=LISTENER).for_each(|side| self.receive(side));
            let (before, period) = (
                std::mem::replace(&mut self.read_at, self.now),
                self.stalls.1,
            );
            if before / period != self.now / period {
                self.now = end.min(self.now + self.late_turn);
            }
            while let Some(&(at, task)) = self.timers.first()
                && at <= self.now
            {
                self.timers.pop_first();
                self.ready.lock().unwrap().insert(task);
            }
            let ready = std::mem::take(&mut *self.ready.lock().unwrap());
            ready.into_iter().for_each(|task| self.run(task));
            if done(self) || self.now == end {
                return done(self);
            }
            let woken = (!self.ready.lock().unwrap().is_empty()).then_some(self.now);
            let arrivals = self.networks.iter().filter_map(Network::next_arrival);
            let next = (arrivals.chain(woken)).chain(self.timers.first().map(|timer| timer.0));
            self.now = next.min().map_or(end, |next| {
                let next = next.max(self.now + 1).next_multiple_of(TICK);
                let (stall, period) = self.stalls;
                next.max(next / period * period + stall).min(end)
            });
        }
    }

    fn receive(&mut self, side: usize) {
        let now = self.instant();
        while let Some(mut datagram) = self.networks[1 - side].receive(self.now) {
            let index = self.by_id[&connection_id(&datagram.bytes).unwrap()];
            let from = address(1 - side, [LISTENER_PORT, datagram.port][side]);
            let arrived = self.epoch + Duration::from_nanos(datagram.arrival);
            let (ecn, bytes, route) = (datagram.ecn(), &mut datagram.bytes, self.route);
            if self.flows[index].is_blocked {
                continue;
            } else if let Some(connection) = &mut self.end(index, side).connection {
                connection.handle_timestamped_datagram(now, arrived, from, ecn, bytes);
                continue;
            }
            let chosen = index % self.listeners.len();
            let reply = match side {
                CALLER => unknown_reply(bytes),
                _ => match self.listeners[chosen]
                    .handle_datagram(now, from, ecn, bytes, |_| Ok(route))
                {
                    Incoming::Nothing => None,
                    Incoming::Reply(reply) => Some(reply.to_vec()),
                    Incoming::Connection(connection) => {
                        self.adopt((index, side), connection);
                        None
                    }
                },
            };
            if let Some(reply) = reply {
                let size = reply.len() + HEADER_LEN;
                self.networks[side].send(self.now, datagram.port, &reply, size, false);
            }
        }
    }

    fn run(&mut self, task @ (index, side): Task) {
        let (now, flow) = (self.instant(), &mut self.flows[index]);
        let end = &mut flow.ends[side];
        let Some(connection) = &mut end.connection else {
            return;
        };
        connection.set_read_until(self.epoch + Duration::from_nanos(self.read_at));
        if connection.poll_timeout().is_some_and(|at| at <= now) {
            connection.handle_timeout_with(now, &|subflow| Some(flow.ports[subflow]));
        }
        while let Some(event) = connection.poll_event() {
            match event {
                Event::Connected => end.connected_at = Some(self.now),
                Event::MoveSubflow(subflow) => flow.ports[subflow] = self.rng.u16(POOL.end..),
                Event::Closed | Event::Failed(_) => end.ending = Some(event),
            }
        }
        while !end.is_stalled && matches!(connection.read_state(), ReadState::Data(_)) {
            let len = connection.read(&mut self.buf);
            assert!(self.buf[..len] == *pattern(1 - side, end.read, len as u64));
            end.read += len as u64;
        }
        end.saw_eof |= connection.read_state() == ReadState::Finished;
        if side == LISTENER {
            end.goal = end.goal.max(u64::from(flow.echoes) * end.read);
            end.finishes = end.saw_eof;
        }
        // A program writes only after `connect` has returned, and so after the caller's proof.
        let mut may_write = connection.is_established() && end.connected_at != Some(self.now);
        loop {
            if may_write {
                let bytes = pattern(side, end.written, end.goal - end.written);
                end.written += connection.write(bytes).unwrap_or(0) as u64;
                if end.finishes && end.written == end.goal {
                    connection.finish();
                }
            }
            let Some(transmit) = connection.poll_transmit(now, &mut self.buf, 64) else {
                if connection.is_established() && !std::mem::replace(&mut may_write, true) {
                    continue;
                }
                break;
            };
            let port = [flow.ports[transmit.subflow], transmit.to.port()][side];
            if side == CALLER {
                self.batches += 1;
                self.last_sent.insert(port, self.now);
            }
            for datagram in self.buf[..transmit.len].chunks(transmit.segment_len) {
                let size = datagram.len() + HEADER_LEN;
                self.networks[side].send(self.now, port, datagram, size, transmit.ect);
            }
        }
        let timer = (connection.poll_timeout()).map(|at| (at - self.epoch).as_nanos() as u64);
        if let Some(at) = std::mem::replace(&mut flow.timers[side], timer) {
            self.timers.remove(&(at, task));
        }
        self.timers.extend(timer.map(|at| (at, task)));
    }
}
