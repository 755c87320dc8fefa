//! Which replies must wait for the journal.
//!
//! A write's reply waits while a crash could bring back an older value of its key. That is so when the write
//! killed a flash copy, and also when an earlier request did and its record is not yet durable: the later
//! request finds no entry, and would otherwise be acknowledged first.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::Fence;
use super::entry::Tag;
use super::journal::{Journal, Sequence};

/// Writes stop while this many kills wait for the journal.
const KILLS_MAX: usize = 3072;

#[derive(Default)]
pub struct Durability {
    kills: FxHashMap<Tag, Sequence>,
    kill_order: VecDeque<(Sequence, Tag)>,
    /// The last flush, which concerns every key.
    barrier: Sequence,
    /// The fence for replies given now.
    pub fence_now: Fence,
    fences: VecDeque<(Fence, Sequence)>,
}

impl Durability {
    pub fn killed(&mut self, tag: Tag, sequence: Sequence) {
        self.kills.insert(tag, sequence);
        self.kill_order.push_back((sequence, tag));
    }

    pub fn raise_barrier(&mut self, journal: &Journal) {
        self.barrier = journal.appended();
    }

    #[inline]
    pub fn is_backed_up(&self) -> bool {
        self.kill_order.len() >= KILLS_MAX
    }

    /// The fence for a reply that says the key has changed, or has no value.
    #[inline]
    pub fn fence_for(&mut self, tag: Tag, journal: &mut Journal) -> Fence {
        if journal.is_settled() {
            return Fence::NONE;
        }
        let sequence = self.kills.get(&tag).map_or(self.barrier, |&kill| kill.max(self.barrier));
        self.fence_at(sequence, journal)
    }

    pub fn fence_at(&mut self, sequence: Sequence, journal: &mut Journal) -> Fence {
        if journal.is_durable(sequence) {
            return Fence::NONE;
        }
        journal.hurry();
        match self.fences.back_mut() {
            Some((fence, last)) if *fence == self.fence_now || *last >= sequence => {
                // Sharing the last fence keeps the list short while the device is slow.
                *last = sequence.max(*last);
                *fence
            }
            _ => {
                self.fences.push_back((self.fence_now, sequence));
                self.fence_now
            }
        }
    }

    /// Forgets what the journal has made durable.
    pub fn advance(&mut self, journal: &Journal) {
        while let Some(&(sequence, tag)) = self.kill_order.front().filter(|(at, _)| journal.is_durable(*at)) {
            self.kill_order.pop_front();
            if self.kills.get(&tag) == Some(&sequence) {
                self.kills.remove(&tag);
            }
        }
        while self.fences.front().is_some_and(|(_, sequence)| journal.is_durable(*sequence)) {
            self.fences.pop_front();
        }
    }

    /// The first fence that this shard has not passed.
    #[inline]
    pub fn first_waiting(&self) -> Option<Fence> {
        self.fences.front().map(|(fence, _)| *fence)
    }
}
