//! The server and the clients that iperf3 cannot stand in for.

use anyhow::Result;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

pub const REQUEST_LEN: usize = 100;
const CHUNK_LEN: usize = 64 << 10;
/// A client's first byte: answer each request, or only read.
const ECHO: u8 = 1;
const SINK: u8 = 2;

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
    while let len @ 1.. = stream.read(&mut buffer)? {
        if kind == [ECHO] {
            stream.write_all(&buffer[..len])?;
        }
    }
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
