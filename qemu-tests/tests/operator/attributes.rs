//! The qdisc's answers to netlink requests that `uno` would never send.

use std::io::Read;

use socket2::{Domain, Socket, Type};
use uno_cc::phantom::abi;
use uno_qemu_tests::{guest, sh, try_sh};

use crate::commands::json;
use crate::wire::set_option;

fn attribute(kind: u16, payload: &[u8]) -> Vec<u8> {
    let length = 4 + payload.len() as u16;
    [&length.to_ne_bytes(), &kind.to_ne_bytes(), payload].concat()
}

/// Adds or changes a phantom queue at the root of `lo`. Returns the error number and the answer.
fn request(options: &[u8]) -> (i32, String) {
    const LOOPBACK: u32 = 1;
    const ROOT: u32 = u32::MAX;

    let body = [
        [0, LOOPBACK, 0, ROOT, 0].map(u32::to_ne_bytes).concat(),
        attribute(libc::TCA_KIND, b"phantom\0"),
        attribute(libc::TCA_OPTIONS, options),
    ]
    .concat();
    let flags = (libc::NLM_F_REQUEST | libc::NLM_F_ACK | libc::NLM_F_CREATE) as u16;
    let message = [
        &(16 + body.len() as u32).to_ne_bytes()[..],
        &libc::RTM_NEWQDISC.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &[0; 8],
        &body,
    ];
    let mut socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, None).unwrap();
    set_option(&socket, libc::SOL_NETLINK, libc::NETLINK_EXT_ACK, 1);
    socket.send(&message.concat()).unwrap();
    let mut answer = [0; 1024];
    let length = socket.read(&mut answer).unwrap();
    let code = i32::from_ne_bytes(answer[16..20].try_into().unwrap());
    (-code, String::from_utf8_lossy(&answer[..length]).into())
}

#[test]
fn bad_attributes_get_an_error_with_a_message_and_change_nothing() {
    guest::test(|| {
        sh("modprobe sch_phantom");
        let narrow = |kind, value: u32| attribute(kind, &value.to_ne_bytes());
        let wide = |kind, value: u64| attribute(kind, &value.to_ne_bytes());
        let good = |rtt_us| [wide(abi::RATE, 1_000_000), narrow(abi::RTT, rtt_us)].concat();
        let refuse_all = || {
            let before = json("uno phantom show --json");
            for (bad, message) in [
                (narrow(abi::RATE, 1), "8 bytes long"),
                (wide(abi::LIMIT, 1), "4 bytes long"),
                (attribute(abi::DRAIN, &[]), "4 bytes long"),
                (narrow(99, 1), "Unknown attribute"),
                (wide(abi::SIZE, 1)[..8].to_vec(), "cut short"),
                (vec![0; 4], "cut short"),
                (wide(abi::RATE, 0), "The rate must"),
                (wide(abi::RATE, u64::MAX), "The rate must"),
                (narrow(abi::RTT, u32::MAX), "The RTT must"),
                (narrow(abi::LIMIT, 0), "The limit must"),
                (narrow(abi::DRAIN, 1_000_001), "The drain must"),
                (wide(abi::SIZE, u64::MAX - 1), "The size must"),
                (wide(abi::MARK_MIN, u64::MAX - 1), "lower marking threshold"),
                (wide(abi::MARK_MAX, u64::MAX - 1), "within the size"),
            ] {
                let (errno, answer) = request(&[good(7), bad].concat());
                assert!(
                    errno == libc::EINVAL && answer.contains(message),
                    "{message}: {answer:?}"
                );
            }
            assert_eq!(json("uno phantom show --json"), before);
        };

        refuse_all();
        let by_tc = try_sh("tc qdisc add dev lo root phantom");
        assert!(
            by_tc.stderr.contains("needs a rate and an RTT"),
            "{by_tc:?}"
        );
        assert_eq!(json("tc -j qdisc show dev lo")[0]["kind"], "noqueue");

        assert_eq!(request(&good(20_000)).0, 0);
        assert_eq!(json("tc -j qdisc show dev lo")[0]["kind"], "phantom");
        refuse_all();
    });
}
