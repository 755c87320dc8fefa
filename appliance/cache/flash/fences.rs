//! Which replies must wait for the journal.
//!
//! A reply to a change waits while a crash could bring back an older state of its key. That is so when the change
//! made a journal record that is not yet durable, and also when an earlier request or an eviction did: the change
//! then finds no entry, and would otherwise be acknowledged first. While one waits, so does every reply that
//! could show its effect, on any connection.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use crate::cache::entry::Tag;
use crate::cache::journal::{Journal, Sequence};
use crate::cache::request::Fence;

/// Changes stop while this many keys' records wait for the journal.
const HELD_MAX: usize = 3072;

#[derive(Clone, Copy)]
struct Held {
    sequence: Sequence,
    /// A client's change is waiting, so reads do too.
    is_awaited: bool,
}

#[derive(Default)]
pub struct Fences {
    held: FxHashMap<Tag, Held>,
    held_order: VecDeque<(Sequence, Tag)>,
    /// The last record that `hold` was given.
    last_held: Sequence,
    /// The last records that concern every key: for changes, for misses too, and for all reads.
    barrier: Sequence,
    miss_barrier: Sequence,
    read_barrier: Sequence,
    /// The fence for replies given now.
    fence_now: Fence,
    waiting: VecDeque<(Fence, Sequence)>,
    /// No reply waits for a record up to this one, because a stall note vouches for it.
    excused: Sequence,
}

impl Fences {
    pub fn excused(&self) -> Sequence {
        self.excused
    }

    pub fn excuse_through(&mut self, sequence: Sequence) {
        self.excused = sequence;
    }

    #[inline]
    pub fn is_safe(&self, sequence: Sequence, journal: &Journal) -> bool {
        journal.is_durable(sequence) || sequence <= self.excused
    }

    pub fn any_waiting(&self) -> bool {
        !self.waiting.is_empty() || self.is_backed_up()
    }

    /// Makes changes of the key wait for this record.
    pub fn hold(&mut self, tag: Tag, sequence: Sequence) {
        self.held.entry(tag).or_insert(Held { sequence, is_awaited: false }).sequence = sequence;
        self.held_order.push_back((sequence, tag));
        self.last_held = self.last_held.max(sequence);
    }

    pub fn hold_all_changes(&mut self, sequence: Sequence) {
        self.barrier = sequence;
    }

    /// For a record that takes objects away, and changes none that a hit could show.
    pub fn hold_all_but_hits(&mut self, sequence: Sequence) {
        (self.barrier, self.miss_barrier) = (sequence, sequence);
    }

    /// The last record that any reply could have to wait for.
    pub fn last_held(&self) -> Sequence {
        self.last_held.max(self.barrier)
    }

    pub fn hold_all_replies(&mut self, sequence: Sequence) {
        (self.barrier, self.read_barrier) = (sequence, sequence);
    }

    #[inline]
    pub fn is_backed_up(&self) -> bool {
        self.held_order.len() >= HELD_MAX
    }

    /// Whether a change waits for a record of its own key.
    pub fn any_awaited(&self) -> bool {
        !self.waiting.is_empty() && self.held.values().any(|held| held.is_awaited)
    }

    #[inline]
    pub fn for_change(&mut self, tag: Tag, journal: &mut Journal) -> Fence {
        if self.held.is_empty() && self.is_safe(self.barrier, journal) {
            return Fence::NONE;
        }
        if !self.is_safe(self.barrier, journal)
            && self.held.get(&tag).is_none_or(|it| it.sequence < self.barrier)
        {
            self.hold(tag, self.barrier);
        }
        let Some(held) = self.held.get_mut(&tag) else { return Fence::NONE };
        held.is_awaited = true;
        let sequence = held.sequence;
        self.at(sequence, journal)
    }

    #[inline]
    pub fn for_read(&mut self, tag: Tag, journal: &mut Journal) -> Fence {
        if self.waiting.is_empty() && self.is_safe(self.read_barrier, journal) {
            return Fence::NONE;
        }
        let held = self.held.get(&tag).filter(|held| held.is_awaited);
        self.at(held.map_or(self.read_barrier, |held| held.sequence.max(self.read_barrier)), journal)
    }

    #[inline]
    pub fn for_miss(&mut self, tag: Tag, journal: &mut Journal) -> Fence {
        let fence = self.for_read(tag, journal);
        if self.is_safe(self.miss_barrier, journal) {
            fence
        } else {
            fence.max(self.at(self.miss_barrier, journal))
        }
    }

    pub fn at(&mut self, sequence: Sequence, journal: &mut Journal) -> Fence {
        if self.is_safe(sequence, journal) {
            return Fence::NONE;
        }
        journal.request_commit();
        match self.waiting.back_mut() {
            Some((fence, last)) if *fence == self.fence_now || *last >= sequence => {
                // Sharing the last fence keeps the list short while the device is slow.
                *last = sequence.max(*last);
                *fence
            }
            _ => {
                self.waiting.push_back((self.fence_now, sequence));
                self.fence_now
            }
        }
    }

    /// Forgets what the journal has made durable.
    #[inline]
    pub fn advance(&mut self, journal: &Journal) {
        while let Some(&(sequence, tag)) =
            self.held_order.front().filter(|(at, _)| self.is_safe(*at, journal))
        {
            self.held_order.pop_front();
            if self.held.get(&tag).is_some_and(|held| held.sequence == sequence) {
                self.held.remove(&tag);
            }
        }
        while self.waiting.front().is_some_and(|(_, sequence)| self.is_safe(*sequence, journal)) {
            self.waiting.pop_front();
        }
    }

    /// Sets the fence for replies from now on, and returns the first that has not been passed.
    #[inline]
    pub fn next(&mut self, fence: Fence) -> Option<Fence> {
        self.fence_now = fence;
        self.waiting.front().map(|(fence, _)| *fence)
    }
}
