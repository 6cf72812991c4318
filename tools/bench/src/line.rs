//! A long link in real time: a delay line between two TUN devices, for hosts without netem.
//!
//! Each direction has a drop-tail queue of one BDP in front of its rate, then random loss, then
//! several paths that a hash of the ports chooses between.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::{File, OpenOptions};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use uno_netns::Netns;

/// An idle direction looks this often whether it should stop.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);
/// The line wakes no more often than this for departures, to leave the cores to the programs.
const SHORTEST_SLEEP: Duration = Duration::from_micros(100);
const MAX_PACKET_LEN: usize = 1 << 16;

/// What the line does to packets, in each direction.
#[derive(Clone, Copy)]
pub struct Conditions {
    pub bits_per_second: u64,
    pub rtt: Duration,
    /// The share of packets that are lost at random.
    pub loss: f64,
    pub paths: u32,
    /// How much longer, one way, the longest path is than the shortest.
    pub spread: Duration,
}

/// One direction, without I/O.
struct Model {
    conditions: Conditions,
    random: fastrand::Rng,
    /// When the queue will be empty.
    busy_until: Instant,
}

impl Model {
    /// When a packet that enters at `now` comes out, unless it is lost.
    fn departure(&mut self, now: Instant, packet: &[u8]) -> Option<Instant> {
        let line = self.conditions;
        if self.busy_until > now + line.rtt {
            return None;
        }
        let sending_ns = packet.len() as u64 * 8_000_000_000 / line.bits_per_second;
        self.busy_until = self.busy_until.max(now) + Duration::from_nanos(sending_ns);
        // The ports of TCP or UDP, after an IPv4 header without options.
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(packet.get(20..24));
        let extra = line.spread * (hash as u32 % line.paths) / (line.paths - 1).max(1);
        (self.random.f64() >= line.loss).then(|| self.busy_until + line.rtt / 2 + extra)
    }
}

/// A running line. Dropping it stops it, and removes its devices.
pub struct Line {
    is_stopping: Arc<AtomicBool>,
    directions: Vec<JoinHandle<io::Result<()>>>,
}

impl Line {
    /// Makes the device `eth0` in each of the namespaces, and joins the two.
    pub fn new(sites: [&Netns; 2], conditions: Conditions) -> io::Result<Self> {
        let [near, far] = sites.map(|site| site.enter(|| open_tun("eth0")).map(Arc::new));
        let (near, far, is_stopping) = (near?, far?, Arc::new(AtomicBool::new(false)));
        let directions = [(near.clone(), far.clone()), (far, near)].map(|(from, to)| {
            let is_stopping = Arc::clone(&is_stopping);
            thread::spawn(move || forward(&from, &to, conditions, &is_stopping))
        });
        Ok(Self {
            is_stopping,
            directions: directions.into(),
        })
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.is_stopping.store(true, Relaxed);
        for direction in self.directions.drain(..) {
            if let Ok(Err(error)) = direction.join() {
                eprintln!("the delay line failed: {error}");
            }
        }
    }
}

fn forward(
    mut from: &File,
    mut to: &File,
    conditions: Conditions,
    is_stopping: &AtomicBool,
) -> io::Result<()> {
    let mut model = Model {
        conditions,
        random: fastrand::Rng::new(),
        busy_until: Instant::now(),
    };
    let mut under_way = BinaryHeap::<Reverse<(Instant, Vec<u8>)>>::new();
    let mut buffer = vec![0; MAX_PACKET_LEN];
    while !is_stopping.load(Relaxed) {
        let now = Instant::now();
        while let Some(Reverse((_, packet))) = under_way.peek().filter(|next| next.0.0 <= now) {
            // A device that is not up yet refuses packets, which is a loss like any other.
            let _ = to.write(packet);
            under_way.pop();
        }
        match from.read(&mut buffer) {
            Ok(len) => {
                let departure = model.departure(now, &buffer[..len]);
                under_way.extend(departure.map(|at| Reverse((at, buffer[..len].to_vec()))));
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let wait = under_way
                    .peek()
                    .map_or(LONGEST_SLEEP, |next| next.0.0 - now);
                wait_for_packet(from, wait.clamp(SHORTEST_SLEEP, LONGEST_SLEEP));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn open_tun(name: &str) -> io::Result<File> {
    let device = (OpenOptions::new().read(true).write(true))
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")?;
    // SAFETY: all zeros is a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
    // SAFETY: `TUNSETIFF` takes an `ifreq`, which outlives the call.
    match unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &mut request) } {
        0 => Ok(device),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Returns early for a packet, a signal or an error. `limit` is less than a second.
fn wait_for_packet(device: &File, limit: Duration) {
    let mut watched = libc::pollfd {
        fd: device.as_raw_fd(),
        events: libc::POLLIN,
        revents: 0,
    };
    let limit = libc::timespec {
        tv_sec: 0,
        tv_nsec: limit.subsec_nanos().into(),
    };
    // SAFETY: both structures outlive the call, and the signal mask may be null.
    unsafe { libc::ppoll(&mut watched, 1, &limit, std::ptr::null()) };
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// A line that takes a millisecond for 1,000 bytes.
    fn model(loss: f64, spread: Duration) -> Model {
        Model {
            conditions: Conditions {
                bits_per_second: 8_000_000,
                rtt: 20 * MS,
                loss,
                paths: 4,
                spread,
            },
            random: fastrand::Rng::with_seed(1),
            busy_until: Instant::now(),
        }
    }

    #[test]
    fn a_burst_leaves_at_the_rate_and_overflows_one_bdp() {
        let mut model = model(0.0, Duration::ZERO);
        let now = model.busy_until;
        let departures = (0..30).filter_map(|_| model.departure(now, &[0; 1000]));
        assert!(departures.eq((11..=31).map(|ms| now + ms * MS)));
    }

    #[test]
    fn ports_choose_among_the_paths_and_loss_is_as_set() {
        let mut model = model(0.1, 3 * MS);
        let delays: Vec<_> = (0..1000u16)
            .filter_map(|port| {
                let (now, mut packet) = (model.busy_until, [0; 1000]);
                packet[20..22].copy_from_slice(&port.to_be_bytes());
                Some((model.departure(now, &packet)? - now).as_millis())
            })
            .collect();
        assert!((870..930).contains(&delays.len()));
        assert!(BTreeSet::from_iter(delays).into_iter().eq(11..=14));
    }
}
