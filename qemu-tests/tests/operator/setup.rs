//! `uno setup`.

use uno_qemu_tests::{guest, sh};

use crate::commands::{assert_refused, is_loaded, json, setting};

const ALGORITHM: &str = "/proc/sys/net/ipv4/tcp_congestion_control";
const LINE_RATE: &str = "/sys/module/tcp_uno/parameters/line_rate_mbps";

/// Everything that a setup may touch. Linux 6.1 shows `rmem_max` only in the first namespace.
fn state() -> String {
    sh("cd /proc/sys/net
        grep . ipv4/tcp_[rw]mem ipv4/tcp_congestion_control $(find core -name '[rw]mem_max')
        grep -rs . /etc/modprobe.d /etc/modules-load.d /etc/sysctl.d /sys/module/tcp_uno/parameters |
            sort")
}

fn ceilings() -> [u64; 2] {
    ["rmem", "wmem"].map(|name| {
        let sizes = setting(&format!("/proc/sys/net/ipv4/tcp_{name}"));
        sizes.rsplit(' ').next().unwrap().parse().unwrap()
    })
}

#[test]
fn a_dry_run_prints_the_changes_that_a_run_makes_and_undo_takes_back() {
    guest::test(|| {
        sh("sysctl -w net.ipv4.tcp_rmem='8192 262144 1000000'");
        let (before, setup) = (state(), "uno setup --rate 10Gbit --rtt 20ms");
        let text = sh(&format!("{setup} --dry-run"));
        assert!(
            text.contains("net.ipv4.tcp_rmem = 8192 262144 100000000"),
            "{text}"
        );
        let planned = json(&format!("{setup} --dry-run --json"));
        assert_eq!(state(), before);

        let made = json(&format!("{setup} --json"));
        let targets = |outcome: &serde_json::Value| -> Vec<String> {
            let changes = outcome["changes"].as_array().unwrap().iter();
            changes
                .map(|change| format!("{} {}", change["name"], change["to"]))
                .collect()
        };
        assert_eq!(targets(&made), targets(&planned));
        assert_eq!([setting(ALGORITHM), setting(LINE_RATE)], ["uno", "10000"]);
        assert_eq!(ceilings(), [100_000_000; 2]);
        let listener = std::net::TcpListener::bind("127.0.0.1:80").unwrap();
        assert!(sh("ss -Htli").contains(" uno "));
        drop(listener);

        assert_eq!(sh(setup), "nothing to change");
        sh("uno setup --rate 1gbit --rtt 1ms");
        assert_eq!(ceilings(), [100_000_000; 2], "buffers never shrink");
        sh("uno setup --undo");
        assert_eq!(state(), before);
        assert_eq!(sh("uno setup --undo"), "nothing to change");
    });
}

#[test]
fn the_speed_comes_from_the_link_and_the_default_can_be_kept() {
    guest::test(|| {
        sh("modprobe tcp_uno intra_rtt_us=77
            ip link add east up type veth peer name west; ip link set west up");
        let before = state();
        sh("uno setup --dev east --rtt 100ms --intra-rtt 50us --keep-default");
        assert_eq!(setting("/sys/class/net/east/speed"), "10000");
        assert_eq!(ceilings(), [500_000_000; 2]);
        assert_eq!([setting(ALGORITHM), setting(LINE_RATE)], ["cubic", "0"]);
        assert_eq!(setting("/sys/module/tcp_uno/parameters/intra_rtt_us"), "50");
        sh("uno setup --undo");
        assert_eq!(state(), before);
    });
}

#[test]
fn persisted_settings_return_at_boot_and_a_failure_leaves_nothing() {
    guest::Test::new().exclusive().run(|| {
        let setup = "uno setup --rate 25gbit --rtt 10ms --persist";
        sh("echo '# the operator wrote this' >/etc/modprobe.d/uno.conf");
        let before = state();

        // The last step fails.
        sh("mkdir -p /etc/sysctl.d/90-uno.conf");
        assert_refused(setup, "90-uno.conf");
        assert_eq!(state(), before);
        sh("rmdir /etc/sysctl.d/90-uno.conf");

        sh(
            "sysctl net.ipv4.tcp_rmem net.ipv4.tcp_wmem net.core.rmem_max net.core.wmem_max \
            net.ipv4.tcp_congestion_control >/tmp/boot.conf",
        );
        sh(setup);
        let after = state();
        assert_eq!(setting("/proc/sys/net/core/rmem_max"), "125000000");
        assert_eq!(sh(setup), "nothing to change");

        // What a reboot does, with the programs that do it.
        sh("sysctl -p /tmp/boot.conf; rmmod tcp_uno
            /usr/lib/systemd/systemd-modules-load /etc/modules-load.d/uno.conf
            /usr/lib/systemd/systemd-sysctl /etc/sysctl.d/90-uno.conf");
        assert_eq!(state(), after);

        sh("uno setup --undo");
        assert_eq!(state(), before);
        assert!(!is_loaded("tcp_uno"));
    });
}
