// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The translation between TCP and the controller, on a socket that is only fields.

use super::super::diag::{Limit, Report};
use super::super::Params;
use super::*;

const MSS: u32 = 1_000;
const DEVICE_SEGMENTS: u32 = 65_535;

pub(super) struct Defaults;

impl Module for Defaults {
    fn line_rate_mbps() -> u32 {
        0
    }

    fn intra_rtt_us() -> u32 {
        Params::INTRA_RTT_US.default
    }

    fn params() -> Params {
        Params::default()
    }
}

#[derive(Default)]
struct Fake {
    fields: [u32; Field::WriteSeq as usize + 1],
    now_us: u64,
    pacing_rate: u64,
    pacing_shift: Option<u8>,
    was_overrun: bool,
}

impl Fake {
    fn set(&mut self, field: Field, value: u32) {
        self.fields[field as usize] = value;
    }
}

impl View for Fake {
    fn get(&self, field: Field) -> u32 {
        self.fields[field as usize]
    }

    fn ecn(&self) -> Ecn {
        Ecn::Flag
    }
}

impl Socket for Fake {
    fn now_us(&self) -> u64 {
        self.now_us
    }
    fn idle_us(&self) -> u32 {
        0
    }
    fn min_rtt_us(&self) -> u32 {
        20_000
    }
    fn max_pacing_rate(&self) -> u64 {
        u64::MAX
    }
    fn is_connecting(&self) -> bool {
        false
    }
    fn is_recovering(&self) -> bool {
        false
    }
    fn is_ack_delayed(&self) -> bool {
        false
    }
    fn link(&self) -> Option<Link> {
        None
    }
    fn is_subflow(&self) -> bool {
        false
    }
    fn was_overrun(&self, _: u32) -> bool {
        self.was_overrun
    }
    fn note_overrun(&mut self) {
        self.was_overrun = true;
    }
    fn set_cwnd(&mut self, packets: u32) {
        self.set(Field::SndCwnd, packets);
    }
    fn set_pacing_rate(&mut self, rate: u64) {
        self.pacing_rate = rate;
    }
    fn set_pacing_shift(&mut self, shift: Option<u8>) {
        self.pacing_shift = shift;
    }
    fn set_pacing(&mut self, _: bool) {}
    fn set_ece(&mut self, _: bool) {}
    fn queue_cwr(&mut self) {}
    fn set_needs_ecn(&mut self, _: bool) {}
    fn limit_segments(&mut self, segments: u32) {
        self.set(Field::GsoMaxSegs, segments.min(DEVICE_SEGMENTS));
    }
    fn ack_now(&mut self) {}
    fn send_ack(&mut self, _: u32) {}
    fn exchange_rates(&mut self, _: u64, _: u32) -> Option<Siblings> {
        None
    }
    fn leave_siblings(&mut self) {}
}

/// A connection with plenty to send and room for it.
fn connect() -> (Connection, Sock<Fake>) {
    let mut fake = Fake::default();
    fake.set(Field::MssCache, MSS);
    for field in [
        Field::SndCwndClamp,
        Field::SndWnd,
        Field::Sndbuf,
        Field::WriteSeq,
    ] {
        fake.set(field, 1 << 30);
    }
    let mut sk = Sock::new(fake);
    (Connection::new::<Defaults>(&mut sk), sk)
}

#[test]
fn one_ack_can_report_a_whole_large_window_as_lost_or_marked() {
    let (mut connection, mut sk) = connect();
    let mut total = 0u32;
    // Enough of them to carry both counters past 2^24 and 2^32.
    for packets in [65_535, 65_536, 0, 1_000_000].repeat(4_000) {
        total = total.wrapping_add(packets);
        sk.0.set(Field::Lost, total);
        sk.0.set(Field::DeliveredCe, total);
        let ack = connection.translate(&sk, &Sample::default());
        assert_eq!([ack.lost_bytes, ack.marked_bytes], [packets * MSS; 2]);
    }
}

#[test]
fn offloaded_bursts_are_short_only_while_the_path_marks() {
    let (mut connection, mut sk) = connect();
    sk.0.limit_segments(u32::MAX);
    let mut segments_after = |marks: u32| {
        for _ in 0..2_000 {
            sk.0.now_us += 100;
            let marked = sk.delivered_ce() + marks;
            sk.0.set(Field::DeliveredCe, marked);
            let sample = Sample {
                acked: 2,
                rtt_us: Some(200),
                ..Sample::default()
            };
            connection.on_ack::<Defaults>(&mut sk, &sample);
        }
        sk.0.get(Field::GsoMaxSegs)
    };
    assert_eq!(segments_after(0), DEVICE_SEGMENTS);
    assert_eq!(segments_after(2), (16 << 10) / MSS);
    assert_eq!(segments_after(0), DEVICE_SEGMENTS);
    segments_after(2);
    connection.release(&mut sk);
    assert_eq!(sk.0.get(Field::GsoMaxSegs), DEVICE_SEGMENTS);
}

