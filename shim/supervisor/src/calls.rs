//! The answer to each suspended system call.
//!
//! The kernel carries out whatever is not the shim's business, with the program's own
//! credentials. Every copy of a descriptor is closed before the program runs again, since a
//! copy would keep the socket, and its epoll registrations, alive after the program closed it.

use std::ffi::{c_int, c_long};
use std::io;

use rustix::thread::CapabilitySet;
use uno_control::FIRST_UNPRIVILEGED_PORT;
use uno_intercept::process::Process;
use uno_intercept::real::{Errno, Result};
use uno_intercept::tag::{self, Tag};
use uno_intercept::{connect, listen};

use crate::interrupt::{self, Timeout};
use crate::sys::seccomp::{Answer, Listener};
use crate::sys::socket::Copied;
use crate::thread::Thread;

/// Carries out `notification`'s call under the settings of `shim`.
pub fn answer(shim: &Process, listener: &Listener, notification: &libc::seccomp_notif) -> Answer {
    let number = c_long::from(notification.data.nr);
    let [fd, second, third, fourth, fifth, _] = notification.data.args;
    let answered = Thread::new(listener, notification).and_then(|thread| {
        let call = Call {
            shim,
            thread,
            fd: fd as c_int,
        };
        match number {
            libc::SYS_connect => call.connect(second, third as c_int),
            libc::SYS_bind => call.bind(second, third as c_int),
            libc::SYS_listen => call.listen(second as c_int),
            libc::SYS_accept => call.accept(second, third, 0),
            libc::SYS_accept4 => call.accept(second, third, fourth as c_int),
            libc::SYS_getpeername => call.peer_name(second, third),
            libc::SYS_getsockopt => call.socket_error(fourth, fifth),
            _ => Ok(Answer::Continue),
        }
    });
    match answered {
        Ok(answer) => answer,
        Err(_) if !listener.is_waiting(notification.id) => Answer::Continue,
        Err(error) => without_access(shim, number, notification.pid, &error),
    }
}

/// The answer when the supervisor could not get at a call's arguments.
fn without_access(shim: &Process, number: c_long, thread: u32, error: &io::Error) -> Answer {
    // The kernel will refuse such arguments too.
    if let Some(libc::EBADF | libc::EFAULT | libc::EINVAL) = error.raw_os_error() {
        return Answer::Continue;
    }
    shim.warn(format_args!(
        "cannot reach the sockets of process {thread}: {error}"
    ));
    let may_open_connection = matches!(
        number,
        libc::SYS_connect | libc::SYS_listen | libc::SYS_accept | libc::SYS_accept4
    );
    if may_open_connection && !shim.may_fall_back() {
        Answer::Fail(libc::EACCES)
    } else {
        Answer::Continue
    }
}

fn returning(result: Result<c_int>) -> io::Result<Answer> {
    Ok(result.map_or_else(|Errno(errno)| Answer::Fail(errno), Answer::Return))
}

/// An error from one of these methods means that the socket has not been touched.
struct Call<'a> {
    shim: &'a Process,
    thread: Thread<'a>,
    fd: c_int,
}

impl Call<'_> {
    /// The program's socket, if `is_ours` holds for it. This thread is then in its namespace.
    fn socket(&self, is_ours: impl FnOnce(&Copied) -> bool) -> io::Result<Option<Copied>> {
        let copy = self.thread.copy_descriptor(self.fd)?;
        if !copy.socket.is_internet() || !is_ours(&copy) {
            return Ok(None);
        }
        copy.enter_network().map(|()| Some(copy))
    }

    fn connect(&self, address: u64, len: c_int) -> io::Result<Answer> {
        if let Some(to) = self.thread.read_address(address, len)?
            && self.shim.is_peer(to.parsed.ip())
            && let Some(copy) = self.socket(|copy| copy.socket.is_stream())?
        {
            let call = || connect::connect(copy.socket, to.parsed, || copy.connect(&to));
            let thread = &self.thread;
            return returning(interrupt::when_signalled(
                thread,
                copy.socket,
                Timeout::Send,
                call,
            ));
        }
        Ok(Answer::Continue)
    }

    fn bind(&self, address: u64, len: c_int) -> io::Result<Answer> {
        let Some(to) = self.thread.read_address(address, len)? else {
            return Ok(Answer::Continue);
        };
        let port = to.parsed.port();
        let is_ours = |copy: &Copied| match port {
            0 => copy.socket.is_stream(),
            _ => copy.socket.is_udp(),
        };
        let Some(copy) = self.socket(is_ours)? else {
            return Ok(Answer::Continue);
        };
        // The supervisor must not lend a privilege that the program has given up.
        if (1..FIRST_UNPRIVILEGED_PORT).contains(&port)
            && self.thread.status()?.capabilities & CapabilitySet::NET_BIND_SERVICE.bits() == 0
        {
            let _ = listen::bind(copy.socket, to.parsed, || Ok(0));
            return Ok(Answer::Continue);
        }
        returning(listen::bind(copy.socket, to.parsed, || copy.bind(&to)))
    }

    fn listen(&self, backlog: c_int) -> io::Result<Answer> {
        match self.socket(|copy| copy.socket.is_stream())? {
            Some(copy) => returning(listen::listen(copy.socket, || copy.listen(backlog))),
            None => Ok(Answer::Continue),
        }
    }

    fn accept(&self, address: u64, len_at: u64, flags: c_int) -> io::Result<Answer> {
        let is_reachable = |copy: &Copied| {
            copy.socket.is_stream() && copy.socket.local().is_some_and(listen::is_reachable)
        };
        let Some(copy) = self.socket(is_reachable)? else {
            return Ok(Answer::Continue);
        };
        let thread = &self.thread;
        let output = (address != 0).then(|| thread.address_output(address, len_at));
        let output = output.transpose()?;
        // As in the kernel, the connection must stay in the queue then.
        if thread.is_at_descriptor_limit() {
            return Ok(Answer::Fail(libc::EMFILE));
        }
        let call = || copy.accept(flags);
        let accepted = interrupt::when_signalled(thread, copy.socket, Timeout::Receive, call);
        returning(accepted.and_then(|(connection, peer)| {
            if let Some(output) = &output {
                thread.write_address(output, &peer)?;
            }
            Ok(thread.give_descriptor(connection, flags & libc::SOCK_CLOEXEC != 0)?)
        }))
    }

    fn peer_name(&self, address: u64, len_at: u64) -> io::Result<Answer> {
        let Some(remote) = tag::remote(self.thread.copy_descriptor(self.fd)?.socket) else {
            return Ok(Answer::Continue);
        };
        let output = self.thread.address_output(address, len_at)?;
        self.thread.write_address(&output, &remote.into())?;
        Ok(Answer::Return(0))
    }

    /// `getsockopt` of `SO_ERROR`.
    fn socket_error(&self, value_at: u64, len_at: u64) -> io::Result<Answer> {
        const LEN: c_int = size_of::<c_int>() as c_int;
        let is_carried =
            |copy: &Copied| matches!(Tag::read(copy.socket), Some(Tag::Connection { .. }));
        if let Some(copy) = self.socket(is_carried)?
            && self.thread.read_int(len_at)? >= LEN
            && let Some(error) = copy.socket.option(libc::SOL_SOCKET, libc::SO_ERROR)
        {
            let Errno(error) = connect::explain(copy.socket, Errno(error));
            self.thread.write_int(value_at, error)?;
            self.thread.write_int(len_at, LEN)?;
            return Ok(Answer::Return(0));
        }
        Ok(Answer::Continue)
    }
}
