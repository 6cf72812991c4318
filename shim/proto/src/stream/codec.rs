//! Reed-Solomon coding, with SIMD where the CPU has it.

use std::{cell::RefCell, ops::Range};

use reed_solomon_erasure::{Field, ReedSolomon, galois_8};

use crate::config::{MAX_DATA_SHARDS, MAX_PARITY_SHARDS};

/// The codec's own GF(2^8), except that it checks the CPU first: the codec's
/// SIMD routines are compiled for Haswell and called without such a check.
struct CheckedField;

fn has_simd() -> bool {
    #[cfg(test)]
    if tests::OLD_CPU.get() {
        return false;
    }
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2");
    #[cfg(not(target_arch = "x86_64"))]
    true
}

impl Field for CheckedField {
    const ORDER: usize = 256;
    type Elem = u8;

    fn add(a: u8, b: u8) -> u8 {
        galois_8::add(a, b)
    }

    fn mul(a: u8, b: u8) -> u8 {
        galois_8::mul(a, b)
    }

    fn div(a: u8, b: u8) -> u8 {
        galois_8::div(a, b)
    }

    fn exp(a: u8, n: usize) -> u8 {
        galois_8::exp(a, n)
    }

    fn zero() -> u8 {
        0
    }

    fn one() -> u8 {
        1
    }

    fn nth_internal(n: usize) -> u8 {
        n as u8
    }

    fn mul_slice(factor: u8, input: &[u8], out: &mut [u8]) {
        if has_simd() {
            return galois_8::mul_slice(factor, input, out);
        }
        out.fill(0);
        Self::mul_slice_add(factor, input, out);
    }

    fn mul_slice_add(factor: u8, input: &[u8], out: &mut [u8]) {
        if has_simd() {
            return galois_8::mul_slice_xor(factor, input, out);
        }
        for (out, &byte) in out.iter_mut().zip(input) {
            *out ^= galois_8::mul(factor, byte);
        }
    }
}

struct Codec {
    library: ReedSolomon<CheckedField>,
    /// For each parity shard, the factor by which each data shard enters it.
    factors: [[u8; MAX_DATA_SHARDS]; MAX_PARITY_SHARDS],
}

impl Codec {
    fn new(code: Code) -> Self {
        let library = ReedSolomon::new(code.data, code.parity).expect("the code was validated");
        // The parity of the identity matrix is the generator's own rows.
        let identity: [[u8; MAX_DATA_SHARDS]; MAX_DATA_SHARDS] =
            std::array::from_fn(|row| std::array::from_fn(|column| u8::from(row == column)));
        let mut factors = [[0; MAX_DATA_SHARDS]; MAX_PARITY_SHARDS];
        library
            .encode_sep(&identity[..code.data], &mut factors[..code.parity])
            .expect("the shards have the code's number and one length");
        Self { library, factors }
    }
}

thread_local! {
    /// A codec caches inverted matrices behind a spin lock, so threads do not share one.
    static CODECS: RefCell<Vec<(Code, Codec)>> = const { RefCell::new(Vec::new()) };
    /// The shards of the block under repair.
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// How many shards of each kind a full block has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Code {
    pub data: usize,
    pub parity: usize,
}

impl Code {
    fn with_codec<T>(self, work: impl FnOnce(&Codec) -> T) -> T {
        /// Peers choose the code, and there are seldom two.
        const MAX_CACHED: usize = 8;
        CODECS.with_borrow_mut(|codecs| {
            let index = codecs
                .iter()
                .position(|(code, _)| *code == self)
                .unwrap_or_else(|| {
                    codecs.truncate(MAX_CACHED - 1);
                    codecs.push((self, Codec::new(self)));
                    codecs.len() - 1
                });
            work(&codecs[index].1)
        })
    }

