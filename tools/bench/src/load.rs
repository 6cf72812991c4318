//! The server and the clients that iperf3 cannot stand in for.

use anyhow::{Result, ensure};
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

pub const REQUEST_LEN: usize = 100;
const CHUNK_LEN: usize = 64 << 10;
/// A client's first byte: answer each request, only read, or open a listener for each request.
const ECHO: u8 = 1;
const SINK: u8 = 2;
const GATHER: u8 = 3;

pub fn serve(address: SocketAddr) -> Result<()> {
    for stream in TcpListener::bind(address)?.incoming() {
        let stream = stream?;
        thread::spawn(move || answer(stream));
    }
    Ok(())
}

fn answer(mut stream: TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let (mut kind, mut buffer) = ([0], vec![0; CHUNK_LEN]);
    stream.read_exact(&mut kind)?;
    stream.write_all(&kind)?;
    if kind == [GATHER] {
        return listen_for_each(stream);
    }
    while let len @ 1.. = stream.read(&mut buffer)? {
        if kind == [ECHO] {
            stream.write_all(&buffer[..len])?;
        }
    }
    Ok(())
}

/// Tells the client each listener's port, and the nanoseconds that opening it took. The
/// connections stay open until this program is killed.
fn listen_for_each(mut control: TcpStream) -> io::Result<()> {
    while control.read(&mut [0])? > 0 {
        let start = Instant::now();
        let listener = TcpListener::bind((control.local_addr()?.ip(), 0))?;
        let time = (start.elapsed().as_nanos() as u64).to_be_bytes();
        control.write_all(&[&listener.local_addr()?.port().to_be_bytes()[..], &time].concat())?;
        std::mem::forget(listener.accept()?);
    }
    Ok(())
}

/// Prints the median time of the server's `listen` in the first and the last tenth, in nanoseconds.
pub fn gather(mut address: SocketAddr, connections: u16) -> Result<()> {
    let (mut control, mut times) = (call(address, GATHER)?, Vec::new());
    for _ in 0..connections {
        let mut answer = [0; 10];
        control.write_all(&[0])?;
        control.read_exact(&mut answer)?;
        let [high, low, time @ ..] = answer;
        address.set_port(u16::from_be_bytes([high, low]));
        std::mem::forget(TcpStream::connect(address)?);
        times.push(u64::from_be_bytes(time));
    }
    let tenth = times.len() / 10;
    let [first, last] = [0, times.len() - tenth]
        .map(|start| *times[start..][..tenth].select_nth_unstable(tenth / 2).1);
    println!("{first} {last}");
    Ok(())
}

/// Prints how many requests a web server has answered, each on its own connection, and in how many seconds.
pub fn fetch(address: SocketAddr, clients: usize, seconds: u16) -> Result<()> {
    let (start, time) = (Instant::now(), Duration::from_secs(seconds.into()));
    let client = || {
        let mut count = 0;
        while start.elapsed() < time {
            let (mut stream, mut answer) = (TcpStream::connect(address)?, String::new());
            stream.write_all(b"GET / HTTP/1.0\r\n\r\n")?;
            stream.read_to_string(&mut answer)?;
            ensure!(
                answer.starts_with("HTTP/1.1 200"),
                "the server said {answer:?}"
            );
            count += 1;
        }
        Ok(count)
    };
    let count: Result<u64> = thread::scope(|scope| {
        let threads: Vec<_> = (0..clients).map(|_| scope.spawn(client)).collect();
        (threads
            .into_iter()
            .map(|thread| thread.join().expect("a client does not panic")))
        .sum()
    });
    println!("{} {}", count?, start.elapsed().as_secs_f64());
    Ok(())
}

fn call(address: SocketAddr, kind: u8) -> io::Result<TcpStream> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_nodelay(true)?;
    stream.write_all(&[kind])?;
    stream.read_exact(&mut [0])?;
    Ok(stream)
}

/// Prints the median and the 99th percentile of a request's round trip, in nanoseconds.
pub fn ask(address: SocketAddr, seconds: u16) -> Result<()> {
    let (mut stream, mut request) = (call(address, ECHO)?, [0; REQUEST_LEN]);
    let (end, mut times) = (
        Instant::now() + Duration::from_secs(seconds.into()),
        Vec::new(),
    );
    while times.is_empty() || Instant::now() < end {
        let start = Instant::now();
        stream.write_all(&request)?;
        stream.read_exact(&mut request)?;
        times.push(start.elapsed().as_nanos());
    }
    times.sort_unstable();
    println!(
        "{} {}",
        times[times.len() / 2],
        times[times.len() * 99 / 100]
    );
    Ok(())
}

/// Holds many connections until it is killed, and writes on all of them if `is_busy`.
pub fn hold(address: SocketAddr, connections: usize, is_busy: bool) -> Result<()> {
    static CHUNK: [u8; CHUNK_LEN] = [0; CHUNK_LEN];
    let streams = (0..connections).map(|_| call(address, SINK));
    let streams = streams.collect::<io::Result<Vec<_>>>()?;
    thread::scope(|scope| {
        for mut stream in streams.iter().filter(|_| is_busy) {
            scope.spawn(move || while stream.write_all(&CHUNK).is_ok() {});
        }
        loop {
            thread::park();
        }
    })
}
