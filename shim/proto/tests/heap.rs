//! What a connection asks of the allocator.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use uno_proto::{Config, Connection, Ecn, Incoming, Listener, MAX_TRANSMIT_LEN, Route};

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
    static LIVE_BYTES: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call goes on to `System` unchanged, and the counters need no allocation.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        LIVE_BYTES.set(LIVE_BYTES.get() + layout.size() as isize);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE_BYTES.set(LIVE_BYTES.get() - layout.size() as isize);
        // SAFETY: the block came from `System` with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Two ends joined without delay by a wire that loses one datagram in a hundred.
struct Wire {
    now: Instant,
    ends: [Option<Box<Connection>>; 2],
    listener: Listener,
    buf: Vec<u8>,
    carried: u64,
}

const ROUTE: Route = Route {
    mtu: 1500,
    line_rate_mbps: 10_000,
    is_rate_stated: true,
};

impl Wire {
    fn new() -> Self {
        let (now, config) = (Instant::now(), Arc::new(Config::default()));
        let caller =
            Connection::connect(config.clone(), now, ([10, 0, 0, 1], 1).into(), ROUTE, &[])
                .unwrap();
        let listener = Listener::new(config, now).unwrap();
        Self {
            now,
            ends: [Some(caller.into()), None],
            listener,
            buf: vec![0; MAX_TRANSMIT_LEN],
            carried: 0,
        }
    }

    /// Takes `steps` steps, before each of which both programs write what fits of `bytes`.
    fn run(&mut self, steps: u32, step: Duration, bytes: &[u8]) {
        for side in (0..steps).flat_map(|_| [0, 1]) {
            self.now += step / 2;
            let [caller, callee] = &mut self.ends;
            let (Some(end), peer) = (if side == 0 {
                (caller, callee)
            } else {
                (callee, caller)
            }) else {
                continue;
            };
            end.handle_timeout(self.now);
            while end.read(&mut self.buf) > 0 {}
            end.write(bytes).unwrap();
            while let Some(transmit) = end.poll_transmit(self.now, &mut self.buf, 64) {
                let from: SocketAddr = ([10, 0, 0, 1], 1).into();
                for datagram in self.buf[..transmit.len].chunks_mut(transmit.segment_len) {
                    self.carried += 1;
                    match peer {
                        _ if self.carried.is_multiple_of(100) => {}
                        Some(peer) => peer.handle_datagram(self.now, from, Ecn::Ect, datagram),
                        None => match self.listener.handle_datagram(
                            self.now,
                            from,
                            Ecn::Ect,
                            datagram,
                            |_| Ok(ROUTE),
                        ) {
                            Incoming::Reply(reply) => {
                                end.handle_datagram(self.now, from, Ecn::Ect, &mut reply.to_vec())
                            }
                            Incoming::Connection(connection) => *peer = Some(connection),
                            Incoming::Nothing => {}
                        },
                    }
                }
            }
        }
    }
}

#[test]
fn a_flow_allocates_nothing_per_datagram_and_little_stays_when_it_idles() {
    let (mut wire, chunk, step) = (Wire::new(), vec![1; 50_000], Duration::from_micros(200));
    wire.run(1000, step, &chunk);
    let (allocations, carried) = (ALLOCATIONS.get(), wire.carried);
    wire.run(1500, step, &chunk);
    let (allocations, carried) = (ALLOCATIONS.get() - allocations, wire.carried - carried);
    println!("{allocations} allocations for {carried} datagrams");
    assert!(carried > 10_000 && allocations < carried / 200);
    assert!(wire.ends[1].as_ref().unwrap().stats().blocks_repaired > 100);

    wire.run(3000, Duration::from_millis(1), &[]);
    for end in &mut wire.ends {
        let before = LIVE_BYTES.get();
        *end = None;
        let held = before - LIVE_BYTES.get();
        println!("an idle end holds {held} bytes");
        assert!((1..16 << 10).contains(&held));
    }
}
