//! Queueing disciplines of any kind.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result};
use libc::{TCA_KIND, TCA_OPTIONS, TCA_STATS2};
use netlink_packet_core::{Emitable, NLA_F_NESTED, NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::tc::{TcHandle, TcHeader};

use super::netlink::{Attributes, Netlink, encode};

/// A qdisc's or class's number, written as `tc` writes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Handle(pub TcHandle);

impl Handle {
    /// The parent of a device's first qdisc.
    pub const ROOT: Self = Self(TcHandle::ROOT);
}

impl FromStr for Handle {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.eq_ignore_ascii_case("root") {
            return Ok(Self::ROOT);
        }
        let half = |digits| match digits {
            "" => Some(0),
            _ => u16::from_str_radix(digits, 16).ok(),
        };
        text.split_once(':')
            .and_then(|(major, minor)| half(major).zip(half(minor)))
            .map(|(major, minor)| Self(TcHandle { major, minor }))
            .with_context(|| format!("{text:?} is not a handle: write it like 1:10 or root"))
    }
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            TcHandle::ROOT => f.write_str("root"),
            TcHandle { major, minor: 0 } => write!(f, "{major:x}:"),
            TcHandle { major, minor } => write!(f, "{major:x}:{minor:x}"),
        }
    }
}

/// Where a qdisc is, or is to be.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    /// The device's index.
    pub device: u32,
    /// The class that it hangs from.
    pub parent: Handle,
    /// Its handle. Zero stands for a default qdisc, or asks the kernel to choose one.
    pub handle: Handle,
}

/// A qdisc as the kernel dumps it.
#[derive(Debug, Default)]
pub struct Qdisc {
    /// Where it is.
    pub place: Place,
    /// Such as `tbf`.
    pub kind: String,
    /// Its settings, which only its kind explains.
    pub options: Attributes,
    /// Its counters.
    pub stats: Attributes,
}

/// Every qdisc, or those of one device.
pub fn list(device: Option<u32>) -> Result<Vec<Qdisc>> {
    let mut qdiscs = Vec::new();
    let request = encode(&TcHeader::default());
    let listed = Netlink::open(libc::NETLINK_ROUTE)?.dump(libc::RTM_GETQDISC, &request, |bytes| {
        let header = TcHeader::parse(bytes)?;
        let place = Place {
            device: header.index.cast_unsigned(),
            parent: Handle(header.parent),
            handle: Handle(header.handle),
        };
        if device.is_none_or(|device| device == place.device) {
            let attributes = Attributes::parse(&bytes[header.buffer_len()..])?;
            qdiscs.push(Qdisc {
                place,
                kind: attributes.string(TCA_KIND).unwrap_or_default(),
                options: attributes.nested(TCA_OPTIONS),
                stats: attributes.nested(TCA_STATS2),
            });
        }
        Ok(())
    });
    listed.context("cannot list the qdiscs")?;
    Ok(qdiscs)
}

impl Place {
    /// Puts a new qdisc here, in one step, in place of any other.
    pub fn put(self, kind: &str, options: Option<&[u8]>) -> Result<()> {
        self.send(
            libc::RTM_NEWQDISC,
            NLM_F_CREATE | NLM_F_REPLACE,
            kind,
            options,
        )
    }

    /// Changes the qdisc that is here.
    pub fn change(self, kind: &str, options: &[u8]) -> Result<()> {
        self.send(libc::RTM_NEWQDISC, 0, kind, Some(options))
    }

    /// Deletes the qdisc that is here.
    pub fn delete(self, kind: &str) -> Result<()> {
        self.send(libc::RTM_DELQDISC, 0, kind, None)
    }

    fn send(self, message: u16, flags: u16, kind: &str, options: Option<&[u8]>) -> Result<()> {
        let header = TcHeader {
            index: self.device.cast_signed(),
            handle: self.handle.0,
            parent: self.parent.0,
            ..TcHeader::default()
        };
        let mut attributes = Attributes::default();
        attributes.set(TCA_KIND, format!("{kind}\0"));
        if let Some(options) = options {
            attributes.set(TCA_OPTIONS | NLA_F_NESTED, options);
        }
        let payload = [encode(&header), attributes.encode()].concat();
        Netlink::open(libc::NETLINK_ROUTE)?.request(message, flags, &payload)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn handles_are_hexadecimal_as_in_tc() {
        assert_eq!(u32::from("1:1A".parse::<Handle>().unwrap().0), 0x1_001a);
        for text in ["root", "8001:", "a:10"] {
            assert_eq!(text.parse::<Handle>().unwrap().to_string(), text);
        }
        for text in ["1", "1:2:3", "10000:", "x:"] {
            assert!(text.parse::<Handle>().is_err(), "{text}");
        }
    }
}
