//! The suite's share of the generated cases. `cargo xtask soak differential` runs others.

use std::process::Command;

/// At most two minutes' worth on two cores.
const SEEDS: &str = "0..100";
/// Later seeds that have each found a fault, with what is special about them.
const FINDS: &[(&str, &str)] = &[
    ("179", "a caller moves its subflows in a one-way outage"),
    ("527", "jumbo frames cross 4 Mb/s in both directions"),
    ("597", "callers wait for a backlog of 0"),
    ("605", "an outage begins as `connect` returns"),
    (
        "4586",
        "a caller with a key meets a closed port and no ICMP",
    ),
    ("4555", "a server writes at once into 3 Mb/s"),
    ("4664", "a program aborts as an outage begins"),
    ("4964", "the route goes while a call is silent"),
    ("5337", "a reader reopens less than a segment of loopback"),
    ("5416", "a program aborts after small writes"),
    ("5831", "a program aborts after large writes to a slow link"),
];

#[test]
fn the_shim_keeps_tcps_promises_in_generated_cases() {
    let mut differential = Command::new(env!("CARGO_BIN_EXE_uno-differential"));
    let status = differential
        .arg(SEEDS)
        .args(FINDS.iter().map(|(seed, _)| seed))
        .status();
    assert!(status.unwrap().success(), "{FINDS:?}");
}