#[test]
fn single_segments_for_a_classic_peer_stay_within_fqs_flow_limit() {
    let (mut connection, mut sk) = connect();
    sk.0.set(Field::SndUna, 1);
    for count in 0..20_000 {
        sk.0.now_us += 2;
        // Each run of ECE ends once the segment with CWR has been acknowledged.
        let marked = sk.delivered_ce() + u32::from(count % 100 == 0);
        sk.0.set(Field::DeliveredCe, marked);
        let sample = Sample {
            acked: 2,
            prior_in_flight: 10_000,
            rtt_us: Some(20_000),
        };
        connection.on_ack::<Defaults>(&mut sk, &sample);
    }
    let segments = |shift: u8| (sk.0.pacing_rate >> shift) / u64::from(MSS);
    assert_eq!(sk.0.get(Field::GsoMaxSegs), 1);
    assert!(segments(10) > 100, "the default would do");
    assert!((32..100).contains(&segments(sk.0.pacing_shift.unwrap())));
    connection.release(&mut sk);
    assert_eq!(sk.0.pacing_shift, None);
}

#[test]
fn a_timeout_leaves_one_packet_until_the_next_ack() {
    let (mut connection, mut sk) = connect();
    let before = sk.cwnd();
    sk.0.set(Field::PacketsOut, 50);
    sk.0.set(Field::LostOut, 50);
    assert!(!sk.has_timed_out(), "as when the path MTU shrinks");
    sk.set_cwnd(1);
    assert!(sk.has_timed_out());
    connection.on_event::<Defaults>(&mut sk, Event::Timeout);
    connection.on_event::<Defaults>(&mut sk, Event::TransmitStart);
    assert_eq!(sk.cwnd(), 1);
    let sample = Sample {
        acked: 1,
        ..Sample::default()
    };
    connection.on_ack::<Defaults>(&mut sk, &sample);
    assert!((2..before / 10).contains(&sk.cwnd()), "{}", sk.cwnd());
}

#[test]
fn a_small_buffer_is_the_reported_limit_even_while_a_packet_waits_for_the_pacer() {
    for (small, expected) in [
        (None, Limit::Network),
        (Some(Field::SndWnd), Limit::ReceiveWindow),
        (Some(Field::Sndbuf), Limit::SendBuffer),
    ] {
        let (connection, mut sk) = connect();
        small.into_iter().for_each(|field| sk.0.set(field, 8 * MSS));
        sk.0.set(Field::SndNxt, 6 * MSS);
        let mut bytes = [0; Info::CAPACITY];
        let info = connection.info::<Defaults>(&sk, Request(1 << 3));
        info.unwrap().write(&mut 0, &mut bytes);
        assert_eq!(Report::from_bytes(&bytes).unwrap().limit, expected);
    }
}

#[test]
fn an_rtt_from_the_timestamp_option_is_dropped_with_or_without_the_acks_flags() {
    let kept = |rtt_us, flags: Option<i32>| {
        let rate = RateSample {
            rtt_us,
            flags: flags.unwrap_or(0),
            has_flags: flags.is_some(),
            ..RateSample::default()
        };
        Sample::from(rate).rtt_us.is_some()
    };
    assert!(kept(2_000, Some(0)) && kept(2_001, None));
    assert!(!kept(2_000, Some(0x08)) && !kept(2_000, None) && !kept(1, None));
    assert!(!kept(-1, Some(0)));
}

#[test]
fn only_a_set_rate_or_a_physical_speed_is_a_limit() {
    let rate = |kind, mbps, configured| Link::new(kind, mbps).line_rate(configured);
    assert_eq!(rate(LinkKind::Physical, 800_000, 0), (800_000, true));
    assert_eq!(rate(LinkKind::Virtual, 2_500, 0), (2_500, false));
    assert_eq!(rate(LinkKind::Virtual, 2_500, 400), (400, true));
    assert_eq!(rate(LinkKind::Physical, u32::MAX, 0), (10_000, false));
    assert_eq!(rate(LinkKind::Virtual, 10, 0), (10_000, false));
    assert_eq!(rate(LinkKind::Physical, 10, 0), (10, true));
    assert!(!rate(LinkKind::Loopback, 0, 400).1);
}

#[test]
fn a_connection_starts_with_ten_packets_after_another_has_lost_much() {
    let first_window_after = |lost, delivered| {
        let (mut connection, mut sk) = connect();
        sk.0.set(Field::Lost, lost);
        sk.0.set(Field::Delivered, delivered);
        connection.on_ack::<Defaults>(&mut sk, &Sample::default());
        Connection::new::<Defaults>(&mut sk);
        sk.cwnd()
    };
    assert_eq!(first_window_after(20, 80), 10);
    assert!(first_window_after(3, 7) > 100);
    assert!(first_window_after(20, 1_000) > 100);
}
