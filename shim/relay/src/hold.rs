//! Keeps a program's `connect` pending, then completes or fails it.
//!
//! The program's SYN goes to a listener that drops it for its TTL, which leaves the
//! socket in SYN-SENT. A second socket on the listener's address then connects *to
//! the program*: TCP's simultaneous open. None of this needs a privilege, or a copy
//! of the program's descriptor.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use socket2::Socket;
use uno_control::HOLD_MIN_TTL;

use crate::host::{start_connect, tcp_socket};
use crate::sys::netlink::TcpTable;
use crate::sys::socket::set_ip_option;

/// Loopback delivers within the sending call, unless packet steering hands the work
/// to another core. For that case a reset is tried this often, this far apart.
const RESET_ATTEMPTS: usize = 20;
const RESET_PAUSE: Duration = Duration::from_micros(200);

/// Opens the listener at which connections from `source` wait.
pub fn listen(source: IpAddr) -> io::Result<Socket> {
    let address = SocketAddr::new(source, 0);
    let socket = tcp_socket(address)?;
    socket.bind(&address.into())?;
    // Set after `bind`, which would otherwise be free to share another listener's port.
    socket.set_reuse_port(true)?;
    deafen(&socket, address)?;
    socket.listen(0)?;
    Ok(socket)
}

fn deafen(socket: &Socket, family: SocketAddr) -> io::Result<()> {
    let names = [libc::IP_MINTTL, libc::IPV6_MINHOPCOUNT];
    set_ip_option(socket, family, names, HOLD_MIN_TTL.into())
}

/// A program's pending socket.
#[derive(Clone, Copy)]
pub struct Held {
    pub cookie: u64,
    pub local: SocketAddr,
    pub hold: SocketAddr,
}

impl Held {
    /// False once the program has closed it, even if a new socket has its port.
    pub fn is_waiting(&self, table: &mut TcpTable) -> bool {
        table
            .cookie(self.local, self.hold)
            .is_ok_and(|found| found == Some(self.cookie))
    }

    /// Connects it, and returns the relay's end.
    pub fn complete(&self, table: &mut TcpTable) -> io::Result<Socket> {
        if !self.is_waiting(table) {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        let socket = self.counterpart()?;
        start_connect(&socket, self.local)?;
        Ok(socket)
    }

    /// Fails it with `ECONNRESET`, without its ever having been writable.
    ///
    /// A first SYN, from a socket that cannot hear the answer, moves it to
    /// SYN-RECEIVED. It answers a second socket's SYN by acknowledging the first, and
    /// that socket's TCP meets the unacceptable acknowledgement with a reset.
    pub fn reset(&self, table: &mut TcpTable) -> io::Result<()> {
        if !self.is_waiting(table) {
            return Ok(());
        }
        let deaf = self.counterpart()?;
        deafen(&deaf, self.hold)?;
        start_connect(&deaf, self.local)?;
        drop(deaf);

        let second = self.counterpart()?;
        second.set_linger(Some(Duration::ZERO))?;
        start_connect(&second, self.local)?;
        for _ in 0..RESET_ATTEMPTS {
            if !self.is_waiting(table) {
                break;
            }
            std::thread::sleep(RESET_PAUSE);
        }
        Ok(())
    }

    fn counterpart(&self) -> io::Result<Socket> {
        let socket = tcp_socket(self.hold)?;
        socket.set_reuse_port(true)?;
        socket.bind(&self.hold.into())?;
        Ok(socket)
    }
}
