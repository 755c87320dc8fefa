//! Replies on their way to a socket, each held back until its fence is passed.

use std::collections::VecDeque;
use std::io::{self, IoSlice};

use arrayvec::ArrayVec;

use super::stream::Stream;
use crate::cache::{Fence, Part, Reply, Value};
use crate::protocol::Format;
use crate::server::limits::SEND_BYTES_MAX;

/// A value of this size is sent from a buffer of its own.
const CHUNK_BYTES_MIN: usize = 32 << 10;
/// In one write call.
const SLICES_MAX: usize = 64;
const BUFFER_BYTES: usize = 40 << 10;
/// Past this many new buffers in one round, so many connections have replies that each starts small.
const NEW_BUFFERS_MAX: usize = 16;
const KEPT_BYTES_MAX: usize = 768 << 10;

/// A worker's idle output buffers. The last one used is the first one reused, while it is still in cache.
#[derive(Default)]
pub struct Buffers {
    idle: Vec<Vec<u8>>,
    bytes: usize,
    made: usize,
}

impl Buffers {
    pub fn start_round(&mut self) {
        self.made = 0;
    }

    fn take(&mut self) -> Vec<u8> {
        let buffer = self.idle.pop().inspect(|buffer| self.bytes -= buffer.capacity());
        buffer.unwrap_or_else(|| {
            self.made += 1;
            Vec::with_capacity(if self.made <= NEW_BUFFERS_MAX { BUFFER_BYTES } else { 256 })
        })
    }

    fn give(&mut self, mut buffer: Vec<u8>) {
        if buffer.capacity() >= BUFFER_BYTES && self.bytes + buffer.capacity() <= KEPT_BYTES_MAX {
            buffer.clear();
            self.bytes += buffer.capacity();
            self.idle.push(buffer);
        }
    }
}

struct Chunk {
    bytes: Part,
    fence: Fence,
}

#[derive(Default)]
pub struct Output {
    chunks: VecDeque<Chunk>,
    chunk_bytes: usize,
    /// Those of them that lie in a memory tier.
    in_tier_bytes: usize,
    /// Follows the chunks, and takes new replies.
    open: Vec<u8>,
    /// The latest fence of any reply so far. It gates `open`.
    fence: Fence,
    /// Of the first chunk.
    sent_bytes: usize,
    /// Some chunk may lie in a shard's read buffer.
    has_borrowed: bool,
}

