// SPDX-License-Identifier: GPL-2.0

//! MPRDMA's window rule (Lu et al., NSDI 2018), as the Uno paper simulates it. For the lab only.
//!
//! Each clean segment adds 1/window of a segment, and each marked one takes half a segment away.

#![deny(unsafe_code)]

#[path = "../../kmod/net/mod.rs"]
mod net;
mod window;

use kernel::prelude::*;
use net::tcp::{Algorithm, Event, Registration, Sample, Sock};
use window::{Window, SEGMENT};

module! {
    type: MprdmaModule,
    name: "tcp_mprdma",
    authors: ["The Uno for Linux authors"],
    description: "MPRDMA, as a baseline for the lab",
    license: "GPL",
}

struct MprdmaModule {
    _registration: Registration,
}

impl kernel::Module for MprdmaModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        Ok(Self {
            _registration: Registration::new::<Mprdma>(module)?,
        })
    }
}

mod param {
    super::net::param::module_params! {
        /// Sender's line rate in Mb/s (default 10000)
        line_rate_mbps: (1, 10_000, 10_000_000),
        /// First window in thousandths of the BDP; 0 is TCP's (default 1000)
        start_permille: (0, 1000, 1000),
    }
}

#[derive(Clone, Copy, FromBytes)]
struct Mprdma {
    window: Window,
}

impl Algorithm for Mprdma {
    const NAME: &'static CStr = c"mprdma";
    const NEEDS_ECN: bool = true;

    fn init(sk: &mut Sock<'_>) -> Self {
        Self {
            window: Window::new(sk, param::line_rate_mbps.get(), param::start_permille.get()),
        }
    }

    fn on_ack(&mut self, sk: &mut Sock<'_>, sample: &Sample) {
        if let Some(signal) = self.window.on_ack(sk, sample) {
            let size = self.window.size();
            let clean = if signal.may_grow {
                sample.acked.saturating_sub(signal.marked)
            } else {
                0
            };
            let gain = u64::from(clean) * (SEGMENT * SEGMENT / size.max(SEGMENT));
            self.window
                .resize((size + gain).saturating_sub(u64::from(signal.marked) * SEGMENT / 2));
        }
        self.window.apply(sk);
    }

    fn on_event(&mut self, sk: &mut Sock<'_>, event: Event) {
        self.window.on_event(sk, event);
    }

    fn on_undo(&mut self, sk: &mut Sock<'_>) {
        self.window.on_undo(sk);
    }
}
