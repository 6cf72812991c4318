//! Debian's programs, over a path that delays, marks and drops.

use crate::path::{Path, counter};
use serde_json::Value;
use std::fs;
use uno_qemu_tests::{eventually, guest, sh};

fn rough_path() -> Path {
    let path = Path::new();
    path.segments_per_packet(64);
    path.delay(10);
    path.rule("meta length > 1000 numgen inc mod 100 20 drop; ip ecn ect0 numgen inc mod 20 0 ip ecn set ce");
    path
}

fn wait_for_listener(path: &Path) {
    eventually("the server listens", || {
        !path.server.sh("ss -tlH").is_empty()
    });
}

#[test]
fn iperf3_runs_it_in_both_directions() {
    guest::test(|| {
        let path = rough_path();
        for direction in ["", "--reverse"] {
            let server = path.server.spawn("iperf3 --server --one-off >/dev/null");
            wait_for_listener(&path);
            let command = format!("iperf3 --client 10.2.0.2 --bytes 8M -P 2 --json {direction}");
            let report: Value = serde_json::from_str(&path.client.sh(&command)).unwrap();
            let end = &report["end"];
            assert_eq!(end["sender_tcp_congestion"], "uno");
            assert_eq!(end["receiver_tcp_congestion"], "uno");
            assert!(end["sum_received"]["bytes"].as_u64().unwrap() > 0);
            assert_eq!(server.wait(), 0);
        }
    });
}

#[test]
fn curl_gets_what_nginx_serves() {
    guest::test(|| {
        let path = rough_path();
        let hash = sh("mkdir www; head -c 6M /dev/urandom | tee www/file | sha256sum");
        let config = "daemon off; user root; pid /tmp/nginx.pid; error_log stderr; events {}
            http { access_log off; sendfile on; server { listen [::]:80 ipv6only=off; root /tmp/www; } }";
        fs::write("nginx.conf", config).unwrap();
        let _nginx = path.server.spawn("exec nginx -c /tmp/nginx.conf");
        wait_for_listener(&path);
        assert!(path.server.sh("ss -tliH").contains(" uno "));
        for host in ["10.2.0.2", "[fd02::2]"] {
            let command = format!("curl -fsS 'http://{host}/file' | sha256sum");
            assert_eq!(path.client.sh(&command), hash);
        }
        for name in ["TcpExtTCPDeliveredCE", "TcpRetransSegs"] {
            assert_ne!(counter(&path.server, name), 0, "{name}");
        }
    });
}
