//! The parent of a relay that was started on demand.
//!
//! A server that sleeps in `epoll_wait` runs no shim code, so it cannot notice that
//! its relay has died. The keeper does. It holds the control socket, where clients
//! queue meanwhile, and the file of listeners, and starts the next relay with both.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use socket2::Socket;
use uno_config::Settings;
use uno_control::start::{KEEPER_NAME, RELAY_NAME};

use crate::control::{self, Lifetime};
use crate::sys::process::{self, Signals};

/// Marks the keeper's child, whose standard input is the file of listeners.
pub const KEPT_FLAG: &str = "--kept";

/// A relay that dies as it starts is tried again no faster than this.
const MIN_RESTART_INTERVAL: Duration = Duration::from_millis(200);

pub fn run() -> io::Result<()> {
    let control = process::inherited_control_socket()?;
    process::shed_inheritance()?;
    process::set_name(KEEPER_NAME.to_bytes());
    let signals = Signals::take(&[libc::SIGCHLD, libc::SIGTERM, libc::SIGINT, libc::SIGHUP])?;
    let state = process::memory_file()?;
    loop {
        let started = Instant::now();
        let mut command = Command::new("/proc/self/exe");
        command
            .arg0(RELAY_NAME)
            .arg(KEPT_FLAG)
            .stdin(state.try_clone()?);
        let Ok(mut relay) = command.spawn() else {
            // Without /proc or room for a process, a relay with no keeper is still a relay.
            return relay_on(control, None);
        };
        if !outlive(&mut relay, &signals)? || state.metadata()?.len() == 0 {
            return Ok(());
        }
        std::thread::sleep(MIN_RESTART_INTERVAL.saturating_sub(started.elapsed()));
    }
}

/// Waits for the relay to end. False if the keeper itself was told to stop.
fn outlive(relay: &mut Child, signals: &Signals) -> io::Result<bool> {
    while relay.try_wait()?.is_none() {
        if signals.wait()? != libc::SIGCHLD {
            process::terminate(relay);
            return relay.wait().map(|_| false);
        }
    }
    Ok(true)
}

pub fn run_kept() -> io::Result<()> {
    let control = process::inherited_control_socket()?;
    let state = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    relay_on(control, Some(state))
}

fn relay_on(control: Socket, state: Option<File>) -> io::Result<()> {
    process::set_name(RELAY_NAME.as_bytes());
    // The program that started this has read the same file and reports its faults.
    // Its key file need not be readable any more: keys come with each request.
    let settings = Settings::load_limits();
    control::run(control, &settings, Lifetime::OnDemand, state)
}
