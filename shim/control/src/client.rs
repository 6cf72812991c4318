//! A connection to a relay.

use std::io::{self, ErrorKind, Read};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use socket2::{Domain, SockAddr, Socket, Type};
use uno_config::Settings;

use crate::{Reply, Request, Starter, Status, VERSION, frame, sys};

/// How long a relay may take to answer. It needs microseconds, but may be
/// starting on a machine that is swapping.
const PATIENCE: Duration = Duration::from_secs(10);
/// No single wait counts for more, so a pause of the whole machine is not held against the relay.
const SLICE: Duration = Duration::from_millis(500);
/// The status of a million connections fits.
const MAX_REPLY_LEN: usize = 1 << 30;
/// A program that loses the race to start the relay waits for the winner to get
/// from `bind` to `listen`. These waits, doubling from 1 ms, add up to a second.
const START_ATTEMPTS: u32 = 10;

fn name_prefix() -> String {
    format!("uno/relay/v{VERSION}/")
}

/// The abstract address of a user's relay.
pub fn socket_address(uid: u32) -> io::Result<SockAddr> {
    SockAddr::unix(format!("\0{}{uid}", name_prefix()))
}

/// The users who seem to have a relay in this thread's network namespace.
pub fn relay_users() -> io::Result<Vec<u32>> {
    let table = std::fs::read("/proc/thread-self/net/unix")?;
    let prefix = format!(" @{}", name_prefix());
    let mut users: Vec<u32> = String::from_utf8_lossy(&table)
        .lines()
        .filter_map(|line| line.split_once(&prefix)?.1.parse().ok())
        .collect();
    users.sort_unstable();
    users.dedup();
    Ok(users)
}

/// A connection to a relay whose user has been checked.
#[derive(Debug)]
pub struct Client {
    socket: Socket,
}

impl Client {
    /// Connects to the relay of `uid`; `None` if there is none. Another user who
    /// has taken its name gives `PermissionDenied`, and is told nothing.
    pub fn find(uid: u32) -> io::Result<Option<Self>> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        let address = socket_address(uid)?;
        socket.set_write_timeout(Some(SLICE))?;
        socket.set_read_timeout(Some(SLICE))?;
        let client = Self { socket };
        match client.patiently(|socket| socket.connect(&address)) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => return Ok(None),
            connected => connected?,
        }
        match sys::peer_user(&client.socket)? {
            owner if owner == uid => Ok(Some(client)),
            owner => Err(io::Error::new(
                ErrorKind::PermissionDenied,
                format!("user {owner} has taken the control socket of user {uid}'s relay"),
            )),
        }
    }

    /// Connects to this user's relay, starting one if there is none.
    pub fn find_or_start(starter: &Starter) -> io::Result<Self> {
        let uid = sys::user();
        for attempt in 0..START_ATTEMPTS {
            if let Some(client) = Self::find(uid)? {
                return Ok(client);
            }
            match starter.start(&socket_address(uid)?) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => {
                    std::thread::sleep(Duration::from_millis(1 << attempt));
                }
                started => started?,
            }
        }
        Err(io::Error::other("uno-relay does not start"))
    }

    /// Sends a request and waits for its reply. [`Reply::Error`] becomes an error.
    pub fn ask(&self, request: &Request) -> io::Result<Reply> {
        let mut bytes = crate::extension::encode(request)?;
        while !bytes.is_empty() {
            let sent =
                self.patiently(|socket| socket.send_with_flags(&bytes, libc::MSG_NOSIGNAL))?;
            bytes.drain(..sent);
        }
        loop {
            // Small, as the program's thread may have little stack.
            let mut chunk = [0; 1024];
            let len = self.patiently(|mut socket| socket.read(&mut chunk))?;
            if len == 0 {
                return Err(io::Error::new(
                    ErrorKind::ConnectionReset,
                    "the relay closed its control socket",
                ));
            }
            bytes.extend(chunk.iter().take(len));
            match frame::decode(&mut bytes, MAX_REPLY_LEN)? {
                Some(Reply::Error(why)) => return Err(io::Error::other(why)),
                Some(reply) => return Ok(reply),
                None => {}
            }
        }
    }

    /// The relay's connections, totals and fallbacks.
    pub fn status(&self) -> io::Result<Status> {
        match self.ask(&Request::Status)? {
            Reply::Status(status) => Ok(*status),
            other => Err(other.unexpected()),
        }
    }

    /// For a client that cannot be shimmed: the relay listens for TCP at `local`
    /// and carries each connection to `remote`, falling back as `settings` allow.
    pub fn forward(
        self,
        local: SocketAddr,
        remote: SocketAddr,
        settings: &Settings,
    ) -> io::Result<Lease> {
        self.lease(&Request::Forward {
            local,
            remote: SocketAddr::new(remote.ip().to_canonical(), remote.port()),
            profile: settings.into(),
        })
    }

    /// For a server that cannot be shimmed: the relay takes UnoRC from
    /// `settings.peers` on the UDP port at `address` (`[::]` takes IPv4 too), and
    /// connects by TCP to `target`, or else to the address that the caller dialled.
    pub fn expose(
        self,
        address: SocketAddr,
        target: Option<SocketAddr>,
        settings: &Settings,
    ) -> io::Result<Lease> {
        self.lease(&Request::Expose {
            address,
            target,
            profile: settings.into(),
        })
    }

    fn lease(self, request: &Request) -> io::Result<Lease> {
        match self.ask(request)? {
            Reply::Leased(address) => Ok(Lease {
                socket: self.socket,
                address,
            }),
            other => Err(other.unexpected()),
        }
    }

    /// Repeats `call` while it times out or signals interrupt it, for [`PATIENCE`] in all.
    fn patiently<T>(&self, mut call: impl FnMut(&Socket) -> io::Result<T>) -> io::Result<T> {
        let mut waited = Duration::ZERO;
        while waited < PATIENCE {
            let start = Instant::now();
            match call(&self.socket) {
                Err(e) if matches!(e.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
                result => return result,
            }
            waited += start.elapsed().min(SLICE);
        }
        Err(io::Error::new(
            ErrorKind::TimedOut,
            "the relay does not answer",
        ))
    }
}

impl Reply {
    /// The error for a reply that does not fit its request.
    pub fn unexpected(&self) -> io::Error {
        io::Error::new(ErrorKind::InvalidData, "the relay's reply makes no sense")
    }
}

/// A port that the relay carries until this is dropped. Connections that are
/// open by then run to their end.
#[derive(Debug)]
pub struct Lease {
    socket: Socket,
    address: SocketAddr,
}

impl Lease {
    /// Where the relay listens, with the port that it chose if asked for port 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Sleeps until the relay has gone. Ask a new one for the port then.
    pub fn wait(mut self) -> io::Result<()> {
        self.socket.set_read_timeout(None)?;
        match io::copy(&mut self.socket, &mut io::sink()) {
            Err(error) if error.kind() != ErrorKind::ConnectionReset => Err(error),
            _ => Ok(()),
        }
    }
}
