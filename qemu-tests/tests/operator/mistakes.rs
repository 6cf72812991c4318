//! What every command owes an operator who slips.

use uno_qemu_tests::{guest, sh};

use crate::commands::{AS_NOBODY, assert_refused, is_loaded, json};
use crate::wire::Wire;

fn state() -> String {
    sh(
        "tc qdisc show; ip route show table all; ls /run /etc/sysctl.d
        cd /proc/sys/net/ipv4; cat tcp_rmem tcp_wmem tcp_congestion_control",
    )
}

#[test]
fn a_bad_value_or_device_gets_one_line_and_changes_nothing() {
    guest::test(|| {
        let _wire = Wire::new();
        let before = state();
        for (arguments, cause) in [
            (
                "phantom add out --rate 10gb --rtt 20ms",
                "unknown unit \"gb\"",
            ),
            ("phantom add out --rate 10gbit --rtt 20mbit", "--rtt"),
            ("phantom add out --rate -1gbit --rtt 20ms", "negative"),
            ("phantom add out --rate 0 --rtt 20ms", "rate must"),
            (
                "phantom add out --rate 1gbit --rtt 20ms --size -1",
                "negative",
            ),
            (
                "phantom add out --rate 1gbit --rtt 20ms --drain 90",
                "--drain",
            ),
            (
                "phantom add out --rate 1gbit --rtt 20ms --parent 7:1",
                "no qdisc 7:",
            ),
            (
                "phantom add eth9 --rate 1gbit --rtt 20ms",
                "no such device \"eth9\"",
            ),
            ("phantom change out --drain 0.5", "no phantom queue"),
            (
                "phantom show a-name-longer-than-any-device",
                "no such device",
            ),
            ("setup --rate 10gbit --rtt 20parsecs", "unknown unit"),
            (
                "setup --rate 10gbit --rtt 20ms --intra-rtt 5s",
                "at most 1s",
            ),
            ("setup --dev eth9 --rtt 20ms", "no such device"),
            ("setup --dev lo --rtt 20ms", "--rate"),
            ("route add 10.9.0.0/33", "10.9.0.0/33"),
            ("route add 192.0.2.0/24", "no route"),
            ("route del 10.9.0.0/24", "no route"),
            ("status --watch --interval 1", "unit"),
            ("doctor --rtt soon", "not a time"),
        ] {
            assert_refused(&format!("uno {arguments}"), cause);
        }
        assert_eq!(state(), before);
        assert!(!is_loaded("tcp_uno"));
    });
}

#[test]
fn changes_need_privileges_and_reports_do_not() {
    guest::test(|| {
        let _wire = Wire::new();
        let refused = |arguments| assert_refused(&format!("{AS_NOBODY} uno {arguments}"), "root");
        let before = state();
        refused("phantom add out --rate 1gbit --rtt 20ms");
        refused("setup --rate 1gbit --rtt 20ms");
        refused("route add 10.9.0.0/25");
        assert_eq!(state(), before);

        sh("uno phantom add out --rate 1gbit --rtt 20ms
            uno setup --rate 1gbit --rtt 20ms
            uno route add 10.9.0.0/25");
        let before = state();
        refused("phantom change out --drain 0.5");
        refused("phantom del out");
        refused("setup --undo");
        refused("route del 10.9.0.0/25");
        assert_eq!(state(), before);
        for report in [
            "phantom show",
            "route show",
            "status",
            "doctor --rate 1gbit",
        ] {
            let command = format!("uno {report} --json");
            assert_eq!(json(&format!("{AS_NOBODY} {command}")), json(&command));
        }
        sh("uno setup --undo");
        assert!(is_loaded("tcp_uno"), "the route still names it");
    });
}

#[test]
fn it_runs_no_other_program_once_the_modules_are_loaded() {
    guest::test(|| {
        let _wire = Wire::new();
        sh("modprobe -a tcp_uno sch_phantom
            strace -f -qq --seccomp-bpf -e trace=execve -e signal=none -o /tmp/trace /bin/sh -ec '
                uno phantom add out --rate 1gbit --rtt 20ms; uno phantom del out
                uno route add 10.9.0.0/25; uno route del 10.9.0.0/25
                uno setup --rate 1gbit --rtt 20ms; uno status; uno doctor'");
        let programs = sh("grep -o 'execve(\"[^\"]*' /tmp/trace | sed 's,.*/,,' | sort -u");
        assert_eq!(programs, "sh\nuno");
    });
}
