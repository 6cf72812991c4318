//! A peer to compare with: a plain TCP-over-QUIC tunnel on `quinn`, tuned for one fast stream.
//!
//! It has the shim's AES library and socket buffers, windows that are never the limit, the link's
//! MTU from the start, few ACKs, and no copy beyond those into and out of its sockets.

use anyhow::Result;
use bytes::{Bytes, BytesMut};
use quinn::rustls::RootCertStore;
use quinn::rustls::pki_types::PrivatePkcs8KeyDer;
use quinn::{
    AckFrequencyConfig, ClientConfig, Endpoint, EndpointConfig, RecvStream, SendStream,
    ServerConfig, TokioRuntime, TransportConfig,
};
use std::fs;
use std::io::IoSlice;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use uno_control::sys::set_option;

use crate::carrier::CERTIFICATE;

const NAME: &str = "tunnel";
const WINDOW_BYTES: u32 = 16 << 20;
const READ_BYTES: usize = 256 << 10;
/// The pieces, each of at most one datagram, that one write to the program takes.
const WRITE_PIECES: usize = 256;
const PACKETS_PER_ACK: u32 = 64;
/// quinn sends ten datagrams at a time, and the kernel refuses a batch of more than 64 kB.
const LARGEST_PAYLOAD: u16 = 6500;
const IP_AND_UDP_HEADER_LEN: u16 = 28;

/// The entrance takes TCP at `from` and calls `to` by QUIC. The exit does the reverse.
pub fn run(is_exit: bool, from: SocketAddr, to: SocketAddr, mtu: u16) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let payload = (mtu - IP_AND_UDP_HEADER_LEN).min(LARGEST_PAYLOAD);
    if is_exit {
        runtime.block_on(exit(from, to, payload))
    } else {
        runtime.block_on(entrance(from, to, payload))
    }
}

fn transport(payload: u16) -> Arc<TransportConfig> {
    let mut acks = AckFrequencyConfig::default();
    acks.ack_eliciting_threshold(PACKETS_PER_ACK.into());
    acks.max_ack_delay(Some(std::time::Duration::from_millis(1)));
    let mut config = TransportConfig::default();
    (config.stream_receive_window(WINDOW_BYTES.into()))
        .send_window(WINDOW_BYTES.into())
        .initial_mtu(payload)
        .min_mtu(payload)
        .mtu_discovery_config(None)
        .ack_frequency_config(Some(acks));
    Arc::new(config)
}

fn endpoint(address: SocketAddr, server: Option<ServerConfig>, payload: u16) -> Result<Endpoint> {
    let socket = UdpSocket::bind(address)?;
    for names in [
        [libc::SO_RCVBUFFORCE, libc::SO_RCVBUF],
        [libc::SO_SNDBUFFORCE, libc::SO_SNDBUF],
    ] {
        let set = |name| set_option(&socket, libc::SOL_SOCKET, name, WINDOW_BYTES as i32);
        set(names[0]).or_else(|_| set(names[1]))?;
    }
    let mut config = EndpointConfig::default();
    config.max_udp_payload_size(payload)?;
    Ok(Endpoint::new(
        config,
        server,
        socket,
        Arc::new(TokioRuntime),
    )?)
}

async fn exit(from: SocketAddr, to: SocketAddr, payload: u16) -> Result<()> {
    let identity = rcgen::generate_simple_self_signed([NAME.into()])?;
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let mut config = ServerConfig::with_single_cert(vec![identity.cert.der().clone()], key.into())?;
    config.transport_config(transport(payload));
    let endpoint = endpoint(from, Some(config), payload)?;
    let draft = format!("{CERTIFICATE}.new");
    fs::write(&draft, identity.cert.der())?;
    fs::rename(draft, CERTIFICATE)?;
    while let Some(incoming) = endpoint.accept().await {
        let connection = incoming.await?;
        while let Ok(streams) = connection.accept_bi().await {
            tokio::spawn(carry(TcpStream::connect(to).await?, streams));
        }
    }
    Ok(())
}

async fn entrance(from: SocketAddr, to: SocketAddr, payload: u16) -> Result<()> {
    let mut roots = RootCertStore::empty();
    roots.add(fs::read(CERTIFICATE)?.into())?;
    fs::remove_file(CERTIFICATE)?;
    let mut config = ClientConfig::with_root_certificates(Arc::new(roots))?;
    config.transport_config(transport(payload));
    let endpoint = endpoint(([0, 0, 0, 0], 0).into(), None, payload)?;
    let connection = endpoint.connect_with(config, to, NAME)?.await?;
    let listener = TcpListener::bind(from).await?;
    loop {
        let (program, _) = listener.accept().await?;
        tokio::spawn(carry(program, connection.open_bi().await?));
    }
}

async fn carry(
    mut program: TcpStream,
    (mut send, mut receive): (SendStream, RecvStream),
) -> Result<()> {
    program.set_nodelay(true)?;
    let (mut reader, mut writer) = program.split();
    let outgoing = async {
        let mut buffer = BytesMut::new();
        loop {
            if buffer.capacity() < READ_BYTES / 4 {
                buffer.reserve(READ_BYTES);
            }
            if reader.read_buf(&mut buffer).await? == 0 {
                return anyhow::Ok(send.finish()?);
            }
            send.write_chunk(buffer.split().freeze()).await?;
        }
    };
    let incoming = async {
        let mut pieces = vec![Bytes::new(); WRITE_PIECES];
        while let Some(count) = receive.read_chunks(&mut pieces).await? {
            let mut slices: Vec<_> = pieces[..count]
                .iter()
                .map(|piece| IoSlice::new(piece))
                .collect();
            let mut rest = &mut slices[..];
            while !rest.is_empty() {
                let len = writer.write_vectored(rest).await?;
                IoSlice::advance_slices(&mut rest, len);
            }
        }
        anyhow::Ok(writer.shutdown().await?)
    };
    tokio::try_join!(outgoing, incoming).map(drop)
}
