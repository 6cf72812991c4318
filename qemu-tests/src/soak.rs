//! Tests that are short in the suite, and long under `cargo xtask soak`.

use crate::sh;
use std::time::Duration;
use std::{env, fs, thread};
use xtask::soak::SEED_VARIABLE;

/// The seed of a long run.
pub(crate) fn given_seed() -> Option<u64> {
    let seed = env::var(SEED_VARIABLE).ok()?;
    Some(seed.parse().expect("the seed is a number"))
}

/// What to seed a test's choices with.
pub fn seed() -> u64 {
    given_seed().unwrap_or(0)
}

/// `short` in the suite, and `long` in a soak.
pub fn amount<T>(short: T, long: T) -> T {
    if given_seed().is_some() { long } else { short }
}

/// Several, but if possible no more than the host has: else they spin on each other's locks.
pub fn cpus() -> u32 {
    xtask::host::jobs().clamp(2, 4) as u32
}

/// In a soak, checks that the debug kernel's checkers are all still at work and that nothing has
/// leaked. KASAN and lockdep report on the console, where any warning fails a test.
pub fn assert_kernel_is_sound() {
    /// kmemleak reports only what is five seconds old, and the same in two scans.
    const LEAK_AGE: Duration = Duration::from_secs(6);
    const LEAKS: &str = "/sys/kernel/debug/kmemleak";
    if given_seed().is_none() {
        return;
    }
    sh("mount -t debugfs none /sys/kernel/debug
        grep -q ' kasan_report$' /proc/kallsyms
        grep -q 'debug_locks: *1' /proc/lockdep_stats");
    for _ in 0..2 {
        thread::sleep(LEAK_AGE);
        fs::write(LEAKS, "scan").expect("kmemleak is on");
    }
    let leaks = fs::read_to_string(LEAKS).unwrap();
    assert!(leaks.is_empty(), "{leaks}");
}
