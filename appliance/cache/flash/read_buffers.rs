//! Buffers for reading objects, kept by size and within a budget, which bounds the reads in flight.

use std::sync::Arc;

use crate::cache::layout::PAGE_BYTES;
use crate::device::{Allocator, Buffer};

pub struct ReadBuffers {
    allocator: Allocator,
    by_class: Vec<Vec<Buffer>>,
    /// Of all buffers, lent or not.
    bytes: usize,
    bytes_max: usize,
    lent: usize,
    /// Those of the lent ones that only replies still need.
    in_replies: Vec<Arc<Buffer>>,
}

/// Four sizes to each doubling: the class and its length.
fn class(len: usize) -> (usize, usize) {
    let pages = len.div_ceil(PAGE_BYTES).max(1);
    let shift = pages.ilog2().saturating_sub(2);
    let steps = pages.div_ceil(1 << shift);
    (shift as usize * 4 + steps, (steps << shift) * PAGE_BYTES)
}

impl ReadBuffers {
    pub fn new(allocator: Allocator, bytes_max: usize) -> Self {
        Self { allocator, by_class: Vec::new(), bytes: 0, bytes_max, lent: 0, in_replies: Vec::new() }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Those that are lent go as they come back.
    pub fn set_bytes_max(&mut self, bytes_max: usize) {
        self.bytes_max = bytes_max;
        self.make_room(0);
    }

    /// Frees idle buffers until `len` more would be within the budget, and says whether it is. The shortest go first,
    /// since they are the cheapest to make again.
    fn make_room(&mut self, len: usize) -> bool {
        while self.bytes + len > self.bytes_max {
            let Some(idle) = self.by_class.iter_mut().find_map(Vec::pop) else { return false };
            self.bytes -= idle.len();
        }
        true
    }

    pub fn lent(&self) -> usize {
        self.lent
    }

    /// With none lent, a failed `take` will not succeed by waiting.
    pub fn any_lent(&self) -> bool {
        self.lent > 0
    }

    /// Whether some will come back with no event to say so.
    pub fn any_in_replies(&self) -> bool {
        !self.in_replies.is_empty()
    }

    pub fn take(&mut self, len: usize) -> Option<Buffer> {
        if self.any_in_replies() {
            std::mem::take(&mut self.in_replies).into_iter().for_each(|buffer| self.give_shared(buffer));
        }
        // A new buffer's pages have to be faulted in, so one of up to twice the length does better.
        let ((first, len), (last, _)) = (class(len), class(2 * len));
        let idle = self.by_class.iter_mut().take(last + 1).skip(first).find_map(Vec::pop);
        let buffer = idle.or_else(|| self.allocate(len))?;
        self.lent += 1;
        Some(buffer)
    }

    /// Goes over the budget rather than wait, for the one caller that reads must not starve.
    pub fn take_at_once(&mut self, len: usize) -> Option<Buffer> {
        self.take(len).or_else(|| {
            let buffer = (self.allocator)(class(len).1)?;
            (self.bytes, self.lent) = (self.bytes + buffer.len(), self.lent + 1);
            Some(buffer)
        })
    }

    fn allocate(&mut self, len: usize) -> Option<Buffer> {
        if !self.make_room(len) && self.any_lent() {
            return None;
        }
        let buffer = (self.allocator)(len)?;
        self.bytes += len;
        Some(buffer)
    }

    /// It can be used again once nobody else holds it.
    #[inline]
    pub fn give_shared(&mut self, buffer: Arc<Buffer>) {
        match Arc::try_unwrap(buffer) {
            Ok(buffer) => self.give(buffer),
            Err(buffer) => self.in_replies.push(buffer),
        }
    }

    pub fn give(&mut self, buffer: Buffer) {
        self.lent -= 1;
        if self.bytes > self.bytes_max && self.any_lent() {
            return self.bytes -= buffer.len();
        }
        let (class, _) = class(buffer.len());
        if self.by_class.len() <= class {
            self.by_class.resize_with(class + 1, Vec::new);
        }
        self.by_class[class].push(buffer);
    }
}
