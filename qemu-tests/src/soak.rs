//! Tests that are short in the suite, and long under `cargo xtask soak`.

use crate::sh;
use std::time::Duration;
use std::{env, fs, thread};
use xtask::soak::{PERCENT_VARIABLE, SEED_VARIABLE};

/// The seed of a long run.
fn given_seed() -> Option<u64> {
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

/// Like [`amount`], for a count that `--percent` may lower in a soak, though never below `short`.
pub fn scaled(short: u64, long: u64) -> u64 {
    let percent = env::var(PERCENT_VARIABLE).map_or(100, |text| text.parse().expect("a number"));
    amount(short, short.max(long * percent / 100))
}

/// The `NAME=VALUE` pairs that pass a soak's options on to a guest.
pub(crate) fn variables() -> Vec<String> {
    let pair = |name: &str| Some(format!("{name}={}", env::var(name).ok()?));
    [SEED_VARIABLE, PERCENT_VARIABLE]
        .into_iter()
        .filter_map(pair)
        .collect()
}

/// The number of CPUs for a guest. With more than the host has, they would spin on each other's locks.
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
