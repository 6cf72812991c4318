//! Another process's memory.

use std::io;

use libc::iovec;
use rustix::process::Pid;
use uno_control::sys::check;

fn span(address: u64, len: usize) -> iovec {
    iovec {
        iov_base: std::ptr::without_provenance_mut(address as usize),
        iov_len: len,
    }
}

/// A short copy has met an unmapped page.
fn whole(copied: isize, len: usize) -> io::Result<()> {
    if check(copied)? as usize != len {
        return Err(io::Error::from_raw_os_error(libc::EFAULT));
    }
    Ok(())
}

pub fn read(thread: Pid, from: u64, to: &mut [u8]) -> io::Result<()> {
    let (pid, remote) = (thread.as_raw_pid(), span(from, to.len()));
    let local = iovec {
        iov_base: to.as_mut_ptr().cast(),
        ..remote
    };
    // SAFETY: the kernel writes at most the length of `to`, and checks the remote span.
    let copied = unsafe { libc::process_vm_readv(pid, &local, 1, &remote, 1, 0) };
    whole(copied, to.len())
}

pub fn write(thread: Pid, to: u64, from: &[u8]) -> io::Result<()> {
    let (pid, remote) = (thread.as_raw_pid(), span(to, from.len()));
    let local = iovec {
        iov_base: from.as_ptr().cast_mut().cast(),
        ..remote
    };
    // SAFETY: the kernel only reads `from`, and the remote span is in another process.
    let copied = unsafe { libc::process_vm_writev(pid, &local, 1, &remote, 1, 0) };
    whole(copied, from.len())
}
