//! The speed of the libraries that touch every byte, on one core and from its cache.

use aegis::aegis128x4::Aegis128X4;
use anyhow::{Result, anyhow, ensure};
use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use reed_solomon_erasure::galois_8::ReedSolomon;
use std::time::{Duration, Instant};

const DATA: usize = 8;
const PARITY: usize = 2;
/// The shards of IPv4 at MTU 1500 and 9000.
const SHARD_LENS: [usize; 2] = [1428, 8928];
const TIME_EACH: Duration = Duration::from_millis(200);

/// Gigabytes per second, where each call of `work` handles `bytes`.
fn speed(bytes: usize, mut work: impl FnMut() -> bool) -> Result<f64> {
    const CALLS_PER_LOOK: usize = 64;
    let (start, mut done) = (Instant::now(), 0);
    while start.elapsed() < TIME_EACH {
        ensure!((0..CALLS_PER_LOOK).all(|_| work()), "a library failed");
        done += CALLS_PER_LOOK * bytes;
    }
    Ok(done as f64 / start.elapsed().as_nanos() as f64)
}

pub fn measure() -> Result<()> {
    #[cfg(target_arch = "x86_64")]
    ensure!(
        is_x86_feature_detected!("avx2"),
        "the codec's SIMD path needs AVX2"
    );
    let codec = ReedSolomon::new(DATA, PARITY).map_err(|error| anyhow!("{error:?}"))?;
    let key = UnboundKey::new(&AES_128_GCM, &[1; 16]).map_err(|error| anyhow!("{error}"))?;
    let key = LessSafeKey::new(key);
    println!("\nGB/s of data on one core.\n");
    println!(
        "| shard | encoding 8+2 | repairing two shards | AES-128-GCM | AEGIS-128X4 |\n|---|---|---|---|---|"
    );
    for len in SHARD_LENS {
        let mut shards = vec![vec![7; len]; DATA + PARITY];
        let encode = speed(DATA * len, || codec.encode(&mut shards).is_ok())?;
        let repair = speed(DATA * len, || {
            let mut rows = shards.iter_mut();
            let mut damaged: [_; DATA + PARITY] = std::array::from_fn(|index| {
                (rows.next().map_or(&mut [][..], |row| row), index >= PARITY)
            });
            codec.reconstruct_data(&mut damaged).is_ok()
        })?;
        let seal = speed(len, || {
            let nonce = Nonce::assume_unique_for_key([0; 12]);
            (key.seal_in_place_separate_tag(nonce, Aad::empty(), &mut shards[0])).is_ok()
        })?;
        let aegis = speed(len, || {
            Aegis128X4::<16>::new(&[1; 16], &[0; 16]).encrypt_in_place(&mut shards[0], &[]);
            true
        })?;
        println!("| {len} bytes | {encode:.1} | {repair:.1} | {seal:.1} | {aegis:.1} |");
    }
    Ok(())
}
