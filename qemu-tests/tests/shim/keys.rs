//! Rotating keys while programs run.

use std::fs;
use std::net::TcpStream;

use uno_qemu_tests::{Network, eventually, sh};

use crate::calls::*;
use crate::program::{Environment, Program, meet};
use crate::sites::*;

const CLIENT_FILE: (&str, &str) = ("UNO_KEY_FILE", "/tmp/client-keys");
const CLIENT: Environment = &[PRELOAD, PEERS, CONFIG, CLIENT_FILE];

/// Replaces a key file with one that has a key for each of `digits`.
pub fn write_keys((_, path): (&str, &str), digits: &str) {
    let lines = digits
        .chars()
        .map(|digit| digit.to_string().repeat(64) + "\n");
    fs::write("/tmp/next-keys", lines.collect::<String>()).unwrap();
    fs::rename("/tmp/next-keys", path).unwrap();
}

/// Checks whether a new program whose only key is `digit` gets in.
#[track_caller]
fn assert_admits(network: &Network, digit: &str, is_admitted: bool) {
    write_keys(OTHER_KEY, digit);
    let observed = Program::run(
        &network.client,
        &[PRELOAD, PEERS, CONFIG, OTHER_KEY],
        || {
            print!("{}", errno(TcpStream::connect(server(PORT)).inspect(ping)));
        },
    );
    let expected = if is_admitted { 0 } else { libc::ECONNREFUSED };
    assert_eq!(observed, expected.to_string(), "key {digit}");
}

#[test]
fn keys_are_rotated_host_by_host_with_no_restart_and_no_failed_connection() {
    const STEPS: [((&str, &str), &str); 6] = [
        (KEY, "12"),
        (CLIENT_FILE, "12"),
        (CLIENT_FILE, "21"),
        (KEY, "21"),
        (KEY, "2"),
        (CLIENT_FILE, "2"),
    ];
    test(|network| {
        write_keys(CLIENT_FILE, "1");
        let server_program = Program::start(&network.server, KEYED, echo_server);
        server_program.meet();
        let client = Program::start(&network.client, CLIENT, || {
            let first = connect();
            meet();
            for _ in STEPS {
                meet();
                ping(&connect());
                ping(&first);
                meet();
            }
        });
        client.meet();
        assert_admits(network, "2", false);
        for (file, digits) in STEPS {
            write_keys(file, digits);
            client.meet().meet();
        }
        client.finish();
        assert_admits(network, "1", false);

        // A damaged file neither locks callers out nor brings the retired key back.
        for damage in ["echo 22 >/tmp/key", "rm /tmp/key"] {
            sh(damage);
            assert_admits(network, "2", true);
            assert_admits(network, "1", false);
        }

        // The relay that replaces a dead one follows the file too.
        write_keys(KEY, "3");
        let relay = status(&network.server).pid;
        kill("KILL", &[relay]);
        eventually("a new relay listens", || {
            try_status(&network.server).is_some_and(|s| s.pid != relay && !s.listeners.is_empty())
        });
        assert_admits(network, "3", true);
        assert_admits(network, "1", false);
    });
}

#[test]
fn a_relay_does_not_take_another_containers_key_file_for_its_own() {
    test(|network| {
        sh("mkdir secret; cp key secret/key");
        let settings =
            "env LD_PRELOAD=libuno_shim.so UNO_PEERS=10.0.0.0/8 UNO_KEY_FILE=/tmp/secret/key";
        let server_program = Program::start(
            &network.server,
            &[PRELOAD, PEERS, CONFIG, OTHER_KEY],
            echo_server,
        );
        server_program.meet();
        let call =
            format!("{settings} UNO_CONFIG=/tmp/uno.toml bash -c ': 3<>/dev/tcp/10.2.0.2/{PORT}'");
        assert_ne!(network.client.try_sh(&call).status, 0);
        network.client.sh(&format!(
            "unshare --mount sh -ec \"mount -t tmpfs none secret; cp other-key secret/key; {call}\""
        ));
        assert_eq!(status(&network.client).totals.connected, 1);
    });
}
