//! The slots that hold no block. A released slot is free once its reads and writes are back, so no operation races
//! with a slot's reuse.
//!
//! A discard is a hint. It takes one free slot that no block is about to need, and has it until it comes back.
//! Meanwhile nothing counts on that slot, so no write waits for a discard or is overtaken by one.

use std::collections::{BTreeSet, VecDeque};

use crate::cache::layout::FlashSlot;

#[derive(Default)]
pub struct Slots {
    /// Free, and discarded or not yet used in this run.
    clean: VecDeque<FlashSlot>,
    /// Free, with the contents that they had.
    dirty: VecDeque<FlashSlot>,
    users: Vec<u32>,
    /// Released, with operations still in flight.
    busy: Vec<FlashSlot>,
    trimming: Option<FlashSlot>,
    retired: BTreeSet<FlashSlot>,
}

impl Slots {
    pub const BYTES_PER_SLOT: usize = 12;

    pub fn new(count: u32, taken: impl Iterator<Item = FlashSlot>, retired: BTreeSet<FlashSlot>) -> Self {
        let mut is_free = vec![true; count as usize];
        taken.chain(retired.iter().copied()).for_each(|slot| is_free[slot.0 as usize] = false);
        let clean = (0..count).filter(|&slot| is_free[slot as usize]).map(FlashSlot).collect();
        Self { clean, users: vec![0; count as usize], retired, ..Self::default() }
    }

    pub fn take(&mut self) -> Option<FlashSlot> {
        self.clean.pop_front().or_else(|| self.dirty.pop_front())
    }

    /// Slots that will be free once their operations have come back.
    #[inline]
    pub fn busy(&self) -> usize {
        self.busy.len()
    }

    #[inline]
    pub fn free(&self) -> usize {
        self.clean.len() + self.dirty.len()
    }

    pub fn usable(&self) -> usize {
        self.users.len() - self.retired.len()
    }

    pub fn retired(&self) -> &BTreeSet<FlashSlot> {
        &self.retired
    }

    pub fn retire(&mut self, slot: FlashSlot) {
        self.retired.insert(slot);
    }

    pub fn release(&mut self, slot: FlashSlot) {
        if self.users[slot.0 as usize] == 0 { self.dirty.push_back(slot) } else { self.busy.push(slot) }
    }

    pub fn start_use(&mut self, slot: FlashSlot) {
        self.users[slot.0 as usize] += 1;
    }

    pub fn end_use(&mut self, slot: FlashSlot) {
        self.users[slot.0 as usize] -= 1;
        if let Some(at) = self.busy.iter().position(|&busy| busy == slot) {
            self.busy.swap_remove(at);
            self.release(slot);
        }
    }

    /// A slot to discard, if that leaves `leave` free.
    #[inline]
    pub fn next_trim(&mut self, leave: usize) -> Option<FlashSlot> {
        (self.trimming.is_none() && self.free() > leave).then_some(())?;
        self.trimming = self.dirty.pop_front();
        self.trimming
    }

    /// Whether or not the discard has worked.
    pub fn trimmed(&mut self) {
        self.clean.extend(self.trimming.take());
    }

    /// `taken` are the slots that blocks have.
    #[cfg(test)]
    pub fn check_invariants(&self, taken: impl Iterator<Item = FlashSlot>) {
        let idle = self.clean.iter().chain(&self.dirty).chain(&self.trimming);
        assert!(idle.clone().all(|slot| self.users[slot.0 as usize] == 0), "a free slot is in use");
        let all: Vec<_> = idle.chain(&self.busy).chain(&self.retired).copied().chain(taken).collect();
        assert_eq!(all.iter().collect::<BTreeSet<_>>().len(), all.len(), "a slot is in two places");
        assert_eq!(all.len(), self.users.len(), "a slot has been lost");
    }
}
