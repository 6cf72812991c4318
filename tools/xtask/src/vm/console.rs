//! Finds the kernel's warnings in its console output.

/// The line that a guest prints when it has booted. What precedes it is about
/// the emulated hardware.
const READY: &str = "uno-guest: ready";

/// Warnings that say nothing about our code.
const EXPECTED: [&str; 8] = [
    // Our modules are not Debian's.
    "loading out-of-tree module taints kernel",
    "module verification failed",
    // The host was busy.
    "hrtimer: interrupt took",
    "clocksource:",
    "sched: DL replenish lagged",
    "hogged CPU for",
    // The guest is ending.
    "reboot:",
    // Remarks on a test's tc settings.
    "HTB: quantum of class",
];

/// The warnings in `console`, which holds only that level and worse.
pub fn warnings(console: &str) -> Vec<String> {
    (console
        .lines()
        .skip_while(|line| !line.contains(READY))
        .skip(1))
    .map(str::trim_end)
    .filter(|line| !line.is_empty() && !EXPECTED.iter().any(|expected| line.contains(expected)))
    .map(String::from)
    .collect()
}

/// Whether the guest has booted.
pub fn is_ready(console: &str) -> bool {
    console.contains(READY)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unexpected_lines_after_boot_count() {
        let console = "ACPI: odd\r\nuno-guest: ready\r\n\
                       tcp_uno: loading out-of-tree module taints kernel.\r\nWARNING: at tcp.h:1\r\n";
        assert_eq!(warnings(console), ["WARNING: at tcp.h:1"]);
    }
}
