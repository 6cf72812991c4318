//! `uno doctor`: each finding, and that its command clears it.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use serde_json::Value;
use uno_qemu_tests::{Network, guest, has_accurate_ecn, sh, try_sh};

/// The findings that are not `ok`.
fn troubles() -> Vec<Value> {
    let output = try_sh("uno doctor --rate 10gbit --rtt 60ms --json");
    let report: Value = serde_json::from_str(&output.stdout).unwrap();
    let mut findings = report["findings"].as_array().unwrap().clone();
    findings.retain(|finding| finding["level"] != "ok");
    let fails = findings.iter().any(|finding| finding["level"] == "failure");
    assert_eq!(
        (output.status, &report["ok"]),
        (fails.into(), &(!fails).into())
    );
    findings
}

fn checks(findings: &[Value]) -> Vec<&str> {
    findings
        .iter()
        .map(|finding| finding["check"].as_str().unwrap())
        .collect()
}

#[test]
fn each_finding_is_cleared_by_its_own_fix() {
    guest::test(|| {
        sh("sysctl -w net.ipv4.tcp_ecn=0; tc qdisc add dev lo root fq maxrate 1gbit");
        let text = try_sh("uno doctor");
        assert!(
            text.status == 1 && text.stdout.contains("fix: modprobe tcp_uno"),
            "{text:?}"
        );
        let all = ["module", "selection", "ecn", "pacing", "buffers"];
        for fixed in 0..all.len() {
            let found = troubles();
            assert_eq!(checks(&found), all[fixed..]);
            sh(found[0]["fix"].as_str().unwrap());
        }
        assert!(troubles().is_empty());
    });
}

#[test]
fn a_missing_module_is_named() {
    guest::test(|| {
        sh("mount -t tmpfs none /usr/lib/modules");
        let finding = troubles().remove(0);
        assert_eq!(finding["check"], "kernel");
        assert!(finding["fix"].to_string().contains("dkms autoinstall"));
    });
}

#[test]
fn the_loaded_build_and_what_the_kernel_lacks_are_named() {
    guest::test(|| {
        let shown = try_sh("modprobe tcp_uno; uno doctor").stdout;
        // Only the C shell's logic takes the socket's layout from such symbols.
        let is_c = try_sh("grep -q uno_offset_ $(modinfo -n tcp_uno)").status == 0;
        let shell = if is_c {
            "its C shell"
        } else {
            "its Rust-for-Linux shell"
        };
        assert!(shown.contains(shell), "{shown}");
        assert_eq!(
            shown.contains("lacks Accurate ECN"),
            !has_accurate_ecn(),
            "{shown}"
        );
    });
}

#[test]
fn a_peer_that_refuses_ecn_is_named_until_the_fix_has_run_there() {
    guest::test(|| {
        let Network {
            client,
            server,
            router: _router,
        } = Network::new();
        client.sh("uno setup --rate 10gbit --rtt 60ms");
        server.sysctl("net.ipv4.tcp_ecn", "0");
        let troubles_with = |port| {
            let _listener = server.enter(|| TcpListener::bind(("::", port))).unwrap();
            let connect = || TcpStream::connect((Network::SERVER_V4, port));
            let mut stream = client.enter(connect).unwrap();
            stream.write_all(b"hello").unwrap();
            client.enter(troubles)
        };
        let found = troubles_with(80);
        assert_eq!(checks(&found), ["ecn-feedback"]);
        assert!(
            found[0]["message"]
                .as_str()
                .unwrap()
                .contains(Network::SERVER_V4)
        );

        server.sh(found[0]["fix"].as_str().unwrap());
        let found = troubles_with(81);
        assert!(
            found
                .iter()
                .all(|finding| !finding.to_string().contains("no ECN")),
            "{found:?}"
        );
    });
}
