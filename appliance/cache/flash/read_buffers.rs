//! Buffers for reading objects, kept by size and within a budget, which bounds the reads in flight.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::cache::layout::PAGE_BYTES;
use crate::device::{Allocator, Arena, Buffer};

/// One is made now and then all the same, so that the lengths follow the workload.
const MISFITS_PER_NEW_BUFFER: u32 = 256;
/// A gap in the arena comes as reads end. If none has come in this time, reads may hang between the gaps.
const GAP_WAIT_NANOS_MAX: u64 = 50_000_000;

pub struct ReadBuffers {
    allocator: Allocator,
    /// As long as the budget. Where there is one, a buffer from elsewhere serves a single read.
    arena: Option<Arena>,
    /// Since when no new buffer has found a gap.
    gap_wanted_nanos: Option<u64>,
    /// The address of the one buffer from elsewhere that a read may have for want of a gap.
    spill: Option<usize>,
    by_class: Vec<Vec<Buffer>>,
    /// Of all buffers, lent or not.
    bytes: usize,
    bytes_max: usize,
    lent: usize,
    /// Reads in far too long a buffer, since one was last refused that.
    misfits: u32,
    /// Those of the lent ones that only replies still need.
    in_replies: VecDeque<Arc<Buffer>>,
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
        Self {
            allocator,
            arena: allocator.arena(bytes_max),
            gap_wanted_nanos: None,
            spill: None,
            by_class: Vec::new(),
            bytes: 0,
            bytes_max,
            lent: 0,
            misfits: 0,
            in_replies: VecDeque::new(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Those that are lent go as they come back.
    pub fn set_bytes_max(&mut self, bytes_max: usize) {
        if std::mem::replace(&mut self.bytes_max, bytes_max) != bytes_max {
            while self.free_idle() {}
            self.arena = self.allocator.arena(bytes_max);
        }
    }

    /// Frees one, if any is idle. The shortest go first, since they are the cheapest to make again.
    fn free_idle(&mut self) -> bool {
        self.by_class.iter_mut().find_map(Vec::pop).inspect(|idle| self.bytes -= idle.len()).is_some()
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

    pub fn take(&mut self, len: usize, now_nanos: u64) -> Option<Buffer> {
        // Replies mostly leave in order, so the rest are looked at only if need be.
        while self.in_replies.front().is_some_and(|buffer| Arc::strong_count(buffer) == 1) {
            self.in_replies.pop_front().into_iter().for_each(|buffer| self.give_shared(buffer));
        }
        let buffer = self.take_idle(len).or_else(|| {
            std::mem::take(&mut self.in_replies).into_iter().for_each(|buffer| self.give_shared(buffer));
            self.take_idle(len)
                .or_else(|| self.take_misfit(len))
                .or_else(|| self.allocate(class(len).1, now_nanos))
        })?;
        self.lent += 1;
        Some(buffer)
    }

    /// A new buffer's pages have to be faulted in, so one of up to twice the length does better.
    fn take_idle(&mut self, len: usize) -> Option<Buffer> {
        let ((first, _), (last, _)) = (class(len), class(2 * len));
        self.by_class.iter_mut().take(last + 1).skip(first).find_map(Vec::pop)
    }

    /// So does any longer one, if others would have to be freed for a new one.
    fn take_misfit(&mut self, len: usize) -> Option<Buffer> {
        let (first, new_len) = class(len);
        (self.bytes + new_len > self.bytes_max).then_some(())?;
        let idle = self.by_class.iter_mut().skip(first).find(|idle| !idle.is_empty())?;
        self.misfits = (self.misfits + 1) % MISFITS_PER_NEW_BUFFER;
        if self.misfits > 0 { idle.pop() } else { None }
    }

    /// Goes over the budget rather than wait, for the one caller that reads must not starve.
    pub fn take_at_once(&mut self, len: usize, now_nanos: u64) -> Option<Buffer> {
        self.take(len, now_nanos).or_else(|| {
            let buffer = self.allocator.allocate(class(len).1)?;
            (self.bytes, self.lent) = (self.bytes + buffer.len(), self.lent + 1);
            Some(buffer)
        })
    }

    fn allocate(&mut self, len: usize, now_nanos: u64) -> Option<Buffer> {
        let idle_bytes: usize =
            self.by_class.iter().filter_map(|idle| Some(idle.first()?.len() * idle.len())).sum();
        if self.bytes - idle_bytes + len > self.bytes_max && self.any_lent() {
            return None;
        }
        while self.bytes + len > self.bytes_max && self.free_idle() {}
        let buffer = match self.arena {
            Some(_) => self.cut(len).or_else(|| self.spill(len, now_nanos))?,
            None => self.allocator.allocate(len)?,
        };
        self.bytes += len;
        Some(buffer)
    }

    /// Frees idle buffers until the arena has a gap.
    fn cut(&mut self, len: usize) -> Option<Buffer> {
        loop {
            if let Some(buffer) = self.arena.as_ref()?.cut(len) {
                self.gap_wanted_nanos = None;
                return Some(buffer);
            }
            self.free_idle().then_some(())?;
        }
    }

    /// Such a buffer's pages have to be faulted in, so waiting for a gap is usually quicker.
    fn spill(&mut self, len: usize, now_nanos: u64) -> Option<Buffer> {
        let waited_nanos = now_nanos.saturating_sub(*self.gap_wanted_nanos.get_or_insert(now_nanos));
        if self.any_lent() && (self.spill.is_some() || waited_nanos < GAP_WAIT_NANOS_MAX) {
            return None;
        }
        self.allocator.allocate(len).inspect(|buffer| self.spill = Some(buffer.as_ptr().addr()))
    }

    /// It can be used again once nobody else holds it.
    #[inline]
    pub fn give_shared(&mut self, buffer: Arc<Buffer>) {
        match Arc::try_unwrap(buffer) {
            Ok(buffer) => self.give(buffer),
            Err(buffer) => self.in_replies.push_back(buffer),
        }
    }

    pub fn give(&mut self, buffer: Buffer) {
        self.lent -= 1;
        self.spill.take_if(|address| *address == buffer.as_ptr().addr());
        let is_kept = match &self.arena {
            Some(arena) => arena.holds(&buffer),
            None => !buffer.is_in_arena() && (self.bytes <= self.bytes_max || !self.any_lent()),
        };
        if !is_kept {
            return self.bytes -= buffer.len();
        }
        let (class, _) = class(buffer.len());
        if self.by_class.len() <= class {
            self.by_class.resize_with(class + 1, Vec::new);
        }
        self.by_class[class].push(buffer);
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::ops::Range;

    use super::*;

    thread_local!(static MADE_BYTES: Cell<usize> = const { Cell::new(0) });

    fn counted(len: usize) -> Option<Buffer> {
        MADE_BYTES.set(MADE_BYTES.get() + len);
        Buffer::heap(len)
    }

    /// Keeps as many reads in flight as there are buffers for. Returns the bytes of new buffers, and the last depth.
    fn read(buffers: &mut ReadBuffers, reads: usize, lengths: Range<usize>) -> (usize, usize) {
        let (mut random, mut in_flight) = (fastrand::Rng::with_seed(1), VecDeque::new());
        MADE_BYTES.set(0);
        for _ in 0..reads {
            let len = random.usize(lengths.clone());
            let buffer = loop {
                match buffers.take(len, 0) {
                    Some(buffer) => break buffer,
                    None => buffers.give(in_flight.pop_front().unwrap()),
                }
            };
            assert!(buffer.len() >= len && buffers.bytes() <= buffers.bytes_max);
            in_flight.push_back(buffer);
        }
        let depth = in_flight.len();
        in_flight.into_iter().for_each(|buffer| buffers.give(buffer));
        (MADE_BYTES.get(), depth)
    }

    #[test]
    fn reads_that_exhaust_the_budget_seldom_need_a_new_buffer_and_short_ones_get_short_ones() {
        let mut buffers = ReadBuffers::new(Allocator::only(counted), 2 << 20);
        let (made_bytes, depth) = read(&mut buffers, 10_000, 1..132 << 10);
        assert!(
            made_bytes < 20 << 20 && depth >= 12,
            "{made_bytes} bytes for 650 MB read, {depth} in flight"
        );
        assert!(read(&mut buffers, 10_000, 1..PAGE_BYTES).1 > 10 * depth);
    }

    #[test]
    fn an_arena_keeps_about_as_many_reads_in_flight_as_separate_buffers_and_comes_back_whole() {
        let [mut cut, mut separate] =
            [Allocator::HEAP, Allocator::only(Buffer::heap)].map(|it| ReadBuffers::new(it, 2 << 20));
        for lengths in [1..132 << 10, 1..PAGE_BYTES, 1..132 << 10] {
            let [depth, usual] = [&mut cut, &mut separate].map(|it| read(it, 10_000, lengths.clone()).1);
            assert!(10 * depth >= 9 * usual, "{depth} in flight, and {usual} with no arena");
        }
        assert!(cut.take(2 << 20, 0).is_some_and(|whole| whole.is_in_arena()));
    }

    #[test]
    fn reads_that_hang_between_the_gaps_leave_a_long_read_one_buffer_at_a_time_after_a_wait() {
        const STEP_BYTES: usize = 256 << 10;
        let mut buffers = ReadBuffers::new(Allocator::HEAP, 8 * STEP_BYTES);
        let pairs = [(); 8].map(|()| [PAGE_BYTES, 224 << 10].map(|len| buffers.take(len, 0).unwrap()));
        let _hung = pairs.map(|[hung, done]| {
            buffers.give(done);
            hung
        });
        assert!(
            [0, GAP_WAIT_NANOS_MAX - 1].iter().all(|&nanos| buffers.take(2 * STEP_BYTES, nanos).is_none())
        );
        for _ in 0..2 {
            let long = buffers.take(2 * STEP_BYTES, GAP_WAIT_NANOS_MAX).unwrap();
            assert!(!long.is_in_arena() && buffers.take(2 * STEP_BYTES, GAP_WAIT_NANOS_MAX).is_none());
            buffers.give(long);
            assert_eq!(buffers.bytes(), 8 * PAGE_BYTES);
        }
    }

    #[test]
    fn a_new_budget_keeps_no_buffer_of_the_old_arena() {
        for bytes_max in [PAGE_BYTES, 2 << 20, 8 << 20] {
            let mut buffers = ReadBuffers::new(Allocator::HEAP, 4 << 20);
            let [idle, lent] = [(); 2].map(|()| buffers.take(1, 0).unwrap());
            buffers.give(idle);
            buffers.set_bytes_max(bytes_max);
            buffers.give(lent);
            assert_eq!(buffers.bytes(), 0);
            assert!(buffers.take(1, 0).is_some());
        }
    }

    #[test]
    fn a_buffer_comes_back_from_its_reply_though_an_earlier_one_has_not() {
        let mut buffers = ReadBuffers::new(Allocator::HEAP, 2 * PAGE_BYTES);
        let [first, second] = [(); 2].map(|()| Arc::new(buffers.take(1, 0).unwrap()));
        [&first, &second].into_iter().for_each(|buffer| buffers.give_shared(Arc::clone(buffer)));
        assert!(buffers.take(1, 0).is_none());
        drop(second);
        assert!(buffers.take(1, 0).is_some());
    }
}
