// SPDX-License-Identifier: GPL-2.0

//! `struct tcp_congestion_ops` for an [`Algorithm`].

use super::super::{bindings, name_field, table::Table};
use super::{Algorithm, Event, Request, Sample, Sock, SockView};
use core::marker::PhantomData;
use core::mem::{align_of, size_of, zeroed};
use kernel::error::to_result;
use kernel::ffi::c_int;
use kernel::prelude::*;

/// The registered table, then its twin without `TCP_CONG_NEEDS_ECN`.
///
/// The stack sends ECN-capable packets whenever a socket's table has that flag,
/// even if the peer has declined ECN. So, as DCTCP does, such a socket is moved
/// to a table without it. Both have one owner, so its reference stays right.
/// The stack takes the twin for another algorithm, so selecting this one again restarts it.
type Tables = [bindings::tcp_congestion_ops; 2];

/// From `net/ipv4/tcp_input.c`, which passes its flags on and has no header for them. Such an
/// ACK's RTT comes from the timestamp option: whole milliseconds, or 1 µs for less.
const FLAG_RETRANS_DATA_ACKED: c_int = 0x08;

/// Keeps an algorithm available until it is dropped.
///
/// # Invariants
///
/// The table is registered.
pub struct Registration(*mut bindings::tcp_congestion_ops);

// SAFETY: Any thread may unregister.
unsafe impl Send for Registration {}
// SAFETY: There are no methods on `&self`.
unsafe impl Sync for Registration {}

impl Registration {
    /// Registers `T`, for any user to select. A module can do that once.
    pub fn new<T: Algorithm>(module: &'static ThisModule) -> Result<Self> {
        static TABLES: Table<Tables> = Table::new();
        let plain = Adapter::<T>::table(module);
        let mut registered = plain;
        if T::NEEDS_ECN {
            registered.flags |= bindings::UNO_CONG_NEEDS_ECN;
        }
        let table = TABLES.fill([registered, plain])?.cast();
        // SAFETY: The table is complete, and lasts as long as its owner.
        to_result(unsafe { bindings::tcp_register_congestion_control(table) })?;
        // INVARIANT: Just registered.
        Ok(Self(table))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: It is registered by the invariant. This waits for RCU readers.
        unsafe { bindings::tcp_unregister_congestion_control(self.0) }
    }
}

/// The callbacks. The stack calls each with a full TCP socket whose table is one
/// of a [`Registration`]'s for `T` and, `get_info` apart, holds that socket's lock.
struct Adapter<T>(PhantomData<T>);

impl<T: Algorithm> Adapter<T> {
    fn table(module: &'static ThisModule) -> bindings::tcp_congestion_ops {
        const {
            assert!(
                size_of::<T>() <= bindings::UNO_CA_PRIV_SIZE as usize
                    && align_of::<T>() <= align_of::<u64>()
            );
        }
        bindings::tcp_congestion_ops {
            name: const { name_field(T::NAME) },
            owner: module.as_ptr().cast(),
            flags: bindings::UNO_CONG_NON_RESTRICTED,
            init: Some(Self::init),
            release: Some(Self::release),
            cong_control: Some(Self::cong_control),
            cwnd_event: Some(Self::cwnd_event),
            cwnd_event_tx_start: Some(Self::cwnd_event_tx_start),
            ssthresh: Some(Self::ssthresh),
            undo_cwnd: Some(Self::undo_cwnd),
            sndbuf_expand: Some(Self::sndbuf_expand),
            get_info: Some(Self::get_info),
            // SAFETY: The rest is integers, raw pointers and optional functions.
            ..unsafe { zeroed() }
        }
    }

    /// # Safety
    ///
    /// `sk` must be a full TCP socket.
    unsafe fn state(sk: *mut bindings::sock) -> *mut T {
        // SAFETY: A TCP socket starts with an `inet_connection_sock`. `table` checks that `T` fits.
        unsafe { (&raw mut (*sk.cast::<bindings::inet_connection_sock>()).icsk_ca_priv).cast() }
    }

