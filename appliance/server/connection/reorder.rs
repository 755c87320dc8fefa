//! Keeps replies in request order while some requests are unfinished.
//!
//! An unfinished request has a slot. Replies that are ready at once need none: they wait as bytes behind the
//! slot before them.

use std::collections::VecDeque;

use super::output::{Buffers, Output};
use crate::cache::{Part, Reply, Value};
use crate::protocol::Format;
use crate::server::request::ReplyHead;
use crate::server::worker_stats::CommandKind;

/// A finished reply of this size is kept whole, so that its value is not copied again.
const INLINE_BYTES_MAX: usize = 8 << 10;
const IDLE_BUFFERS_MAX: usize = 32;
const IDLE_BUFFER_BYTES_MAX: usize = 8 << 10;

/// What is known of a key request until its reply comes.
#[derive(Clone, Copy)]
pub struct RequestInfo {
    pub format: Format,
    pub kind: CommandKind,
    pub at_nanos: u64,
}

struct Slot {
    /// `None` for an admin command.
    info: Option<RequestInfo>,
    /// Where the key lies in all that has ever gone into `bytes`. Later replies follow it.
    start: usize,
    key_bytes: u8,
    /// The memory that it is expected to take, or that its reply takes.
    cost_bytes: usize,
    reply: Option<Box<Reply<'static>>>,
}

#[derive(Default)]
pub struct ReorderBuffer {
    slots: VecDeque<Slot>,
    first_sequence: u32,
    bytes: Vec<u8>,
    /// Removed from the front of `bytes` so far.
    dropped_bytes: usize,
    cost_bytes: usize,
    kept_bytes: usize,
    /// Some finished reply may lie in a shard's read buffer.
    has_borrowed: bool,
}

/// A worker's reorder buffers that have grown and are empty again.
#[derive(Default)]
pub struct IdleReorderBuffers(Vec<ReorderBuffer>);

impl IdleReorderBuffers {
    /// Gives memory to a buffer that has none. Its numbering stays, since a request may just have been numbered.
    #[inline]
    pub fn lend(&mut self, buffer: &mut ReorderBuffer) {
        if buffer.is_empty()
            && buffer.held_bytes() == 0
            && let Some(idle) = self.0.pop()
        {
            *buffer = ReorderBuffer { first_sequence: buffer.first_sequence, ..idle };
        }
    }

    /// Takes the memory of a buffer that is empty.
    #[inline]
    pub fn take_back(&mut self, buffer: &mut ReorderBuffer) {
        if buffer.is_empty() && buffer.held_bytes() > 0 {
            let idle = std::mem::take(buffer);
            if self.0.len() < IDLE_BUFFERS_MAX && idle.held_bytes() <= IDLE_BUFFER_BYTES_MAX {
                self.0.push(idle);
            }
        }
    }
}

impl ReorderBuffer {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub fn first_sequence(&self) -> u32 {
        self.first_sequence
    }

    #[inline]
    pub fn next_sequence(&self) -> u32 {
        self.first_sequence.wrapping_add(self.slots.len() as u32)
    }

    /// What the unfinished requests and the replies behind them take or will take.
    #[inline]
    pub fn in_flight_bytes(&self) -> usize {
        self.cost_bytes + self.bytes.len()
    }

    pub fn held_bytes(&self) -> usize {
        self.slots.capacity() * size_of::<Slot>() + self.bytes.capacity() + self.kept_bytes
    }

    /// Opens the slot of `next_sequence`.
    #[inline]
    pub fn open(&mut self, info: Option<RequestInfo>, key: &[u8], cost_bytes: usize) {
        let start = self.dropped_bytes + self.bytes.len();
        self.bytes.extend_from_slice(key);
        self.cost_bytes += cost_bytes;
        self.slots.push_back(Slot { info, start, key_bytes: key.len() as u8, cost_bytes, reply: None });
    }