    /// Computes parity shard `index` from a block's data shards, each of which comes in pieces.
    /// Absent shards, and the bytes by which one is shorter than `parity`, count as zeros.
    pub fn encode<'a>(
        self,
        index: usize,
        shards: impl Iterator<Item = impl Iterator<Item = &'a [u8]>>,
        parity: &mut [u8],
    ) {
        parity.fill(0);
        for (pieces, factor) in shards.zip(self.with_codec(|codec| codec.factors[index])) {
            let mut at = 0;
            for piece in pieces {
                CheckedField::mul_slice_add(factor, piece, &mut parity[at..at + piece.len()]);
                at += piece.len();
            }
        }
    }

    /// Rebuilds a block's data. `load` fills in a zeroed shard, data first, and
    /// says whether it had it. `store` gets each data shard that was missing.
    pub fn repair<T>(
        self,
        shard_len: usize,
        place: &mut T,
        load: impl Fn(&T, usize, &mut [u8]) -> bool,
        store: impl Fn(&mut T, usize, &[u8]),
    ) -> bool {
        let count = self.data + self.parity;
        SCRATCH.with_borrow_mut(|scratch| {
            scratch.clear();
            scratch.resize(count * shard_len, 0);
            let mut rows = scratch.chunks_mut(shard_len);
            let mut shards: [(&mut [u8], bool); MAX_DATA_SHARDS + MAX_PARITY_SHARDS] =
                std::array::from_fn(|index| {
                    let row = rows.next().unwrap_or_default();
                    let present = index < count && load(place, index, row);
                    (row, present)
                });
            let missing = (0..self.data).fold(0u64, |mask, index| {
                mask | u64::from(!shards[index].1) << index
            });
            if self
                .with_codec(|codec| codec.library.reconstruct_data(&mut shards[..count]))
                .is_err()
            {
                return false;
            }
            for index in (0..self.data).filter(|index| missing >> index & 1 == 1) {
                store(place, index, shards[index].0);
            }
            true
        })
    }
}

/// Where a block lies in the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Block {
    pub start: u64,
    pub len: u32,
    pub shard_len: u32,
}

impl Block {
    pub fn range(&self) -> Range<u64> {
        self.start..self.start + u64::from(self.len)
    }

    pub fn data_shards(&self) -> usize {
        self.len.div_ceil(self.shard_len) as usize
    }

    /// Empty for a shard beyond the block's end.
    pub fn shard(&self, index: usize) -> Range<u64> {
        let at = |index: usize| {
            self.start + (index as u64 * u64::from(self.shard_len)).min(self.len.into())
        };
        at(index)..at(index + 1)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    thread_local!(pub static OLD_CPU: Cell<bool> = const { Cell::new(false) });

    #[test]
    fn any_two_shards_are_repaired_and_cpus_with_and_without_simd_agree() {
        const LEN: usize = 100;
        let code = Code { data: 8, parity: 2 };
        let mut rng = fastrand::Rng::with_seed(1);
        for old_sender in [false, true] {
            let mut block = [0; 10 * LEN];
            let (data, parity) = block.split_at_mut(8 * LEN);
            rng.fill(data);
            OLD_CPU.set(old_sender);
            for (index, shard) in parity.chunks_mut(LEN).enumerate() {
                code.encode(index, data.chunks(LEN).map(|data| data.chunks(70)), shard);
            }
            OLD_CPU.set(!old_sender);
            for lost in (0..1u32 << 10).filter(|lost| lost.count_ones() <= 3) {
                let mut damaged = block;
                for index in (0..8).filter(|index| lost >> index & 1 == 1) {
                    damaged[index * LEN..][..LEN].fill(0);
                }
                let repaired = code.repair(
                    LEN,
                    &mut damaged,
                    |block, index, row| {
                        row.copy_from_slice(&block[index * LEN..][..LEN]);
                        lost >> index & 1 == 0
                    },
                    |block, index, row| block[index * LEN..][..LEN].copy_from_slice(row),
                );
                assert_eq!(repaired, lost.count_ones() <= 2);
                assert_eq!(damaged == block, repaired);
            }
        }
    }
}
