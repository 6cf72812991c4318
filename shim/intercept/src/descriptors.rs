//! The program's table of descriptors: going through it, and doing without room in it.

use std::ffi::{CStr, c_int, c_void};
use std::os::fd::{AsFd, AsRawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{io, ptr};

use uno_control::sys::clone;

use crate::socket::Socket;

/// Without `/proc`, only the descriptors below this are looked at.
const GUESSED_LIMIT: c_int = 1024;
const STACK_LEN: usize = 256 << 10;

/// Calls `visit` with every open descriptor, socket or not. It does not allocate.
pub fn for_each(mut visit: impl FnMut(Socket)) {
    /// Where the length and the name are in a `linux_dirent64`.
    const LEN_OFFSET: usize = 16;
    const NAME_OFFSET: usize = 19;

    let (path, flags) = (
        c"/proc/self/fd".as_ptr(),
        libc::O_DIRECTORY | libc::O_CLOEXEC,
    );
    // SAFETY: the path is terminated.
    let directory = unsafe { libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path, flags) };
    if directory < 0 {
        return (0..GUESSED_LIMIT).filter_map(Socket::new).for_each(visit);
    }
    let mut buffer = [0_u8; 1024];
    // SAFETY: the kernel writes no more than the buffer's length.
    while let len @ 1.. = unsafe {
        libc::syscall(
            libc::SYS_getdents64,
            directory,
            buffer.as_mut_ptr(),
            buffer.len(),
        )
    } {
        let mut entries = buffer.get(..len as usize).unwrap_or_default();
        while let Some(&entry_len) = entries.get(LEN_OFFSET..).and_then(<[u8]>::first_chunk)
            && let Some((entry, rest)) =
                entries.split_at_checked(u16::from_ne_bytes(entry_len).into())
            && let Some(name) = entry.get(NAME_OFFSET..)
        {
            let fd = CStr::from_bytes_until_nul(name)
                .ok()
                .and_then(|name| name.to_str().ok()?.parse().ok());
            fd.and_then(Socket::new).map(&mut visit);
            entries = rest;
        }
    }
    // SAFETY: the descriptor is this function's own.
    unsafe { libc::syscall(libc::SYS_close, directory) };
}

/// Runs `work`, which needs one descriptor for a while. If the program is at its limit, `work`
/// runs again in a clone, which closes some descriptor other than `keep` in its own copy of
/// the table. Signals must be blocked.
pub fn with_spare<T>(keep: Option<Socket>, work: impl Fn() -> io::Result<T>) -> io::Result<T> {
    extern "C" fn enter(job: *mut c_void) -> c_int {
        // SAFETY: `with_spare` passes its closure, and is suspended until this clone exits.
        unsafe { (*job.cast::<&mut dyn FnMut()>())() };
        0
    }

    let mut result = work();
    if !result
        .as_ref()
        .is_err_and(|error| error.raw_os_error() == Some(libc::EMFILE))
    {
        return result;
    }
    let expendable = c_int::from(keep.is_some_and(|keep| keep.as_fd().as_raw_fd() == 0));
    let mut job: &mut dyn FnMut() = &mut || {
        // SAFETY: the table is the clone's own, and `work` uses no descriptor but `keep`.
        unsafe { libc::syscall(libc::SYS_close, expendable) };
        if let Ok(second) = catch_unwind(AssertUnwindSafe(&work)) {
            result = second;
        }
    };
    let mut stack = vec![0_u128; STACK_LEN / size_of::<u128>()];
    let (top, flags) = (
        stack.as_mut_ptr_range().end,
        libc::CLONE_VM | libc::CLONE_VFORK,
    );
    // SAFETY: this thread is suspended until the clone has exited, so the clone may use its
    // locals and its thread-local storage. It has no exit signal, so the program never sees it.
    unsafe {
        if let pid @ 1.. = clone(enter, top.cast(), flags, (&raw mut job).cast()) {
            libc::waitpid(pid, ptr::null_mut(), libc::__WCLONE);
        }
    }
    result
}
