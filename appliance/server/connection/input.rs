//! Bytes that have been read from a client and not yet run.

use std::io;

use super::stream::Stream;
use crate::cache::command::Command;
use crate::protocol::{Answer, Awaiting, Format};
use crate::server::limits::{READ_BYTES_MAX, RECEIVE_BYTES_MAX};

/// Why a turn ran no more requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The input has run out.
    Incomplete,
    /// The turn or the connection has reached a bound.
    Full,
    /// The next request waits for memory, or for all earlier ones to finish.
    Waiting,
    /// The turn only read input for later.
    ReadAhead,
    /// The turn only tried to, and the stream had none.
    NothingAhead,
}

/// What a turn left over. Empty, it holds no memory.
#[derive(Default)]
pub struct Input {
    bytes: Vec<u8>,
    start: usize,
    /// The parser can do no more with it until more arrives.
    incomplete: bool,
}

impl Input {
    #[inline]
    pub(super) fn left_over(bytes: &[u8], stop: Stop) -> Self {
        Self { bytes: bytes.to_vec(), start: 0, incomplete: stop == Stop::Incomplete }
    }

    #[inline]
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    #[inline]
    pub(super) fn is_runnable(&self) -> bool {
        self.start < self.bytes.len() && !self.incomplete
    }

    #[inline]
    pub(super) fn held_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    pub(super) fn ends_a_line(&self) -> bool {
        self.bytes.last() == Some(&b'\n')
    }

    /// What is left after these bytes have run. A buffer that is mostly read is traded for a smaller one.
    pub(super) fn advanced(mut self, consumed: usize, stop: Stop) -> Self {
        self.start += consumed;
        if stop == Stop::Incomplete || self.start > self.bytes.len() / 4 * 3 {
            return Self::left_over(self.unread(), stop);
        }
        self
    }

    /// Appends what the stream has, and returns how much. An error or the end shows again at the next read.
    pub(super) fn read_ahead(&mut self, stream: &mut Stream) -> usize {
        self.bytes.reserve_exact(READ_BYTES_MAX);
        let bytes = stream.read(&mut self.bytes, READ_BYTES_MAX).unwrap_or(0);
        self.incomplete &= bytes == 0;
        bytes
    }
}

/// A storage command with all of its data.
pub struct StoreRequest {
    pub key: Box<[u8]>,
    pub command: Command,
    pub format: Format,
    pub data: Vec<u8>,
}

/// A storage command whose data spans several reads. It is read straight into the buffer that the shard keeps.
pub(super) struct PartialStore {
    /// Its data is followed by the line end.
    request: StoreRequest,
    data_bytes: usize,
    body_bytes: usize,
}

impl PartialStore {
    /// `input` starts at the command's head.
    pub fn new(awaiting: &Awaiting<'_>, input: &[u8]) -> Self {
        let Awaiting { request, head_bytes, data_bytes, tail_bytes } = awaiting;
        let body_bytes = data_bytes + tail_bytes;
        let mut data = Vec::with_capacity(body_bytes);
        data.extend_from_slice(&input[*head_bytes..]);
        let request = StoreRequest {
            key: Box::from(&*request.key),
            command: request.command,
            format: request.format,
            data,
        };
        Self { request, data_bytes: *data_bytes, body_bytes }
    }

    pub fn held_bytes(&self) -> usize {
        self.body_bytes
    }

    pub fn read(&mut self, stream: &mut Stream) -> io::Result<usize> {
        let limit = (self.body_bytes - self.request.data.len()).min(RECEIVE_BYTES_MAX);
        stream.read(&mut self.request.data, limit)
    }

    pub fn is_complete(&self) -> bool {
        self.request.data.len() == self.body_bytes
    }

    /// The complete request, or the answer to one whose data does not end where it should.
    pub fn finish(mut self) -> Result<StoreRequest, Answer> {
        self.request.format.check_tail(&self.request.data[self.data_bytes..])?;
        self.request.data.truncate(self.data_bytes);
        Ok(self.request)
    }
}
