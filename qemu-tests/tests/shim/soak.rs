//! Many bytes through the same two relays, while the network keeps changing for the worse.

use std::io::{self, BufReader, Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use aws_lc_rs::digest::{Context, SHA256};
use fastrand::Rng;
use uno_qemu_tests::{Engine, Netns, Network, guest, soak};

use crate::calls::*;
use crate::program::{Program, meet};
use crate::sites::*;

/// Each round has one connection that lasts through all of them, and these of its own.
const PASSING: u64 = 4;
const CHUNK: usize = 1 << 20;
/// What an idle relay may grow by, as its heap fragments.
const SLACK_KIB: u64 = 4 << 10;
/// What follows netem's delay. The first is jitter, which reorders.
const FAULTS: [&str; 6] = [
    "100us",
    "loss 1%",
    "loss gemodel 0.2% 30%",
    "loss 2% ecn",
    "duplicate 2%",
    "corrupt 0.5%",
];

fn rounds() -> u64 {
    soak::scaled(4, 50)
}

/// What a round sends, and gets back as well.
fn round_bytes() -> u64 {
    soak::amount(16 << 20, 1 << 30)
}

/// The time limit on a test's program is too short for this one.
fn cancel_alarm() {
    // SAFETY: it takes no pointer.
    unsafe { libc::alarm(0) };
}

/// Sends `len` bytes from random places in `pool`, and checks the hash of their echo.
fn echo_hashed(mut stream: &TcpStream, len: u64, pool: &[u8], mut rng: Rng) {
    thread::scope(|scope| {
        let writer = scope.spawn(move || {
            let (mut hash, mut left) = (Context::new(&SHA256), len as usize);
            while left > 0 {
                let piece = &pool[rng.usize(..CHUNK)..][..rng.usize(1..CHUNK).min(left)];
                hash.update(piece);
                stream.write_all(piece).unwrap();
                left -= piece.len();
            }
            hash.finish()
        });
        let (mut hash, mut echo, mut buffer) =
            (Context::new(&SHA256), stream.take(len), vec![0; CHUNK]);
        while let count @ 1.. = echo.read(&mut buffer).unwrap() {
            hash.update(&buffer[..count]);
        }
        assert_eq!(hash.finish().as_ref(), writer.join().unwrap().as_ref());
    });
}

fn server_program() {
    cancel_alarm();
    let listener = listen();
    meet();
    loop {
        let stream = accept(&listener);
        thread::spawn(move || {
            io::copy(&mut BufReader::with_capacity(CHUNK, &stream), &mut &stream)
        });
    }
}

fn client_program() {
    cancel_alarm();
    let (mut rng, mut pool) = (Rng::with_seed(soak::seed()), vec![0; 2 * CHUNK]);
    rng.fill(&mut pool);
    let (lasting, pool) = (connect(), &pool);
    for _ in 0..rounds() {
        thread::scope(|scope| {
            let own = rng.fork();
            scope.spawn(|| echo_hashed(&lasting, round_bytes() / 2, pool, own));
            for index in 0..PASSING {
                let (rng, to) = (rng.fork(), [server, server6][index as usize % 2](PORT));
                let stream = TcpStream::connect(to).unwrap();
                scope.spawn(move || echo_hashed(&stream, round_bytes() / 2 / PASSING, pool, rng));
            }
        });
        meet();
        meet();
    }
}

/// Strikes one direction for a while, and then leaves it time to recover.
fn spoil(router: &Netns, rng: &mut Rng) {
    let moment = Duration::from_millis(soak::amount(20, 50));
    let end = rng.choice(["client", "server"]).unwrap();
    let netem = |fault: &str| {
        format!("tc qdisc replace dev to-{end} root netem limit 100000 delay 1ms {fault}")
    };
    let blackhole = |selector: &str| {
        ["add", "del"].map(|verb| {
            format!("for f in -4 -6; do ip $f rule {verb} ipproto udp {selector} blackhole; done")
        })
    };
    // A change keeps what it does not name.
    let clean = netem("0 duplicate 0% corrupt 0%");
    let first_port = rng.u16(32768..57500);
    let eighth = |which| format!("{which} {first_port}-{}", first_port + 3500);
    let ([strike, mend], lasts) = match rng.u8(..32) {
        0 => (blackhole(""), Duration::from_millis(300)),
        1..5 => (blackhole(&eighth("sport")), moment),
        5..9 => (blackhole(&eighth("dport")), moment),
        _ => ([netem(rng.choice(FAULTS).unwrap()), clean], moment),
    };
    for (script, wait) in [(strike, lasts), (mend, moment)] {
        router.sh(&script);
        thread::sleep(wait);
    }
}

#[test]
fn bytes_stay_intact_and_the_relays_stay_the_same_size_under_aes_gcm() {
    echo_under_mixed_faults("false", "aes-128-gcm", true);
}

#[test]
fn bytes_stay_intact_and_the_relays_stay_the_same_size_under_aegis() {
    echo_under_mixed_faults("'always'", "aegis-128x4", false);
}

/// `aegis` is the setting that makes the relays agree on `cipher`. By default a long transfer has
/// almost no parity and resends its losses, so only `fixed_blocks` are sure to be repaired.
fn echo_under_mixed_faults(aegis: &str, cipher: &str, fixed_blocks: bool) {
    guest::Test::new().engine(Engine::Uml).run(|| {
        let network = Network::new();
        let sites = [&network.client, &network.server];
        set_mtu(&network.router, &["to-client", "to-server"], 9000);
        for site in sites {
            set_mtu(site, &["eth0"], 9000);
        }
        std::fs::write(KEY.1, "1".repeat(64)).unwrap();
        // A short run is slower, so that it meets more than a few faults.
        let rate = soak::amount("200mbit", "40gbit");
        let parity = if fixed_blocks {
            "parity_shards = 2"
        } else {
            ""
        };
        configure(&format!(
            "connect_timeout = '60s'\nline_rate = '{rate}'\naegis = {aegis}\n{parity}"
        ));
        let mut rng = Rng::with_seed(soak::seed());
        for end in ["client", "server"] {
            (network.router).sh(&format!(
                "tc qdisc add dev to-{end} root netem limit 100000 delay 1ms"
            ));
        }
        let server = Program::start(&network.server, KEYED, server_program);
        server.meet();
        let client = Program::start(&network.client, KEYED, client_program);

        let mut sizes = Vec::new();
        for _ in 0..rounds() {
            thread::scope(|scope| {
                let round = scope.spawn(|| client.meet());
                while !round.is_finished() {
                    spoil(&network.router, &mut rng);
                }
            });
            // By then unused buffers and ports have been given up.
            thread::sleep(Duration::from_secs(15));
            sizes.push(sites.map(|site| {
                let status = status(site);
                assert_eq!((status.connections.len(), status.buffered_bytes), (1, 0));
                let descriptors = std::fs::read_dir(format!("/proc/{}/fd", status.pid)).unwrap();
                let resident_kib = process_figure(status.pid, "VmRSS");
                (status.pid, descriptors.count(), resident_kib)
            }));
            assert!(network.client.sh("uno status").contains(cipher));
            client.meet();
        }
        client.finish();

        let totals = status(&network.client).totals;
        println!("{totals:?}\nthe relays' process, descriptors and KiB after each round:");
        sizes.iter().for_each(|sizes| println!("{sizes:?}"));
        let counters = totals.counters;
        assert_eq!(counters.bytes_received, rounds() * round_bytes());
        assert!(totals.failed == 0 && counters.bytes_retransmitted > 0 && counters.reroutes > 0);
        assert!(counters.blocks_repaired > 0 || !fixed_blocks);
        for (first, later) in sizes.iter().flat_map(|round| sizes[0].iter().zip(round)) {
            assert_eq!((first.0, first.1), (later.0, later.1));
            assert!(later.2 < first.2 + SLACK_KIB);
        }
    });
}
