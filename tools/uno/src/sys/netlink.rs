//! Blocking netlink requests, with the kernel's own explanation of a refusal.
//!
//! Answers are handed over unparsed and one at a time. So a dump of any length
//! takes constant memory, and a route or qdisc that Uno does not manage
//! cannot fail the command by having an attribute that we do not know.

use std::collections::BTreeMap;
use std::io;

use anyhow::{Context, Result};
use netlink_packet_core::{
    DefaultNla, Emitable, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NetlinkHeader,
    NlasIterator,
};
use netlink_sys::Socket;

/// The kernel fills at most 32 KiB of a dump at a time.
const RECEIVE_BYTES: usize = 64 << 10;
/// The extended acknowledgement's attribute for its message.
const NLMSGERR_ATTR_MSG: u16 = 1;

/// A socket to one of the kernel's netlink families.
pub struct Netlink(Socket);

impl Netlink {
    /// Opens a family such as `NETLINK_ROUTE`.
    pub fn open(protocol: libc::c_int) -> Result<Self> {
        let socket = Socket::new(protocol as isize).context("cannot open a netlink socket")?;
        socket.set_ext_ack(true)?;
        socket.set_cap_ack(true)?;
        Ok(Self(socket))
    }

    /// Asks for a change and waits for the verdict.
    pub fn request(self, kind: u16, flags: u16, payload: &[u8]) -> Result<()> {
        self.exchange(kind, flags | NLM_F_ACK, payload, |_| Ok(()))
    }

    /// Passes each object of a dump to `each`.
    pub fn dump(
        self,
        kind: u16,
        payload: &[u8],
        each: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.exchange(kind, NLM_F_DUMP, payload, each)
    }

    fn exchange(
        self,
        kind: u16,
        flags: u16,
        payload: &[u8],
        mut each: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut header = NetlinkHeader::default();
        header.length = (header.buffer_len() + payload.len()).try_into()?;
        header.message_type = kind;
        header.flags = flags | NLM_F_REQUEST;
        self.0.send(&[&encode(&header), payload].concat(), 0)?;

        let mut datagram = Vec::with_capacity(RECEIVE_BYTES);
        loop {
            datagram.clear();
            self.0.recv(&mut datagram, 0)?;
            let mut rest = datagram.as_slice();
            while !rest.is_empty() {
                let message = NetlinkBuffer::new_checked(rest)?;
                match message.message_type().into() {
                    // An error quotes the request's header after its code.
                    libc::NLMSG_ERROR => return verdict(message.payload(), header.buffer_len()),
                    libc::NLMSG_DONE => return verdict(message.payload(), 0),
                    _ => each(message.payload())?,
                }
                let length = (message.length() as usize).next_multiple_of(4);
                rest = rest.get(length..).unwrap_or_default();
            }
        }
    }
}

fn verdict(payload: &[u8], quoted_len: usize) -> Result<()> {
    let Some((&code, rest)) = payload.split_first_chunk() else {
        return Ok(());
    };
    let code = i32::from_ne_bytes(code);
    if code >= 0 {
        return Ok(());
    }
    let error = anyhow::Error::new(io::Error::from_raw_os_error(code.saturating_neg()));
    let details = Attributes::parse(rest.get(quoted_len..).unwrap_or_default());
    match details.ok().and_then(|all| all.string(NLMSGERR_ATTR_MSG)) {
        Some(message) => Err(error.context(message)),
        None => Err(error),
    }
}

/// The error number behind a refusal.
pub fn errno(error: &anyhow::Error) -> Option<i32> {
    error.downcast_ref::<io::Error>()?.raw_os_error()
}

/// A header's or message's bytes.
pub fn encode(value: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; value.buffer_len()];
    value.emit(&mut bytes);
    bytes
}

/// Attributes by type, each with its bytes as the kernel gave them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes(BTreeMap<u16, Vec<u8>>);

impl Attributes {
    /// Splits a run of attributes.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let mut all = Self::default();
        for attribute in NlasIterator::new(bytes) {
            let attribute = attribute?;
            all.set(attribute.kind(), attribute.value());
        }
        Ok(all)
    }

    /// Joins them again.
    pub fn encode(&self) -> Vec<u8> {
        (self.0.iter())
            .flat_map(|(&kind, value)| encode(&DefaultNla::new(kind, value.clone())))
            .collect()
    }

    /// Adds or replaces one.
    pub fn set(&mut self, kind: u16, value: impl Into<Vec<u8>>) {
        self.0.insert(kind, value.into());
    }

    /// Takes one out.
    pub fn remove(&mut self, kind: u16) -> Option<Vec<u8>> {
        self.0.remove(&kind)
    }

    /// One's bytes.
    pub fn get(&self, kind: u16) -> Option<&[u8]> {
        self.0.get(&kind).map(Vec::as_slice)
    }

    /// One that is a `u32`.
    pub fn u32(&self, kind: u16) -> Option<u32> {
        self.get(kind)?.try_into().ok().map(u32::from_ne_bytes)
    }

    /// One that is a `u64`.
    pub fn u64(&self, kind: u16) -> Option<u64> {
        self.get(kind)?.try_into().ok().map(u64::from_ne_bytes)
    }

    /// One that is a C string.
    pub fn string(&self, kind: u16) -> Option<String> {
        let text = self.get(kind)?.split(|&byte| byte == 0).next()?;
        Some(String::from_utf8_lossy(text).into_owned())
    }

    /// The attributes inside one; none if it is absent or holds something else.
    pub fn nested(&self, kind: u16) -> Self {
        Self::parse(self.get(kind).unwrap_or_default()).unwrap_or_default()
    }
}
