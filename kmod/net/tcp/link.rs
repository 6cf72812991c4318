// SPDX-License-Identifier: GPL-2.0

//! The speed of a socket's egress device.
//!
//! Asking a driver takes the RTNL and may sleep, and an algorithm runs in softirq.
//! So a [`LinkWatcher`] keeps the answers in `uno_link_speeds`, an XArray that maps
//! a device's address to its speed and is read under RCU.
//!
//! # Invariants
//!
//! The table changes only under the RTNL, and a device leaves it on being
//! unregistered. So while the RTNL is held, each index is a live device.

use super::super::bindings;
use core::mem::zeroed;
use core::ptr;
use kernel::error::to_result;
use kernel::ffi::{c_int, c_ulong, c_void};
use kernel::prelude::*;
use kernel::types::Opaque;

/// Marks the entries that the driver must be asked about.
const STALE: bindings::xa_mark_t = bindings::UNO_XA_MARK_0;

fn table() -> *mut bindings::xarray {
    &raw mut bindings::uno_link_speeds
}

/// `xa_mk_value`.
fn entry(mbps: u32) -> *mut c_void {
    ptr::without_provenance_mut(((mbps as usize) << 1) | 1)
}

/// What is known of an egress device, in four bytes.
#[derive(Clone, Copy, FromBytes)]
pub struct Link(u32);

impl Link {
    const LOOPBACK: u32 = 1 << 31;
    const PHYSICAL: u32 = 1 << 30;
    const SPEED: u32 = Self::PHYSICAL - 1;

    /// # Safety
    ///
    /// `dev` must be null or a live device.
    pub(super) unsafe fn of(dev: *mut bindings::net_device) -> Self {
        if dev.is_null() {
            return Self(0);
        }
        // SAFETY: The device is live, and `xa_load` takes the RCU lock itself.
        let (entry, loopback, physical) = unsafe {
            (
                bindings::xa_load(table(), dev.addr()),
                bindings::uno_dev_is_loopback(dev),
                bindings::uno_dev_is_physical(dev),
            )
        };
        let flag = |on, flag| if on { flag } else { 0 };
        Self(
            ((entry.addr() >> 1) as u32 & Self::SPEED)
                | flag(loopback, Self::LOOPBACK)
                | flag(physical, Self::PHYSICAL),
        )
    }

    /// The speed that the device reports, if it does and a [`LinkWatcher`] exists.
    pub fn speed_mbps(self) -> Option<u32> {
        Some(self.0 & Self::SPEED).filter(|mbps| *mbps != 0)
    }

    /// Whether the peer is on this host.
    pub fn is_loopback(self) -> bool {
        self.0 & Self::LOOPBACK != 0
    }

    /// Whether it is hardware. The speed of a veth, bridge or tunnel is made up.
    pub fn is_physical(self) -> bool {
        self.0 & Self::PHYSICAL != 0
    }
}

#[repr(C)]
struct Hooks {
    /// First, so that a pointer to it is a pointer to the whole.
    notifier: bindings::notifier_block,
    work: bindings::work_struct,
}

/// Keeps [`Link::speed_mbps`] current until it is dropped.
///
/// # Invariants
///
/// The notifier is registered, and the work is initialised.
pub struct LinkWatcher(Pin<KBox<Opaque<Hooks>>>);

// SAFETY: Any thread may unregister the notifier and cancel the work.
unsafe impl Send for LinkWatcher {}
// SAFETY: There are no methods on `&self`.
unsafe impl Sync for LinkWatcher {}

impl LinkWatcher {
    /// Starts watching. The devices that are up already are known on return.
    pub fn new() -> Result<Self> {
        let pinned = KBox::pin(Opaque::<Hooks>::zeroed(), GFP_KERNEL)?;
        let hooks = pinned.get();
        // SAFETY: `hooks` is ours and pinned. Registering replays NETDEV_UP for each device, and
        // on failure replays their removal; either way the work is finished before we return.
        to_result(unsafe {
            bindings::uno_init_work(&raw mut (*hooks).work, Some(ask_drivers));
            (*hooks).notifier.notifier_call = Some(on_device_event);
            let status = bindings::register_netdevice_notifier(hooks.cast());
            bindings::flush_work(&raw mut (*hooks).work);
            status
        })?;
        // INVARIANT: Just initialised and registered.
        Ok(Self(pinned))
    }
}

impl Drop for LinkWatcher {
    fn drop(&mut self) {
        let hooks = self.0.get();
        // SAFETY: By the invariant. Unregistering replays NETDEV_UNREGISTER for each device, which
        // empties the table, and after it nothing schedules the work again.
        unsafe {
            bindings::unregister_netdevice_notifier(hooks.cast());
            bindings::cancel_work_sync(&raw mut (*hooks).work);
        }
    }
}

/// Some events come with the device's own lock held, so the driver is asked later.
///
/// # Safety
///
/// Called by the netdevice chain, under the RTNL, with the notifier of a [`Hooks`].
unsafe extern "C" fn on_device_event(
    notifier: *mut bindings::notifier_block,
    event: c_ulong,
    info: *mut c_void,
) -> c_int {
    // SAFETY: The data of every netdevice event starts with a `netdev_notifier_info`.
    let index = unsafe { (*info.cast::<bindings::netdev_notifier_info>()).dev }.expose_provenance();
    match event as bindings::netdev_cmd {
        // SAFETY: We may sleep, and the work is initialised. If memory is short the
        // entry is missing, marking it does nothing, and the speed stays unknown.
        bindings::NETDEV_UP => unsafe {
            bindings::xa_store(table(), index, entry(0), bindings::UNO_GFP_KERNEL);
            mark_stale(notifier, index);
        },
        // SAFETY: The work is initialised. This adds no entry, so none outlives its device.
        bindings::NETDEV_CHANGE => unsafe { mark_stale(notifier, index) },
        // SAFETY: The XArray takes its own lock.
        bindings::NETDEV_UNREGISTER => unsafe {
            bindings::xa_erase(table(), index);
        },
        _ => {}
    }
    bindings::NOTIFY_DONE as c_int
}

/// # Safety
///
/// `notifier` must be that of a [`Hooks`] whose work is initialised.
unsafe fn mark_stale(notifier: *mut bindings::notifier_block, index: usize) {
    // SAFETY: By this function's contract.
    unsafe {
        bindings::xa_set_mark(table(), index, STALE);
        bindings::uno_schedule_work(&raw mut (*notifier.cast::<Hooks>()).work);
    }
}

extern "C" fn ask_drivers(_work: *mut bindings::work_struct) {
    let mut index = 0;
    // SAFETY: Work may sleep. Under the RTNL each index is a live device, by this file's
    // invariant, and the settings are plain integers.
    unsafe {
        bindings::rtnl_lock();
        while !bindings::xa_find(table(), &mut index, usize::MAX, STALE).is_null() {
            bindings::xa_clear_mark(table(), index, STALE);
            let mut settings: bindings::ethtool_link_ksettings = zeroed();
            let status = bindings::__ethtool_get_link_ksettings(
                ptr::with_exposed_provenance_mut(index),
                &mut settings,
            );
            // SPEED_UNKNOWN is all ones.
            let mbps = Some(settings.base.speed).filter(|mbps| status == 0 && *mbps <= Link::SPEED);
            bindings::xa_store(
                table(),
                index,
                entry(mbps.unwrap_or(0)),
                bindings::UNO_GFP_KERNEL,
            );
        }
        bindings::rtnl_unlock();
    }
}
