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

use super::descriptor::owned;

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
/// relay: ignored signals, a saved user to return to, a pinning to one core, and as far
/// as this user may, its priority and limits.
pub fn shed_inheritance() -> io::Result<()> {
    /// What systemd gives a service as its hard limit.
    const DESCRIPTORS: u64 = 524_288;
    raise_limit(libc::RLIMIT_NOFILE, DESCRIPTORS)?;
    for resource in [
        libc::RLIMIT_AS,
        libc::RLIMIT_CPU,
        libc::RLIMIT_DATA,
        libc::RLIMIT_FSIZE,
    ] {
        raise_limit(resource, libc::RLIM_INFINITY)?;
    }
    raise_limit(libc::RLIMIT_NPROC, 0)?;
    // SAFETY: no handler is installed, zero is a valid priority, and the CPU set is
    // initialised and of the stated size.
    unsafe {
        for signal in [libc::SIGCHLD, libc::SIGTERM, libc::SIGINT] {
            libc::signal(signal, libc::SIG_DFL);
        }
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
        libc::setpriority(libc::PRIO_PROCESS, 0, 0);
        libc::sched_setscheduler(0, libc::SCHED_OTHER, &mem::zeroed());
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

/// Raises a soft limit to the hard one, or both to `wanted` if that is higher and this
/// process may. Returns the soft limit.
pub fn raise_limit(resource: libc::__rlimit_resource_t, wanted: u64) -> io::Result<u64> {
    // SAFETY: zero is a valid limit, and each limit outlives its call.
    unsafe {
        let mut limit: libc::rlimit = mem::zeroed();
        check(libc::getrlimit(resource, &mut limit))?;
        let is_granted = |&both: &u64| {
            let (rlim_cur, rlim_max) = (both, both);
            libc::setrlimit(resource, &libc::rlimit { rlim_cur, rlim_max }) == 0
        };
        let choices = [wanted.max(limit.rlim_max), limit.rlim_max];
        Ok(choices
            .into_iter()
            .find(is_granted)
            .unwrap_or(limit.rlim_cur))
    }
}

/// Whether there is a process with this ID, whoever its user.
pub fn exists(pid: u32) -> bool {
    // SAFETY: kill takes no pointer, and signal 0 is not sent.
    let result = check(unsafe { libc::kill(pid as _, 0) });
    pid != 0 && !result.is_err_and(|error| error.raw_os_error() == Some(libc::ESRCH))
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