    /// Where to write a reply that follows the last slot.
    #[inline]
    pub fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    /// Adds a finished reply behind the last slot. The caller sees to its fence.
    #[inline]
    pub fn put_reply(&mut self, info: RequestInfo, key: &[u8], reply: Reply<'_>) {
        if reply.value.len() <= INLINE_BYTES_MAX {
            return info.format.encode(key, &reply, &mut self.bytes);
        }
        self.open(Some(info), key, 0);
        self.keep(self.slots.len() - 1, reply);
    }

    fn keep(&mut self, position: usize, reply: Reply<'_>) {
        let slot = &mut self.slots[position];
        let bytes = size_of::<Reply<'_>>() + reply.value.len();
        self.cost_bytes = self.cost_bytes - slot.cost_bytes + bytes;
        self.kept_bytes += bytes;
        let head = ReplyHead::of(&reply);
        let value = match reply.value {
            Value::Whole(value) => value.into_owned().into(),
            Value::Parts(parts) => {
                self.has_borrowed |= parts.iter().any(Part::holds_read_buffer);
                Value::Parts(parts)
            }
        };
        (slot.cost_bytes, slot.reply) = (bytes, Some(Box::new(head.with(value))));
    }

    /// Copies the replies that are still out of order out of the shards' read buffers.
    #[inline]
    pub fn give_back_read_buffers(&mut self) {
        if std::mem::take(&mut self.has_borrowed) {
            for reply in self.slots.iter_mut().filter_map(|slot| slot.reply.as_mut()) {
                if let Value::Parts(parts) = &mut reply.value {
                    parts.iter_mut().for_each(Part::give_back_read_buffer);
                }
            }
        }
    }

    #[inline]
    pub fn info(&self, sequence: u32) -> Option<&RequestInfo> {
        self.slots.get(sequence.wrapping_sub(self.first_sequence) as usize)?.info.as_ref()
    }

    /// The key of a slot that `info` has found.
    pub fn key(&self, sequence: u32) -> &[u8] {
        let slot = &self.slots[sequence.wrapping_sub(self.first_sequence) as usize];
        &self.bytes[slot.start - self.dropped_bytes..][..slot.key_bytes.into()]
    }

    /// Fills a slot, and moves all that is now in order to the output.
    #[inline]
    pub fn answer(&mut self, sequence: u32, reply: Reply<'_>, output: &mut Output, buffers: &mut Buffers) {
        let position = sequence.wrapping_sub(self.first_sequence) as usize;
        if position > 0 {
            return self.keep(position, reply);
        }
        self.finish_first(reply, output, buffers);
        while let Some(slot) = self.slots.front_mut()
            && let Some(reply) = slot.reply.take()
        {
            self.kept_bytes -= slot.cost_bytes;
            self.finish_first(*reply, output, buffers);
        }
        let live_start = self.slots.front().map_or(self.bytes.len(), |slot| slot.start - self.dropped_bytes);
        if live_start > self.bytes.len() / 2 {
            self.bytes.drain(..live_start);
            self.dropped_bytes += live_start;
        }
    }

    #[inline]
    fn finish_first(&mut self, reply: Reply<'_>, output: &mut Output, buffers: &mut Buffers) {
        let Some(slot) = self.slots.pop_front() else { return };
        self.first_sequence = self.first_sequence.wrapping_add(1);
        self.cost_bytes -= slot.cost_bytes;
        let end = self.slots.front().map_or(self.bytes.len(), |next| next.start - self.dropped_bytes);
        let (key, behind) = self.bytes[slot.start - self.dropped_bytes..end].split_at(slot.key_bytes.into());
        match slot.info {
            Some(info) => output.put_reply(&info.format, key, reply, buffers),
            None => reply.value.append_to(output.tail(buffers)),
        }
        if !behind.is_empty() {
            output.tail(buffers).extend_from_slice(behind);
        }
    }
}