    /// Runs `method`, unless `init` has yet to: the ACK that completes a handshake comes before it.
    ///
    /// # Safety
    ///
    /// Called from a callback that holds the lock.
    #[inline(always)]
    unsafe fn with(sk: *mut bindings::sock, method: impl FnOnce(&mut T, &mut Sock<'_>)) {
        // SAFETY: The lock makes the socket and its state ours, and any bits are a valid `T`.
        // `Sock` never touches the state. Of our callbacks, its `send_ack` can reach only
        // `ssthresh`, which does not either. Like DCTCP, this trusts a BPF program that writes
        // header options not to change the algorithm from inside that ACK.
        unsafe {
            if bindings::uno_ca_initialized(sk) {
                method(&mut *Self::state(sk), &mut Sock::from_raw(sk));
            }
        }
    }

    /// Moves the socket to the one of [`Tables`] that has ECN or not.
    ///
    /// # Safety
    ///
    /// Called from a callback that holds the lock.
    #[inline]
    unsafe fn use_ecn(sk: *mut bindings::sock, ecn: bool) {
        if !T::NEEDS_ECN {
            return;
        }
        // SAFETY: The socket's table is one of our two, and the flag tells which, so the offset
        // stays in the array. The write is volatile for the sake of `sock_diag`, which has no lock.
        unsafe {
            let slot = &raw mut (*sk.cast::<bindings::inet_connection_sock>()).icsk_ca_ops;
            if ((**slot).flags & bindings::UNO_CONG_NEEDS_ECN != 0) != ecn {
                slot.write_volatile((*slot).offset(if ecn { -1 } else { 1 }));
                bindings::uno_ecn_dontxmit(sk);
            }
        }
    }

    /// # Safety
    ///
    /// See [`Adapter`].
    unsafe extern "C" fn init(sk: *mut bindings::sock) {
        // SAFETY: We hold the lock. A `T` needs no dropping, so overwriting one is harmless.
        unsafe {
            Self::use_ecn(sk, bindings::uno_ecn_is_possible(sk));
            Self::state(sk).write(T::init(&mut Sock::from_raw(sk)));
        }
    }

    /// Leaves the socket as it was found, for its next connection or its next algorithm.
    ///
    /// # Safety
    ///
    /// See [`Adapter`].
    unsafe extern "C" fn release(sk: *mut bindings::sock) {
        // SAFETY: We hold the lock, or the socket is being destroyed and is ours alone.
        unsafe {
            Self::use_ecn(sk, true);
            Sock::from_raw(sk).stop_pacing();
        }
    }

    /// # Safety
    ///
    /// See [`Adapter`]. `rate` must be valid for reads.
    unsafe extern "C" fn cong_control(
        sk: *mut bindings::sock,
        _ack: u32,
        flag: c_int,
        rate: *const bindings::rate_sample,
    ) {
        // SAFETY: It is on the caller's stack for the whole call.
        let rate = unsafe { &*rate };
        let sample = Sample {
            acked: rate.acked_sacked,
            prior_in_flight: rate.prior_in_flight,
            rtt_us: u32::try_from(rate.rtt_us)
                .ok()
                .filter(|_| !rate.is_ack_delayed && flag & FLAG_RETRANS_DATA_ACKED == 0),
        };
        // SAFETY: We hold the lock.
        unsafe {
            // If the algorithm was selected during the handshake, `init` could not know.
            if !Sock::from_raw(sk).ecn().is_on() {
                Self::use_ecn(sk, false);
            }
            Self::with(sk, |state, sk| {
                state.on_ack(sk, &sample);
                sk.allow_retransmission();
            });
        }
    }

    /// # Safety
    ///
    /// See [`Adapter`].
    unsafe extern "C" fn cwnd_event(sk: *mut bindings::sock, event: bindings::tcp_ca_event) {
        let event = match event {
            bindings::CA_EVENT_LOSS => Event::Timeout,
            bindings::CA_EVENT_ECN_IS_CE => Event::Received { ce: true },
            bindings::CA_EVENT_ECN_NO_CE => Event::Received { ce: false },
            _ => return,
        };
        // SAFETY: We hold the lock.
        unsafe { Self::with(sk, |state, sk| state.on_event(sk, event)) }
    }

    /// # Safety
    ///
    /// See [`Adapter`].
    unsafe extern "C" fn cwnd_event_tx_start(sk: *mut bindings::sock) {
        // SAFETY: We hold the lock.
        unsafe { Self::with(sk, |state, sk| state.on_event(sk, Event::TransmitStart)) }
    }

    /// With `cong_control` the threshold is unused, so it stays as it is.
    ///
    /// # Safety
    ///
    /// See [`Adapter`].
    unsafe extern "C" fn ssthresh(sk: *mut bindings::sock) -> u32 {
        // SAFETY: It is a TCP socket, and we hold the lock.
        unsafe { (*sk.cast::<bindings::tcp_sock>()).snd_ssthresh }
    }

    /// # Safety
    ///
    /// See [`Adapter`].
    unsafe extern "C" fn undo_cwnd(sk: *mut bindings::sock) -> u32 {
        // SAFETY: We hold the lock.
        unsafe {
            Self::with(sk, |state, sk| state.on_undo(sk));
            Sock::from_raw(sk).cwnd()
        }
    }

    /// Three windows of send buffer: one in flight, one to grow into, and one for recovery.
    extern "C" fn sndbuf_expand(_sk: *mut bindings::sock) -> u32 {
        3
    }

    /// # Safety
    ///
    /// `sk` must be a full TCP socket, and `attribute` and `out` valid for writes.
    unsafe extern "C" fn get_info(
        sk: *mut bindings::sock,
        extensions: u32,
        attribute: *mut c_int,
        out: *mut bindings::tcp_cc_info,
    ) -> usize {
        // SAFETY: The caller holds a reference to the socket. Another CPU may be writing the
        // state, as with the C algorithms, so the copy can be torn. It is still a valid `T`.
        let (state, view) = unsafe { (Self::state(sk).read_volatile(), SockView::from_raw(sk)) };
        let Some(info) = state.info(&view, Request(extensions)) else {
            return 0;
        };
        // SAFETY: Both are the caller's variables, and `bytes` is as large as `out`.
        unsafe {
            attribute.write(info.attribute.into());
            out.cast::<[u8; size_of::<bindings::tcp_cc_info>()]>()
                .write(info.bytes);
        }
        info.len
    }
}
