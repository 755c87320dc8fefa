//! One connection's replies, from the start of each request until its reply is on the socket.
//!
//! Replies leave in request order, and none before its fence is passed. Each is counted once, as it arrives.

use std::io;

use super::context::Context;
use super::output::Output;
use super::reorder::{ReorderBuffer, RequestInfo};
use super::stream::Stream;
use crate::cache::{Fence, Reply};
use crate::protocol::Answer;
use crate::server::limits::*;

/// Until its replies have shown otherwise, a read whose shard is busy is taken to bring this much.
const FIRST_ESTIMATE_BYTES: usize = 16 << 10;
/// More output than this is written without waiting for the replies behind it.
const LINGER_BYTES_MAX: usize = 32 << 10;

pub struct Replies {
    /// Unfinished requests, and the replies that are ready behind them.
    reorder: ReorderBuffer,
    /// Replies that are in order.
    output: Output,
    estimate_bytes: usize,
}

impl Default for Replies {
    fn default() -> Self {
        Self {
            reorder: ReorderBuffer::default(),
            output: Output::default(),
            estimate_bytes: FIRST_ESTIMATE_BYTES,
        }
    }
}

impl Replies {
    #[inline]
    pub fn has_unfinished(&self) -> bool {
        !self.reorder.is_empty()
    }

    /// Whether every request so far has been answered, and is durable even if it had no reply.
    pub fn is_settled(&self, passed: Fence) -> bool {
        self.reorder.is_empty() && self.output.is_settled(passed)
    }

    #[inline]
    pub fn has_output(&self) -> bool {
        !self.output.is_empty()
    }

    #[inline]
    pub fn output_bytes(&self) -> usize {
        self.output.len()
    }

    #[inline]
    pub fn copied_output_bytes(&self) -> usize {
        self.output.copied_bytes()
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.output.held_bytes() + self.reorder.held_bytes()
    }

    /// The size to expect of the next value that is read.
    #[inline]
    pub fn estimate_bytes(&self) -> usize {
        self.estimate_bytes
    }

    #[inline]
    pub fn oldest_sequence(&self) -> u32 {
        self.reorder.first_sequence()
    }

    #[inline]
    pub fn next_sequence(&self) -> u32 {
        self.reorder.next_sequence()
    }

    /// Whether one more request keeps the connection within its bounds, given this much spare memory.
    #[inline]
    pub fn has_room(&self, spare_bytes: usize) -> bool {
        if spare_bytes < SMALL_BYTES_MAX {
            return self.reorder.is_empty() && self.output.len() < ALLOWANCE_BYTES;
        }
        self.output.len() < UNREAD_BYTES_MAX
            && self.reorder.len() < IN_FLIGHT_REQUESTS_MAX
            && self.reorder.in_flight_bytes() < IN_FLIGHT_BYTES_MAX
    }

    /// Adds the reply to the newest request. The turn records its latency.
    #[inline]
    pub fn push(&mut self, info: RequestInfo, key: &[u8], reply: Reply<'_>, context: &mut Context) {
        context.stats.count(info.kind, &reply);
        if context.prefixes.is_enabled() {
            context.prefixes.count(key, info.kind, reply.status);
        }
        if self.reorder.is_empty() {
            self.output.put_reply(&info.format, key, reply, &mut context.buffers);
        } else {
            self.output.gate(reply.fence);
            self.reorder.put_reply(info, key, reply);
        }
    }

    pub fn push_answer(&mut self, answer: Answer, context: &mut Context) {
        answer.encode(match self.reorder.is_empty() {
            true => self.output.tail(&mut context.buffers),
            false => self.reorder.tail(),
        });
    }

    /// Keeps a place for the reply to the newest request, which comes through [`Replies::complete`].
    #[inline]
    pub fn defer(&mut self, info: RequestInfo, key: &[u8], cost_bytes: usize, context: &mut Context) {
        context.reorder_buffers.lend(&mut self.reorder);
        self.reorder.open(Some(info), key, cost_bytes);
    }

    /// The same for an admin command, whose reply comes encoded.
    pub fn defer_encoded(&mut self) {
        self.reorder.open(None, b"", 0);
    }

    #[inline]
    pub fn complete(&mut self, sequence: u32, reply: Reply<'_>, context: &mut Context) {
        if let Some(info) = self.reorder.info(sequence) {
            context.stats.count(info.kind, &reply);
            if context.prefixes.is_enabled() {
                context.prefixes.count(self.reorder.key(sequence), info.kind, reply.status);
            }
            context.stats.record(context.now.nanos.saturating_sub(info.at_nanos));
        }
        self.estimate_bytes = reply.value.len().max(self.estimate_bytes - self.estimate_bytes / 16);
        self.reorder.answer(sequence, reply, &mut self.output, &mut context.buffers);
    }

    #[inline]
    pub fn is_sendable(&self, passed: Fence) -> bool {
        !self.output.is_empty() && !self.output.is_gated(passed)
    }

    /// The fence that the output waits for.
    #[inline]
    pub fn awaited_fence(&self, passed: Fence) -> Option<Fence> {
        self.output.is_gated(passed).then(|| self.output.first_fence())
    }

    /// The fence of the quiet changes that no reply has followed.
    pub fn unreported_fence(&self, passed: Fence) -> Option<Fence> {
        Some(self.output.first_fence()).filter(|&fence| self.output.is_empty() && fence > passed)
    }

    /// Whether the output is worth holding back for the replies that are about to follow.
    #[inline]
    pub fn may_linger(&self) -> bool {
        !self.reorder.is_empty() && self.output.len() <= LINGER_BYTES_MAX
    }

    /// Makes one write call, and returns the bytes sent. Call it only if [`Replies::is_sendable`].
    #[inline]
    pub fn write(&mut self, stream: &mut Stream, context: &mut Context) -> io::Result<usize> {
        debug_assert!(self.is_sendable(context.passed));
        self.output.write(stream, context.passed, &mut context.buffers)
    }

    /// Gives the worker's buffers back. A lingering connection keeps its output buffer while memory lasts.
    #[inline]
    pub fn end_turn(&mut self, index: usize, context: &mut Context) {
        if !context.scheduler.is_lingering(index) || context.account.is_short() {
            self.output.seal(&mut context.buffers);
        }
        self.output.give_back_read_buffers();
        self.reorder.give_back_read_buffers();
        context.reorder_buffers.take_back(&mut self.reorder);
    }
}