impl Output {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.open.is_empty() && self.chunks.is_empty()
    }

    /// Bytes not yet sent, counting a chunk in full until all of it has gone.
    #[inline]
    pub fn len(&self) -> usize {
        self.chunk_bytes + self.open.len()
    }

    /// The same, without the values that are sent from where they lie in a memory tier.
    #[inline]
    pub fn copied_bytes(&self) -> usize {
        self.len() - self.in_tier_bytes
    }

    /// A value in a memory tier counts too, since it has to be copied if it changes there.
    pub fn held_bytes(&self) -> usize {
        self.chunk_bytes + self.open.capacity() + self.chunks.capacity() * size_of::<Chunk>()
    }

    /// Where to write the next bytes.
    #[inline]
    pub fn tail(&mut self, buffers: &mut Buffers) -> &mut Vec<u8> {
        if self.open.capacity() == 0 {
            self.open = buffers.take();
        }
        &mut self.open
    }

    #[inline]
    pub fn gate(&mut self, fence: Fence) {
        self.fence = self.fence.max(fence);
    }

    #[inline]
    pub fn put_reply(&mut self, format: &Format, key: &[u8], reply: Reply<'_>, buffers: &mut Buffers) {
        self.gate(reply.fence);
        if matches!(&reply.value, Value::Whole(value) if value.len() < CHUNK_BYTES_MIN) {
            return format.encode(key, &reply, self.tail(buffers));
        }
        if let Some(ending) = format.encode_head(key, &reply, self.tail(buffers)) {
            self.seal(buffers);
            match reply.value {
                Value::Whole(value) => self.push(Part::Owned(value.into_owned())),
                Value::Parts(parts) => {
                    self.has_borrowed |= parts.iter().any(Part::holds_read_buffer);
                    parts.into_iter().for_each(|part| self.push(part));
                }
            }
            self.tail(buffers).extend_from_slice(ending);
        }
    }

    /// Copies what the socket has not taken out of the shards' read buffers, so that a slow client holds none.
    #[inline]
    pub fn give_back_read_buffers(&mut self) {
        if std::mem::take(&mut self.has_borrowed) {
            if let Some(Chunk { bytes: Part::InReadBuffer(_, range), .. }) = self.chunks.front_mut() {
                range.start += self.sent_bytes;
                self.chunk_bytes -= std::mem::take(&mut self.sent_bytes);
            }
            self.chunks.iter_mut().for_each(|chunk| chunk.bytes.give_back_read_buffer());
        }
    }

    /// Gives the open buffer back. What it holds stays, in memory of the exact size and with its present fence.
    pub fn seal(&mut self, buffers: &mut Buffers) {
        if !self.open.is_empty() {
            self.push(Part::Owned(self.open.clone()));
        }
        buffers.give(std::mem::take(&mut self.open));
    }

    fn push(&mut self, bytes: Part) {
        self.chunk_bytes += bytes.len();
        self.in_tier_bytes += bytes.in_tier_bytes();
        self.chunks.push_back(Chunk { bytes, fence: self.fence });
    }

    /// Whether there is output, and the first of it waits for a fence.
    #[inline]
    pub fn is_gated(&self, passed: Fence) -> bool {
        !self.is_empty() && self.first_fence() > passed
    }

    /// Whether all has been sent, and no later reply would be held back by an earlier one's fence.
    pub fn is_settled(&self, passed: Fence) -> bool {
        self.is_empty() && self.fence <= passed
    }

    #[inline]
    pub fn first_fence(&self) -> Fence {
        self.chunks.front().map_or(self.fence, |chunk| chunk.fence)
    }

    /// Makes one write call with all that has passed its fence, and returns the bytes sent.
    #[inline]
    pub fn write(&mut self, stream: &mut Stream, passed: Fence, buffers: &mut Buffers) -> io::Result<usize> {
        if !self.chunks.is_empty() {
            self.seal(buffers);
            return self.write_chunks(stream, passed);
        }
        let bytes = stream.write(&[IoSlice::new(&self.open)])?;
        self.open.drain(..bytes);
        Ok(bytes)
    }

    fn send_chunks(&self, stream: &mut Stream, passed: Fence) -> io::Result<usize> {
        let (mut views, mut skipped, mut left) =
            (ArrayVec::<_, SLICES_MAX>::new(), self.sent_bytes, SEND_BYTES_MAX);
        for chunk in self.chunks.iter().take_while(|chunk| chunk.fence <= passed).take(SLICES_MAX) {
            let start = std::mem::take(&mut skipped);
            let len = (chunk.bytes.len() - start).min(left);
            let view = if views.is_empty() { Some(chunk.bytes.bytes()) } else { chunk.bytes.try_bytes() };
            let Some(view) = view else { break };
            views.push((view, start..start + len));
            left -= len;
            if left == 0 {
                break;
            }
        }
        let slices = views.iter().map(|(bytes, range)| IoSlice::new(&bytes[range.clone()]));
        stream.write(&slices.collect::<ArrayVec<_, SLICES_MAX>>())
    }

    fn write_chunks(&mut self, stream: &mut Stream, passed: Fence) -> io::Result<usize> {
        let bytes = self.send_chunks(stream, passed)?;
        self.sent_bytes += bytes;
        while self.chunks.front().is_some_and(|chunk| chunk.bytes.len() <= self.sent_bytes)
            && let Some(Chunk { bytes: sent, .. }) = self.chunks.pop_front()
        {
            self.sent_bytes -= sent.len();
            self.chunk_bytes -= sent.len();
            self.in_tier_bytes -= sent.in_tier_bytes();
        }
        if self.chunks.is_empty() {
            self.chunks = VecDeque::new();
        }
        Ok(bytes)
    }
}
