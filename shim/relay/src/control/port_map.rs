//! Values by address, among which those with one port number are found without a scan.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};

pub struct PortMap<T>(BTreeMap<(u16, SocketAddr), T>);

fn key(address: SocketAddr) -> (u16, SocketAddr) {
    (address.port(), address)
}

impl<T> PortMap<T> {
    pub fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub fn get(&self, address: SocketAddr) -> Option<&T> {
        self.0.get(&key(address))
    }

    pub fn get_mut(&mut self, address: SocketAddr) -> Option<&mut T> {
        self.0.get_mut(&key(address))
    }

    pub fn insert(&mut self, address: SocketAddr, value: T) {
        self.0.insert(key(address), value);
    }

    pub fn remove(&mut self, address: SocketAddr) -> Option<T> {
        self.0.remove(&key(address))
    }

    /// The entries with this port number, or else all.
    pub fn at(&self, port: Option<u16>) -> impl Iterator<Item = (SocketAddr, &T)> + Clone {
        let least = SocketAddr::from((Ipv4Addr::UNSPECIFIED, port.unwrap_or(0)));
        (self.0.range(key(least)..))
            .take_while(move |((number, _), _)| port.is_none_or(|port| port == *number))
            .map(|(&(_, address), value)| (address, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_number_gives_its_addresses_of_both_families() {
        let mut map = PortMap::new();
        for text in ["[::]:80", "10.0.0.1:79", "0.0.0.0:80", "0.0.0.0:81"] {
            map.insert(text.parse().unwrap(), text);
        }
        let at = |port| map.at(port).map(|(_, text)| *text).collect::<Vec<_>>();
        assert_eq!(at(Some(80)), ["0.0.0.0:80", "[::]:80"]);
        assert_eq!((at(Some(82)).len(), at(None).len()), (0, 4));
    }
}
