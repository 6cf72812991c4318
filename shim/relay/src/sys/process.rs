//! The process: what it inherits, its name, limits and signals.

use std::ffi::c_int;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::process::Child;
use std::{mem, ptr};

use socket2::Socket;
use uno_control::start::CONTROL_FD;
use uno_control::sys::check;

use super::owned;

/// The control socket that the starter has bound. Call it before opening anything.
pub fn inherited_control_socket() -> io::Result<Socket> {
    // SAFETY: F_GETFD only asks whether the descriptor is open. If it is, it was
    // inherited, and nothing in this process owns it yet.
    let socket = unsafe { check(libc::fcntl(CONTROL_FD, libc::F_GETFD)).and(Ok(CONTROL_FD)) }
        .and_then(|fd| unsafe { owned(fd) })
        .map(Socket::from);
    let is_listening = |socket: &Socket| socket.is_listener().unwrap_or(false);
    let why = "that option is for the shim; run uno-relay without it";
    socket
        .ok()
        .filter(is_listening)
        .ok_or(io::Error::other(why))
}

/// Undoes what the starting program chose for itself, since others will share the
/// relay: ignored signals, a saved user to return to, and a pinning to one core.
pub fn shed_inheritance() -> io::Result<()> {
    // SAFETY: no handler is installed, and the CPU set is initialised and of the stated size.
    unsafe {
        for signal in [libc::SIGCHLD, libc::SIGTERM, libc::SIGINT] {
            libc::signal(signal, libc::SIG_DFL);
        }
        let every_cpu = [u8::MAX; size_of::<libc::cpu_set_t>()];
        libc::syscall(
            libc::SYS_sched_setaffinity,
            0,
            every_cpu.len(),
            every_cpu.as_ptr(),
        );
        let (user, group) = (libc::geteuid(), libc::getegid());
        check(libc::setresgid(group, group, group))?;
        check(libc::setresuid(user, user, user)).map(drop)
    }
}

/// Sets the name that `ps` and `top` show.
pub fn set_name(name: &[u8]) {
    let terminated = [name, &[0]].concat();
    // SAFETY: the string is terminated.
    unsafe { libc::prctl(libc::PR_SET_NAME, terminated.as_ptr()) };
}

/// Raises the limit on descriptors as far as allowed, and returns it.
pub fn raise_descriptor_limit() -> io::Result<u64> {
    // SAFETY: zero is a valid limit, which outlives both calls.
    unsafe {
        let mut limit: libc::rlimit = mem::zeroed();
        check(libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit))?;
        let before = mem::replace(&mut limit.rlim_cur, limit.rlim_max);
        let raised = libc::setrlimit(libc::RLIMIT_NOFILE, &limit) == 0;
        Ok(if raised { limit.rlim_cur } else { before })
    }
}

/// A file that lives in memory and has no name.
pub fn memory_file() -> io::Result<File> {
    // SAFETY: the name is terminated, and the descriptor is new.
    unsafe { owned(libc::memfd_create(c"listeners".as_ptr(), libc::MFD_CLOEXEC)) }.map(File::from)
}

/// Asks a child that has not been waited for to stop.
pub fn terminate(child: &Child) {
    // SAFETY: kill takes no pointer.
    unsafe { libc::kill(child.id() as _, libc::SIGTERM) };
}

/// Signals, as a descriptor.
pub struct Signals(File);

impl Signals {
    /// Blocks exactly `signals`, in this thread and those that it starts later.
    pub fn take(signals: &[c_int]) -> io::Result<Self> {
        // SAFETY: the set is initialised and outlives the calls, and the descriptor is new.
        unsafe {
            let mut set = mem::zeroed();
            libc::sigemptyset(&mut set);
            for &signal in signals {
                libc::sigaddset(&mut set, signal);
            }
            libc::pthread_sigmask(libc::SIG_SETMASK, &set, ptr::null_mut());
            owned(libc::signalfd(-1, &set, libc::SFD_CLOEXEC)).map(|fd| Self(fd.into()))
        }
    }

    /// Sleeps until one comes, and returns its number.
    pub fn wait(&self) -> io::Result<c_int> {
        let mut info = [0; size_of::<libc::signalfd_siginfo>()];
        (&self.0).read_exact(&mut info)?;
        Ok(c_int::from_ne_bytes([info[0], info[1], info[2], info[3]]))
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Gives the heap's free pages back to the system. By itself glibc keeps nearly all.
pub fn trim_heap() {
    // SAFETY: it takes no pointer.
    unsafe { libc::malloc_trim(0) };
}
