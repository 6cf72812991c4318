//! A note written on a socket, in the access and modification times of its inode.
//!
//! Linux never touches a socket's times, lets its owner set them to anything, and
//! shows them to whoever holds the socket. So the note needs no table in the
//! process and no living relay. A new socket can inherit the times of a closed one
//! whose memory it reuses, so a note counts only if it names the socket's own inode.
//!
//! | field | connection | listener |
//! |---|---|---|
//! | access, nanoseconds | [`CONNECTION`], and the inode | [`LISTENER`], and the inode |
//! | access, seconds | the address's high half | the relay's user namespace and user |
//! | modification, seconds | its low half | the token |
//! | modification, nanoseconds | the port, and 13 bits of the relay's port | the group of the relay's name |

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use uno_control::{Name, Reply, Request};

use crate::process::sheltered;
use crate::socket::Socket;
use crate::{address, relays};

/// With the low bits of an inode's number, each is still below a second.
const CONNECTION: i64 = 1 << 28;
const LISTENER: i64 = 2 << 28;
const INODE_MASK: u64 = (1 << 28) - 1;
/// Taken out of the low half, so that an IPv4 address makes an ordinary date.
const MAPPED_PREFIX: i64 = 0xffff << 32;
/// What a nanosecond field has room for beside a port.
const RELAY_PORT_MASK: u16 = (1 << 13) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    /// The socket's peer is the relay, standing in for `remote`.
    Connection { remote: SocketAddr, check: u16 },
    /// The socket is registered with this relay.
    Listener { relay: Name, token: u64 },
}

impl Tag {
    pub fn connection(remote: SocketAddr, relay: SocketAddr) -> Self {
        Self::Connection {
            remote: address::canonical(remote),
            check: relay.port() & RELAY_PORT_MASK,
        }
    }

    /// For a socket that has fallen back, and whose peer is `remote` itself.
    pub fn plain(remote: SocketAddr) -> Self {
        Self::connection(remote, remote)
    }

    /// Whether it is that of a connection through the relay.
    pub(crate) fn is_carried(self) -> bool {
        matches!(self, Self::Connection { remote, .. } if self != Self::plain(remote))
    }

    pub fn read(socket: Socket) -> Option<Self> {
        let (inode, times) = socket.inode_and_times()?;
        Self::decode(inode, times)
    }

    /// False if it did not stick, as when the socket is another user's.
    #[must_use]
    pub fn write(self, socket: Socket) -> bool {
        let stamp = |(inode, _)| socket.set_times(self.encode(inode)).is_ok();
        socket.inode_and_times().is_some_and(stamp) && Self::read(socket) == Some(self)
    }

    pub fn erase(socket: Socket) {
        let _ = socket.set_times([(0, 0); 2]);
    }

    fn encode(self, inode: u64) -> [(i64, i64); 2] {
        let inode = (inode & INODE_MASK) as i64;
        match self {
            Self::Connection { remote, check } => {
                let bits = match remote.ip() {
                    IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
                    IpAddr::V6(ip) => ip.to_bits(),
                };
                let ports = i64::from(check) << 16 | i64::from(remote.port());
                let (high, low) = ((bits >> 64) as i64, bits as i64);
                [(high, CONNECTION | inode), (low ^ MAPPED_PREFIX, ports)]
            }
            Self::Listener { relay, token } => {
                let user = i64::from(relay.user_namespace) << 32 | i64::from(relay.uid);
                [(user, LISTENER | inode), (token as i64, relay.group.into())]
            }
        }
    }

    fn decode(inode: u64, [(high, kind), (low, ports)]: [(i64, i64); 2]) -> Option<Self> {
        match kind ^ (inode & INODE_MASK) as i64 {
            CONNECTION => {
                let bits = u128::from(high as u64) << 64 | u128::from((low ^ MAPPED_PREFIX) as u64);
                Some(Self::Connection {
                    remote: (Ipv6Addr::from_bits(bits).to_canonical(), ports as u16).into(),
                    check: (ports >> 16) as u16,
                })
            }
            LISTENER => Some(Self::Listener {
                relay: Name {
                    uid: high as u32,
                    user_namespace: (high >> 32) as u32,
                    group: ports as u32,
                },
                token: low as u64,
            }),
            _ => None,
        }
    }
}

/// The far end of a socket that the relay carries, in the socket's own family.
pub fn remote(socket: Socket) -> Option<SocketAddr> {
    let (peer, local) = (socket.peer()?, socket.local()?);
    if local.ip() != peer.ip() || !address::is_routable(peer.ip()) {
        return None;
    }
    let remote = match Tag::read(socket) {
        // The program may since have disconnected the socket and connected it elsewhere.
        Some(tag @ Tag::Connection { remote, .. }) if tag == Tag::connection(remote, peer) => {
            remote
        }
        // Another user's socket takes no tag, so only the relay knows.
        None if socket.is_foreign() => {
            let [local, hold] = [local, peer].map(address::canonical);
            let pick = |_, reply| match reply {
                Reply::Origin(remote) => Some(remote),
                _ => None,
            };
            sheltered(|_| relays::ask_running(None, &Request::Remote { local, hold }, pick))?
                .ok()??
        }
        _ => return None,
    };
    Some(address::like(remote, peer))
}

#[cfg(test)]
mod tests {
    use std::error::Error;
    use std::os::fd::AsRawFd;

    use super::*;

    #[test]
    fn times_left_by_another_socket_are_no_tag() {
        let remote = SocketAddr::from(([10, 2, 0, 1], 80));
        for tag in [
            Tag::connection(remote, remote),
            Tag::Listener {
                relay: Name::common(1),
                token: 2,
            },
        ] {
            assert_eq!(Tag::decode(7, tag.encode(7)), Some(tag));
            assert_eq!(Tag::decode(8, tag.encode(7)), None);
        }
    }

    #[test]
    fn every_kind_of_tag_sticks_to_a_socket() -> Result<(), Box<dyn Error>> {
        let owned = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None)?;
        let socket = Socket::new(owned.as_raw_fd()).ok_or("negative descriptor")?;
        assert_eq!(Tag::read(socket), None);
        let relay = "10.1.0.1:65535".parse()?;
        for remote in ["10.2.0.1:80", "[fd00::ffff:ffff:ffff:fffe]:65535"] {
            assert!(Tag::connection(remote.parse()?, relay).write(socket));
        }
        let relay = "uno/relay/v1/4294967294/4294967295/999999999".parse()?;
        assert!(
            Tag::Listener {
                relay,
                token: u64::MAX
            }
            .write(socket)
        );
        Tag::erase(socket);
        assert_eq!(Tag::read(socket), None);
        Ok(())
    }
}
