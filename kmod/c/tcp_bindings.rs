// SPDX-License-Identifier: GPL-2.0

//! What `net/tcp/sock.rs` needs of the kernel, without bindgen. One object serves every kernel,
//! so it knows no layout: `tcp_uno.c` exports the offset of each field.

/// `struct sock`.
#[allow(non_camel_case_types)]
#[repr(C)]
pub(super) struct sock([u8; 0]);

// `tcp_uno.c` asserts these two.
pub(super) const UNO_ECN_MODE_RFC3168: u32 = 1 << 0;
pub(super) const UNO_ECN_MODE_ACCECN: u32 = 1 << 4;

// As in `net/bindings.h`.
extern "C" {
    pub(super) fn uno_ca_set_needs_ecn(sk: *mut sock, on: bool);
    pub(super) fn uno_tcp_is_connecting(sk: *const sock) -> bool;
    pub(super) fn uno_tcp_is_recovering(sk: *const sock) -> bool;
    pub(super) fn uno_tcp_is_ack_delayed(sk: *const sock) -> bool;
    pub(super) fn uno_tcp_min_rtt(sk: *const sock) -> u32;
    pub(super) fn uno_tcp_idle_us(sk: *const sock) -> u32;
    pub(super) fn uno_tcp_set_ece(sk: *mut sock, on: bool);
    pub(super) fn uno_tcp_queue_cwr(sk: *mut sock);
    pub(super) fn uno_tcp_ack_now(sk: *mut sock);
    pub(super) fn uno_tcp_send_ack(sk: *mut sock, rcv_nxt: u32);
    pub(super) fn uno_sk_is_ipv6(sk: *const sock) -> bool;
    pub(super) fn uno_sk_can_rehash(sk: *const sock) -> bool;
    pub(super) fn uno_tcp_rehash(sk: *mut sock);
    pub(super) fn uno_tcp_rehashes(sk: *const sock) -> u32;
    pub(super) fn uno_tcp_shorten_rto(sk: *mut sock, on: bool) -> bool;
    pub(super) fn uno_sk_set_pacing(sk: *mut sock, on: bool);
    pub(super) fn uno_sk_set_pacing_shift(sk: *mut sock, shift: u8);
    pub(super) fn uno_sk_limit_segments(sk: *mut sock, segments: u32);
    pub(super) fn uno_sk_link(
        sk: *mut sock,
        is_loopback: *mut bool,
        is_physical: *mut bool,
        mbps: *mut u32,
    ) -> bool;
    pub(super) fn uno_peer_note_overrun(sk: *const sock);
    pub(super) fn uno_peer_was_overrun(sk: *const sock, within_ms: u32) -> bool;
    pub(super) fn uno_tcp_is_subflow(sk: *const sock) -> bool;
    pub(super) fn uno_subflow_exchange(
        sk: *mut sock,
        rate: u64,
        valid_us: u32,
        others_rate: *mut u64,
    ) -> i32;
    pub(super) fn uno_subflow_leave(sk: *mut sock);
}

/// A pointer to a field of a socket. The symbol names the type, so the link fails if the two
/// sides disagree on it.
macro_rules! field {
    ($sk:expr, $structure:ident . $field:ident : $type:ty) => {{
        extern "C" {
            #[link_name = concat!("uno_offset_", stringify!($field), "_", stringify!($type))]
            static OFFSET: usize;
        }
        $sk.byte_add(OFFSET).cast::<$type>()
    }};
}
pub(super) use field;
