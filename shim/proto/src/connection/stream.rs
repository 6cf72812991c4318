//! Reading and writing a connection's stream.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};

use super::{Connection, ReadState, session::Session};
use crate::{
    Error,
    stream::{FLOOR_BYTES, receive::Receiver},
};

impl Connection {
    /// How many bytes a write would take. It grows with transmits and ACKs.
    pub fn write_capacity(&self) -> usize {
        if self.error.is_some() {
            0
        } else {
            let backlog = (self.session.as_ref()).map_or(FLOOR_BYTES, |session| {
                session.backlog(self.now, &self.sender)
            });
            self.sender.capacity(backlog)
        }
    }

    /// Takes what fits of `data`, even before the handshake is done.
    ///
    /// Write all that is at hand before transmitting: when the data runs out, the block ends and its parity is sent.
    pub fn write(&mut self, mut data: &[u8]) -> Result<usize, Error> {
        if let Some(error) = self.error {
            return Err(error);
        }
        let written = match data.len().min(self.write_capacity()) {
            0 => Ok(0),
            len => self.sender.append(len, |slices| data.read_vectored(slices)),
        };
        self.sender.set_writer_waiting(!data.is_empty());
        Ok(written.unwrap_or(0))
    }

    /// Lets `fill`, a vectored read, write straight into the stream, and returns its result.
    ///
    /// The room offered starts at 16 KiB and doubles while it is used. With no
    /// capacity the result is `WouldBlock`, and `fill` is not called.
    pub fn write_with(
        &mut self,
        fill: impl FnOnce(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        match self.sender.offer().min(self.write_capacity()) {
            0 => Err(io::ErrorKind::WouldBlock.into()),
            len => self.sender.append(len, fill),
        }
    }

    /// Ends this direction after the bytes written so far.
    pub fn finish(&mut self) {
        self.sender.finish();
    }

    /// Bytes written that the peer has not acknowledged.
    pub fn unacked_bytes(&self) -> u64 {
        self.sender.written() - self.sender.acked()
    }

    /// Whether this direction is finished, and the peer has acknowledged all of it.
    pub fn is_delivered(&self) -> bool {
        self.sender.is_complete()
    }

    /// Whether the peer's direction is finished and has arrived, read or not.
    pub fn has_peer_finished(&self) -> bool {
        (self.session.as_ref()).is_some_and(Session::has_peer_finished)
    }

    fn receiver(&mut self) -> Option<&mut Receiver> {
        self.session.as_mut().map(Session::receiver)
    }

    /// What a read would find. Bytes that arrived in order stay readable after a failure.
    pub fn read_state(&mut self) -> ReadState {
        let error = self.error;
        match self.receiver() {
            Some(receiver) if receiver.readable() > 0 => ReadState::Data(receiver.readable()),
            Some(receiver) if receiver.is_complete() => ReadState::Finished,
            _ => error.map_or(ReadState::Blocked, ReadState::Failed),
        }
    }

    /// Moves up to 1 MiB into `buf`. After 0, ask [`Connection::read_state`] why.
    pub fn read(&mut self, mut buf: &mut [u8]) -> usize {
        self.read_with(|slices| buf.write_vectored(slices))
            .unwrap_or(0)
    }

    /// Lets `drain`, a vectored write, consume bytes in place, and returns its
    /// result. With nothing to read the result is 0, and `drain` is not called.
    pub fn read_with(
        &mut self,
        drain: impl FnOnce(&[IoSlice<'_>]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        self.receiver()
            .map_or(Ok(0), |receiver| receiver.read_with(drain))
    }
}
