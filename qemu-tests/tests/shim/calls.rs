//! What the test programs do with sockets, in few words.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use uno_qemu_tests::Network;

pub const PORT: u16 = 7000;
pub const CLOSED_PORT: u16 = 7001;
/// The router drops whatever is sent to it.
pub const SILENT_PORT: u16 = 7002;
/// Long enough for a connection to be made, had it not been meant to wait.
pub const A_WHILE: Duration = Duration::from_millis(300);

pub fn server(port: u16) -> SocketAddr {
    SocketAddr::new(Network::SERVER_V4.parse().unwrap(), port)
}

pub fn server6(port: u16) -> SocketAddr {
    SocketAddr::new(Network::SERVER_V6.parse().unwrap(), port)
}

/// Listens on [`PORT`], for IPv4 and IPv6.
pub fn listen() -> TcpListener {
    TcpListener::bind(("::", PORT)).unwrap()
}

pub fn accept(listener: &TcpListener) -> TcpStream {
    listener.accept().unwrap().0
}

pub fn connect() -> TcpStream {
    TcpStream::connect(server(PORT)).unwrap()
}

pub fn tcp_socket(family: SocketAddr) -> Socket {
    Socket::new(Domain::for_address(family), Type::STREAM, None).unwrap()
}

/// Starts a non-blocking connect, which must neither finish nor fail at once.
pub fn start_connect(to: SocketAddr) -> Socket {
    let socket = tcp_socket(to);
    socket.set_nonblocking(true).unwrap();
    assert_eq!(errno(socket.connect(&to.into())), libc::EINPROGRESS);
    socket
}

/// Connects without blocking, as an event loop would, and then makes the stream blocking.
pub fn connect_by_polling(to: SocketAddr) -> io::Result<TcpStream> {
    let socket = start_connect(to);
    Epoll::watching(&socket, libc::EPOLLOUT).wait(None);
    socket.take_error()?.map_or(Ok(()), Err)?;
    socket.set_nonblocking(false)?;
    Ok(socket.into())
}

/// 0 for success.
pub fn errno<T>(result: io::Result<T>) -> i32 {
    result.map_or_else(|error| error.raw_os_error().unwrap(), |_| 0)
}

pub fn kind<T>(result: io::Result<T>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

/// Bytes in which a lost, repeated or misplaced part shows.
pub fn pattern(len: usize) -> Vec<u8> {
    (0..len.div_ceil(4) as u32)
        .flat_map(u32::to_le_bytes)
        .take(len)
        .collect()
}

/// Reads to a clean end of file.
pub fn read_all(mut stream: &TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).unwrap();
    bytes
}

/// Sends back what comes, until the end or an error.
pub fn echo(stream: TcpStream) {
    let _ = io::copy(&mut &stream, &mut &stream);
}

/// A server that echoes for ever, and meets once it listens.
pub fn echo_server() {
    let listener = listen();
    crate::program::meet();
    loop {
        let stream = accept(&listener);
        std::thread::spawn(|| echo(stream));
    }
}

/// Checks that an echo server answers.
#[track_caller]
pub fn ping(mut stream: &TcpStream) {
    stream.write_all(b"ping").unwrap();
    let mut answer = [0; 4];
    stream.read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"ping");
}

/// Checks that an echo server returns `len` bytes, which the buffers on the way must hold.
pub fn exchange(mut stream: &TcpStream, len: usize) {
    let (sent, mut answer) = (pattern(len), vec![0; len]);
    stream.write_all(&sent).unwrap();
    stream.read_exact(&mut answer).unwrap();
    assert!(answer == sent);
}

/// Checks that an echo server returns `len` bytes and then a clean end of file.
pub fn echo_through(stream: &TcpStream, len: usize) {
    let sent = pattern(len);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            { stream }.write_all(&sent).unwrap();
            stream.shutdown(Shutdown::Write).unwrap();
        });
        assert!(read_all(stream) == sent);
    });
}

/// Closes with a reset.
pub fn abort(stream: TcpStream) {
    SockRef::from(&stream)
        .set_linger(Some(Duration::ZERO))
        .unwrap();
}

/// Gives up root for good.
pub fn become_user(user: u32) {
    // SAFETY: setresuid takes no pointer.
    assert_eq!(unsafe { libc::setresuid(user, user, user) }, 0);
}

/// Has a signal interrupt this single-threaded program every [`A_WHILE`].
pub fn interrupt_regularly(flags: i32) {
    extern "C" fn ignore(_: i32) {}
    let period = libc::timeval {
        tv_sec: 0,
        tv_usec: A_WHILE.as_micros() as _,
    };
    let timer = libc::itimerval {
        it_interval: period,
        it_value: period,
    };
    // SAFETY: the handler does nothing, and both structures outlive their calls.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (ignore as *const () as usize, flags);
        libc::sigaction(libc::SIGALRM, &action, std::ptr::null_mut());
        libc::syscall(libc::SYS_setitimer, libc::ITIMER_REAL, &timer, 0_usize);
    }
}

pub struct Epoll(OwnedFd);

impl Epoll {
    pub fn watching(socket: &impl AsRawFd, events: i32) -> Self {
        let mut event = libc::epoll_event {
            events: events as u32,
            u64: 0,
        };
        // SAFETY: the descriptor is new, and the event outlives the call.
        unsafe {
            let epoll = OwnedFd::from_raw_fd(libc::epoll_create1(libc::EPOLL_CLOEXEC));
            let added = libc::epoll_ctl(
                epoll.as_raw_fd(),
                libc::EPOLL_CTL_ADD,
                socket.as_raw_fd(),
                &mut event,
            );
            assert_eq!(added, 0);
            Self(epoll)
        }
    }

    /// The events, or 0 after `timeout`.
    pub fn wait(&self, timeout: Option<Duration>) -> i32 {
        let mut event = libc::epoll_event { events: 0, u64: 0 };
        let timeout = timeout.map_or(-1, |timeout| timeout.as_millis() as i32);
        // SAFETY: there is room for the one event that is asked for.
        assert!(unsafe { libc::epoll_wait(self.0.as_raw_fd(), &mut event, 1, timeout) } >= 0);
        event.events as i32
    }
}

/// A server that meets once it listens, and checks at the next meeting that nobody has called.
pub fn untouched_server() {
    let listener = listen();
    listener.set_nonblocking(true).unwrap();
    crate::program::meet();
    crate::program::meet();
    assert_eq!(kind(listener.accept()), Some(ErrorKind::WouldBlock));
}

/// Listens on [`PORT`] as a member of an `SO_REUSEPORT` group.
pub fn listen_in_group() -> TcpListener {
    let socket = tcp_socket(server(PORT));
    socket.set_reuse_port(true).unwrap();
    let any = SocketAddr::from(([0; 4], PORT));
    socket.bind(&any.into()).unwrap();
    socket.listen(128).unwrap();
    socket.into()
}

/// Calls often enough to reach each of two servers in a group, and prints each different answer.
pub fn print_answers() {
    let answer = |_| String::from_utf8(read_all(&connect())).unwrap();
    let answers: std::collections::BTreeSet<_> = (0..30).map(answer).collect();
    answers.iter().for_each(|answer| println!("{answer}"));
}

/// Sets the soft and the hard limit on descriptors.
pub fn limit_descriptors(soft: u64, hard: u64) {
    let limit = libc::rlimit {
        rlim_cur: soft,
        rlim_max: hard,
    };
    // SAFETY: the limit outlives the call.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) }, 0);
}
