//! Queueing delay, as small datagrams meet it.

use super::nodes::Nodes;
use super::sys;
use crate::job::Probe;
use anyhow::{Context, Result};
use socket2::SockRef;
use std::net::{Ipv4Addr, UdpSocket};
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Probes are ECN-capable, so that RED marks them where it would drop others.
const ECT_0: u32 = 2;
/// The first probes find cold caches, so the idle delay is the least of several.
const CALIBRATION_PROBES: usize = 5;
/// Holds the probes that arrive between two calls to `collect`.
const RECEIVE_BUFFER_BYTES: usize = 1 << 20;

/// Both ends of the probe stream.
pub struct Prober {
    sender: UdpSocket,
    receiver: UdpSocket,
    random: fastrand::Rng,
    every_ns: u64,
    idle_ns: u64,
}

impl Prober {
    /// Opens the sockets and measures the delay through the idle port.
    pub fn new(probe: &Probe, nodes: &Nodes) -> Result<Self> {
        nodes.enter(Some(probe.to))?;
        let receiver = UdpSocket::bind((probe.address, 1000))?;
        SockRef::from(&receiver).set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        // This fails as no datagram has arrived, but it enables timestamps, which takes the kernel a moment.
        let _ = sys::arrival_time(&receiver);
        thread::sleep(Duration::from_millis(50));
        nodes.enter(Some(probe.from))?;
        let sender = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
        SockRef::from(&sender).set_tos_v4(ECT_0)?;
        sender.connect(receiver.local_addr()?)?;
        let random = fastrand::Rng::with_seed(probe.seed);
        let mut prober = Self {
            sender,
            receiver,
            random,
            every_ns: probe.every_ns,
            idle_ns: 0,
        };

        prober
            .receiver
            .set_read_timeout(Some(Duration::from_secs(10)))?;
        let mut idle_ns = u64::MAX;
        for _ in 0..CALIBRATION_PROBES {
            prober.send(0)?;
            idle_ns = idle_ns.min(prober.receive().context("the idle network lost a probe")?.1);
        }
        prober.idle_ns = idle_ns;
        prober.receiver.set_nonblocking(true)?;
        Ok(prober)
    }

    /// Sends a probe and returns the time for the next, drawn so as not to lock on to the traffic.
    pub fn send(&mut self, now_ns: u64) -> Result<u64> {
        let stamp_ns = SystemTime::now().duration_since(UNIX_EPOCH)?.as_nanos() as u64;
        self.sender
            .send(&(u128::from(now_ns) << 64 | u128::from(stamp_ns)).to_ne_bytes())?;
        Ok(now_ns + self.random.u64(1..=2 * self.every_ns))
    }

    /// The time and queueing delay of each probe that has arrived.
    pub fn collect(&self) -> impl Iterator<Item = (u64, u64)> {
        std::iter::from_fn(|| self.receive())
    }

    fn receive(&self) -> Option<(u64, u64)> {
        let mut payload = [0; 16];
        self.receiver.recv(&mut payload).ok()?;
        let payload = u128::from_ne_bytes(payload);
        let arrival_ns = sys::arrival_time(&self.receiver).ok()?.as_nanos() as u64;
        Some((
            (payload >> 64) as u64,
            arrival_ns.saturating_sub(payload as u64 + self.idle_ns),
        ))
    }
}
