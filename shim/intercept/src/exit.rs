//! A program's exit in a container.
//!
//! When process 1 of a container ends, the kernel kills the relay in it, with whatever that
//! has yet to send. Any program may be the last before process 1, so one that has used the
//! relay first waits for its data to reach the peers. Signal handlers call `_exit`, so nothing
//! here allocates.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use uno_control::{Backlog, Client, Drain, Name, Reply, Request, Surroundings, sys};

use crate::descriptors;
use crate::relays::{self, AtomicName};
use crate::tag::Tag;

const FIRST_PAUSE: Duration = Duration::from_micros(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// The process that must wait, or 0. A child that has made no connection of its own may be
/// in a sandbox that kills it for any system call of the shim's.
static WAITER: AtomicU32 = AtomicU32::new(0);
static LAST_RELAY: AtomicName = AtomicName::new();

/// Notes that this process has a connection through the relay `name`.
pub(crate) fn on_connection(name: Name) {
    LAST_RELAY.set(name);
    arm();
}

/// Looks for connections from before `exec`. Process 1 waits for those of all others.
pub fn on_load() {
    let has_connections =
        || Surroundings::own().is_container() && backlog(false) != Backlog::default();
    if std::process::id() == 1 || has_connections() {
        arm();
    }
}

fn arm() {
    let pid = std::process::id();
    if WAITER.load(Relaxed) != pid && Surroundings::own().is_container() {
        WAITER.store(pid, Relaxed);
    }
}

/// Closes this process's connections, as its exit is about to, and waits for their data.
/// `flush` runs first if there are any.
pub fn before_exit(flush: impl FnOnce()) {
    let waiter = WAITER.load(Relaxed);
    if waiter == 0 || waiter != std::process::id() {
        return;
    }
    WAITER.store(0, Relaxed);
    let ends_container = waiter == 1;
    if backlog(ends_container) != Backlog::default() {
        flush();
        close_connections();
        wait_for_delivery(ends_container);
    }
}

/// Waits, within the limits of [`Drain`], until the connections that this process set up and
/// that have been closed are delivered. With `ends_container`, it waits for those of every
/// process, and then has the relay reset the connections that are still open.
pub fn wait_for_delivery(ends_container: bool) {
    if !Surroundings::own().is_container() {
        return;
    }
    let (mut drain, mut pause) = (Drain::new(Instant::now()), FIRST_PAUSE);
    while !drain.may_exit(backlog(ends_container), Instant::now()) {
        std::thread::sleep(pause);
        pause = (pause + pause / 4).min(LONGEST_PAUSE);
    }
    for relay in container_relays().filter(|relay| ends_container && is_own(relay)) {
        relay.ask_briefly(&Request::ContainerEnds);
    }
}

/// The relays inside this container. One outside it shows no process ID.
fn container_relays() -> impl Iterator<Item = Client> {
    let running = relays::names(LAST_RELAY.get()).filter_map(|name| Client::at(name).ok()?);
    running.filter(|relay| sys::peer_process(relay).is_ok_and(|pid| pid != 0))
}

fn is_own(relay: &Client) -> bool {
    relay.name().uid == sys::user()
}

fn backlog(ends_container: bool) -> Backlog {
    let mut sum = Backlog::default();
    for relay in container_relays() {
        let all = ends_container && is_own(&relay);
        if let Some(Reply::Backlog(backlog)) = relay.ask_briefly(&Request::Backlog { all }) {
            sum += backlog;
        }
    }
    sum
}

/// Puts a silent socket in place of each connection, so that other threads see no error.
fn close_connections() {
    let mut pair: [c_int; 2] = [-1; 2];
    // SAFETY: the kernel writes two descriptors, which stay open until the exit.
    unsafe { libc::socketpair(libc::AF_UNIX, libc::SOCK_STREAM, 0, pair.as_mut_ptr()) };
    descriptors::for_each(|socket| {
        if matches!(Tag::read(socket), Some(Tag::Connection { .. })) {
            let ([silent, _], fd) = (pair, socket.as_fd().as_raw_fd());
            // SAFETY: no pointer is passed, and the exit would close the descriptor anyway.
            unsafe {
                if libc::dup2(silent, fd) < 0 {
                    libc::syscall(libc::SYS_close, fd);
                }
            }
        }
    });
}
