//! The few system calls that neither `std` nor `socket2` offers.

use std::ffi::{CStr, c_int, c_void};
use std::io;
use std::os::fd::{AsFd, AsRawFd};

unsafe extern "C" {
    /// clone(2), under glibc's second name for it. ThreadSanitizer replaces `clone` with code
    /// that takes the child for a fork, and corrupts its own state if the two share memory.
    #[link_name = "__clone"]
    pub fn clone(
        run: extern "C" fn(*mut c_void) -> c_int,
        stack: *mut c_void,
        flags: c_int,
        argument: *mut c_void,
        ...
    ) -> c_int;
}

/// The effective user, whose relay this process uses.
pub fn user() -> u32 {
    // SAFETY: geteuid has no preconditions.
    unsafe { libc::geteuid() }
}

/// The user at the other end of a Unix socket.
pub fn peer_user(socket: impl AsFd) -> io::Result<u32> {
    let [_pid, uid, _gid] = options(socket, libc::SOL_SOCKET, libc::SO_PEERCRED)?;
    Ok(uid as u32)
}

/// The process at the other end of a Unix socket, or 0 if it is outside this PID namespace.
pub fn peer_process(socket: impl AsFd) -> io::Result<u32> {
    options(socket, libc::SOL_SOCKET, libc::SO_PEERCRED).map(|[pid]| pid as u32)
}

/// Makes this thread alone act as `user`, which only root may do.
pub fn set_thread_user(user: u32) -> io::Result<()> {
    // SAFETY: it takes no pointer. libc's wrapper would change every thread.
    check(unsafe { libc::syscall(libc::SYS_setresuid, -1, user, -1) }).map(drop)
}

/// Leaves this thread no system calls but `wait4` and `exit`, for good. It does not allocate.
pub(crate) fn confine_to_waiting() -> io::Result<()> {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
    // `AUDIT_ARCH_*`. Under another calling convention the same numbers mean other calls.
    let architecture = match std::env::consts::ARCH {
        "x86_64" => 0xc000_003e,
        "aarch64" => 0xc000_00b7,
        _ => return Err(io::ErrorKind::Unsupported.into()),
    };
    let step = |code: u32, k, jt, jf| libc::sock_filter {
        code: code as u16,
        jt,
        jf,
        k,
    };
    let load = |offset| step(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0);
    let skip = |value, if_equal, if_not| step(BPF_JMP | BPF_JEQ | BPF_K, value, if_equal, if_not);
    let mut steps = [
        load(std::mem::offset_of!(libc::seccomp_data, arch) as u32),
        skip(architecture, 0, 3),
        load(std::mem::offset_of!(libc::seccomp_data, nr) as u32),
        skip(libc::SYS_wait4 as u32, 2, 0),
        skip(libc::SYS_exit as u32, 1, 0),
        step(
            BPF_RET | BPF_K,
            libc::SECCOMP_RET_ERRNO | libc::EPERM as u32,
            0,
            0,
        ),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0, 0),
    ];
    let program = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    // SAFETY: the program and its steps outlive the call.
    unsafe {
        let [on, off] = [1_usize, 0];
        check(libc::syscall(
            libc::SYS_prctl,
            libc::PR_SET_NO_NEW_PRIVS,
            on,
            off,
            off,
            off,
        ))?;
        check(libc::syscall(
            libc::SYS_seccomp,
            libc::SECCOMP_SET_MODE_FILTER,
            off,
            &program,
        ))
        .map(drop)
    }
}

/// The device and inode of a file.
pub fn file_id(path: &CStr) -> io::Result<(u64, u64)> {
    // SAFETY: the path is terminated, and zero is a valid `stat`, which outlives the call.
    unsafe {
        let mut stat: libc::stat = std::mem::zeroed();
        check(libc::stat(path.as_ptr(), &mut stat))?;
        Ok((stat.st_dev, stat.st_ino))
    }
}

/// Reads an integer socket option.
pub fn option(socket: impl AsFd, level: c_int, name: c_int) -> io::Result<c_int> {
    options(socket, level, name).map(|[value]| value)
}

/// Reads the first `N` integers of a socket option. It bypasses libc's
/// `getsockopt`, which the shim replaces.
pub fn options<const N: usize>(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
) -> io::Result<[c_int; N]> {
    let mut values = [0; N];
    let mut len = size_of_val(&values) as libc::socklen_t;
    let (fd, to) = (socket.as_fd().as_raw_fd(), values.as_mut_ptr());
    // SAFETY: the kernel writes at most `len` bytes, the size of `values`.
    check(unsafe { libc::syscall(libc::SYS_getsockopt, fd, level, name, to, &raw mut len) })?;
    Ok(values)
}

/// Sets an integer socket option. It bypasses libc's `setsockopt`, which the shim replaces.
pub fn set_option(socket: impl AsFd, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    set_bytes(socket, level, name, &value.to_ne_bytes())
}

fn set_bytes(socket: impl AsFd, level: c_int, name: c_int, value: &[u8]) -> io::Result<()> {
    let (fd, from, len) = (socket.as_fd().as_raw_fd(), value.as_ptr(), value.len());
    // SAFETY: `value` outlives the call and is `len` bytes long.
    check(unsafe { libc::syscall(libc::SYS_setsockopt, fd, level, name, from, len) }).map(drop)
}

/// The name of a TCP congestion control, padded with zeros.
pub type Algorithm = [u8; 16];
/// Every kernel has it, every user may choose it, and it does not pace.
pub const RENO: Algorithm = *b"reno\0\0\0\0\0\0\0\0\0\0\0\0";

/// A TCP socket's congestion control.
pub fn algorithm(socket: impl AsFd) -> io::Result<Algorithm> {
    let words: [c_int; 4] = options(socket, libc::IPPROTO_TCP, libc::TCP_CONGESTION)?;
    let mut name = Algorithm::default();
    name.copy_from_slice(words.map(c_int::to_ne_bytes).as_flattened());
    Ok(name)
}

/// Chooses a TCP socket's congestion control.
pub fn set_algorithm(socket: impl AsFd, name: Algorithm) -> io::Result<()> {
    set_bytes(socket, libc::IPPROTO_TCP, libc::TCP_CONGESTION, &name)
}

/// Turns a system call's negative result into `errno`.
pub fn check<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() {
        return Err(io::Error::last_os_error());
    }
    Ok(result)
}
