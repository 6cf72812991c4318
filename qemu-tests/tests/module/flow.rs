//! A connection whose bytes are checked, and what the kernel says about it.

use serde_json::Value;
use socket2::{Domain, Protocol, Socket, Type};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::Duration;
use uno_qemu_tests::{Netns, Network};

/// A prime, so that no misplaced segment goes unnoticed.
const PERIOD: usize = 251;
const CHUNK: usize = 16 << 10;

/// The stream's bytes from `offset` on.
pub fn pattern(offset: usize, len: usize) -> &'static [u8] {
    static BYTES: [u8; PERIOD + CHUNK] = {
        let mut bytes = [0; PERIOD + CHUNK];
        let mut index = 0;
        while index < bytes.len() {
            bytes[index] = (index % PERIOD) as u8;
            index += 1;
        }
        bytes
    };
    &BYTES[offset % PERIOD..][..len.min(CHUNK)]
}

/// An unconnected socket on `host`, of the family of `address`.
pub fn socket(host: &Netns, address: &str, protocol: Protocol) -> Socket {
    let domain = Domain::for_address(SocketAddr::new(address.parse().unwrap(), 0));
    host.enter(|| Socket::new(domain, Type::STREAM, Some(protocol)).unwrap())
}

/// Connects `caller` to `listener` at `address`, and returns the accepted end.
pub fn connect(caller: &Socket, listener: &Socket, address: &str) -> Socket {
    let any_port = SocketAddr::new(address.parse().unwrap(), 0);
    listener.bind(&any_port.into()).unwrap();
    listener.listen(1).unwrap();
    caller.connect(&listener.local_addr().unwrap()).unwrap();
    listener.accept().unwrap().0
}

/// The algorithm that a socket runs.
pub fn algorithm(socket: &Socket) -> String {
    let name = String::from_utf8(socket.tcp_congestion().unwrap()).unwrap();
    name.trim_end_matches('\0').into()
}

/// A writer that waited for the CPU behind `uno status` would rightly be shown as the flow's limit.
fn run_before_other_threads() {
    let priority = libc::sched_param { sched_priority: 1 };
    // SAFETY: `priority` outlives the call.
    let status = unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority) };
    assert_eq!(status, 0);
}

/// One direction of a connection. A thread reads and checks all that is sent.
pub struct Flow<'a> {
    host: &'a Netns,
    pub sender: Socket,
    pub receiver: Socket,
    sent: Mutex<usize>,
    received: Arc<(Mutex<usize>, Condvar)>,
}

impl<'a> Flow<'a> {
    /// From `host`, which connects, to `address` on `peer`, with each host's default algorithm.
    pub fn open(host: &'a Netns, peer: &Netns, address: &str) -> Self {
        let sender = socket(host, address, Protocol::TCP);
        let receiver = connect(&sender, &socket(peer, address, Protocol::TCP), address);
        Self::over(host, sender, receiver)
    }

    /// Over two connected sockets, of which `sender` is on `host`.
    pub fn over(host: &'a Netns, sender: Socket, receiver: Socket) -> Self {
        let received = Arc::new((Mutex::new(0), Condvar::new()));
        let (mut reader, count) = (receiver.try_clone().unwrap(), Arc::clone(&received));
        thread::spawn(move || {
            let mut buffer = vec![0; CHUNK];
            while let Ok(len @ 1..) = reader.read(&mut buffer) {
                let mut offset = count.0.lock().unwrap();
                assert!(buffer[..len] == *pattern(*offset, len), "wrong bytes");
                *offset += len;
                count.1.notify_all();
            }
        });
        sender.set_tcp_nodelay(true).unwrap();
        Self {
            host,
            sender,
            receiver,
            sent: Mutex::new(0),
            received,
        }
    }

    fn write(&self, bytes: usize) {
        let mut sent = self.sent.lock().unwrap();
        let end = *sent + bytes;
        while *sent < end {
            *sent += (&self.sender).write(pattern(*sent, end - *sent)).unwrap();
        }
    }

    /// Sends `bytes`, and waits until they have arrived intact.
    pub fn carry(&self, bytes: usize) {
        self.write(bytes);
        let sent = *self.sent.lock().unwrap();
        let (count, changed) = &*self.received;
        let (count, _) = changed
            .wait_timeout_while(count.lock().unwrap(), Duration::from_secs(300), |count| {
                *count < sent
            })
            .unwrap();
        assert_eq!(*count, sent, "bytes received");
    }

    /// Keeps the send buffer full while `work` runs.
    pub fn while_busy<R>(&self, work: impl FnOnce() -> R) -> R {
        /// Stops the writer even if `work` fails.
        struct Stop<'a>(&'a AtomicBool);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(true, Ordering::Relaxed);
            }
        }
        let stopped = AtomicBool::new(false);
        let result = thread::scope(|scope| {
            let _stop = Stop(&stopped);
            scope.spawn(|| {
                run_before_other_threads();
                while !stopped.load(Ordering::Relaxed) {
                    self.write(CHUNK);
                }
            });
            work()
        });
        self.carry(0);
        result
    }

    /// The payload's rate in Mb/s over the time to come.
    pub fn mbps_over(&self, time: Duration) -> f64 {
        let received = || *self.received.0.lock().unwrap();
        let before = received();
        thread::sleep(time);
        (received() - before) as f64 * 8e-6 / time.as_secs_f64()
    }

    /// The bytes that have crossed the network. An MPTCP reader gets them late and in lumps,
    /// as it waits for the slowest subflow.
    pub fn acked_on_all_subflows(&self) -> u64 {
        // Every subflow has the listener's port at one end.
        let ends = [&self.sender, &self.receiver].map(|end| end.local_addr().unwrap());
        let mut ends = ends.iter().filter_map(|end| end.as_socket());
        let server = ends.find(|end| end.ip().to_string() == Network::SERVER_V4);
        let server = server.unwrap();
        let shown = (self.host).sh(&format!("ss -tinH src {server} or dst {server}"));
        let counts = shown.split_whitespace();
        let counts = counts.filter_map(|word| word.strip_prefix("bytes_acked:"));
        counts.map(|count| count.parse::<u64>().unwrap()).sum()
    }

    fn local(&self) -> SocketAddr {
        TcpStream::from(self.sender.try_clone().unwrap())
            .local_addr()
            .unwrap()
    }

    /// What `ss -ti` shows of the sender.
    pub fn ss(&self) -> String {
        self.host
            .sh(&format!("ss -tinH sport = :{}", self.local().port()))
    }

    /// The first number of a field in [`Flow::ss`], which leaves out those that are zero.
    pub fn field(&self, name: &str) -> f64 {
        let shown = self.ss();
        let value = shown
            .split_whitespace()
            .find_map(|word| word.strip_prefix(name)?.strip_prefix(':'));
        value.map_or(0.0, |value| {
            value.split('/').next().unwrap().parse().unwrap()
        })
    }

    /// The sender in `uno status`, which lists only connections that run Uno.
    pub fn status(&self) -> Value {
        let status: Value = serde_json::from_str(&self.host.sh("uno status --json")).unwrap();
        let mut connections = status["connections"].as_array().unwrap().iter();
        let own = connections.find(|each| each["local"] == self.local().to_string());
        own.unwrap_or_else(|| panic!("not under Uno: {}", self.ss()))
            .clone()
    }
}

impl Drop for Flow<'_> {
    fn drop(&mut self) {
        // Ends the reader, which holds a copy of the socket.
        let _ = self.receiver.shutdown(std::net::Shutdown::Read);
    }
}
