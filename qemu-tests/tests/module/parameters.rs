//! The module's parameters.

use crate::path::{Path, parameter};
use std::fs;
use uno_qemu_tests::{guest, sh};

/// Each parameter's least, default and greatest value, as documented.
pub const RANGES: [(&str, [i64; 3]); 7] = [
    ("line_rate_mbps", [0, 0, 10_000_000]),
    ("intra_rtt_us", [1, 140, 1_000_000]),
    ("alpha_ppm", [1, 17_000, 250_000]),
    ("beta_ppm", [0, 500_000, 900_000]),
    ("k_ppm", [1_000, 142_857, 250_000]),
    ("gentle_ppm", [10_000, 300_000, 1_000_000]),
    ("damping_ppm", [0, 300_000, 1_000_000]),
];

pub fn read(name: &str) -> i64 {
    let text = fs::read_to_string(parameter(name)).unwrap();
    text.trim().parse().unwrap()
}

#[test]
fn each_parameter_is_in_sysfs_and_described_with_its_default() {
    guest::test(|| {
        let listed = sh("modprobe tcp_uno; ls /sys/module/tcp_uno/parameters");
        let described = sh("modinfo -p tcp_uno");
        assert_eq!(listed.lines().count(), described.lines().count());
        for name in listed.lines() {
            let line = described.lines().find(|line| line.starts_with(name));
            let default = format!("(default {})", read(name));
            assert!(line.unwrap().contains(&default), "{name}: {described}");
        }
    });
}

#[test]
fn a_bad_value_is_refused_and_changes_nothing() {
    guest::test(|| {
        sh("modprobe tcp_uno");
        for (name, [least, default, greatest]) in RANGES {
            let numbers = [least - 1, greatest + 1, (1 << 32) + default].map(|n| n.to_string());
            for bad in numbers
                .iter()
                .map(String::as_str)
                .chain(["fast", "1.5", "\n"])
            {
                assert!(fs::write(parameter(name), bad).is_err(), "{name}={bad}");
                assert_eq!(read(name), default, "{name}={bad}");
            }
            for good in [least, greatest] {
                fs::write(parameter(name), format!("{good}\n")).unwrap();
                assert_eq!(read(name), good);
            }
        }
    });
}

#[test]
fn every_mix_of_extreme_values_carries_marked_and_lossy_traffic() {
    guest::test(|| {
        let path = Path::new();
        path.rule("numgen inc mod 97 50 drop; ip ecn ect0 numgen inc mod 5 0 ip ecn set ce");
        let flow = path.flow();
        for mix in 0..1 << RANGES.len() {
            for (bit, (name, [least, _, greatest])) in RANGES.into_iter().enumerate() {
                let value = if mix >> bit & 1 == 0 { least } else { greatest };
                fs::write(parameter(name), value.to_string()).unwrap();
            }
            flow.carry(6_000);
        }
        assert!(flow.field("delivered_ce") > 0.0 && flow.field("bytes_retrans") > 0.0);
    });
}
