//! The one way out of the index. A flash copy that a crash could bring back is killed in the journal.

use super::{Shard, ranked};
use crate::cache::blocks::State;
use crate::cache::entry::{Address, Entry, Tag};
use crate::cache::journal::Change;
use crate::cache::tier::Cell;
use crate::cache::{Evictions, pool};
use crate::queue::Place;

const EVICTED_KEYS_MAX: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Capacity,
    Probation,
    IndexFull,
    WriteBudget,
    NoBuffer,
    Expired,
    Corrupt,
    DeviceError,
    Incomplete,
    Collision,
    Heuristic,
    TooLarge,
}

impl Reason {
    fn counter(self, evictions: &mut Evictions) -> &mut u64 {
        match self {
            Self::Capacity => &mut evictions.capacity,
            Self::Probation => &mut evictions.probation,
            Self::IndexFull => &mut evictions.index_full,
            Self::WriteBudget => &mut evictions.write_budget,
            Self::NoBuffer => &mut evictions.no_buffer,
            Self::Expired => &mut evictions.expired,
            Self::Corrupt => &mut evictions.corrupt,
            Self::DeviceError => &mut evictions.device_error,
            Self::Incomplete => &mut evictions.incomplete,
            Self::Collision => &mut evictions.collision,
            Self::Heuristic => &mut evictions.heuristic,
            Self::TooLarge => &mut evictions.too_large,
        }
    }

    fn is_from_tail(self) -> bool {
        matches!(self, Self::Capacity | Self::IndexFull)
    }
}

#[derive(Clone, Copy)]
pub struct Removed {
    pub entry: Entry,
    pub hits: u8,
    /// This value or an earlier one was read.
    pub proven: bool,
    pub had_copy: bool,
    pool: usize,
    /// About the length of its records.
    bytes: usize,
}

impl Shard {
    /// The entries of a value's pieces, as far as they are present.
    pub(super) fn chain(&self, head: Tag) -> impl Iterator<Item = (Tag, Entry)> {
        let entry = |tag| Some((tag, self.index.get(tag)?));
        std::iter::successors(entry(head), move |&(tag, last)| {
            entry(last.has(Entry::CONTINUES).then(|| tag.next_piece())?)
        })
    }

    /// The first piece of the value that a piece belongs to.
    pub(super) fn head_of(&self, mut tag: Tag, later_piece: bool) -> Tag {
        while later_piece
            && self.index.get(tag.previous_piece()).is_some_and(|entry| entry.has(Entry::CONTINUES))
        {
            tag = tag.previous_piece();
        }
        tag
    }

    /// Takes one record out of a block's accounts. `guard` makes replies about the tag wait for the journal.
    pub(super) fn kill_copy(
        &mut self,
        tag: Tag,
        entry: Entry,
        copy: Address,
        from_tail: bool,
        guard: bool,
    ) -> usize {
        let (id, offset) = self.geometry.locate(copy);
        let block = &mut self.blocks[id];
        let pool = usize::from(block.pool);
        block.subtract_live(entry);
        self.pools[pool].queue.remove(
            ranked(tag, entry, 0),
            Place { block: id, mark: entry.mark() },
            from_tail,
        );
        if block.state == State::Draining {
            return pool;
        }
        self.governor.dead_bytes -= block.dead.memory_bytes();
        block.dead.insert(offset);
        if block.state != State::Open {
            block.dead.compact(self.geometry.block_bytes, block.facts.shortest);
        }
        self.governor.dead_bytes += block.dead.memory_bytes();
        self.victims.note_dead(block, self.geometry.block_bytes);
        if let Some(slot) = block.slot.filter(|_| block.is_journalled() && self.journal.is_recording()) {
            let sequence = self.journal.append(&Change::Kill { slot, offset });
            if guard {
                self.durability.killed(tag, sequence);
            }
        }
        pool
    }

    pub(super) fn remove_piece(&mut self, tag: Tag, from_tail: bool, is_head: bool) -> Option<Removed> {
        let (slot, entry) = self.index.find(tag)?;
        self.index.remove(slot);
        let (hits, had_copy) = (self.hits(entry), self.copy_of(entry).is_some());
        let (pool, proven) = if entry.has(Entry::IN_MEMORY) {
            let cell = self.tier.cell(entry.address());
            self.tier.kill(entry.address());
            if let Some(copy) = cell.copy() {
                self.kill_copy(tag, entry, copy, from_tail, is_head);
            }
            (cell.pool(), cell.has(Cell::PROVEN))
        } else {
            (self.kill_copy(tag, entry, entry.address(), from_tail, is_head), false)
        };
        let objects = &mut self.pools[pool].objects;
        *objects = objects.saturating_sub(is_head.into());
        Some(Removed { entry, hits, proven: proven || hits > 0, had_copy, pool, bytes: entry.size().bytes() })
    }

    /// Removes a later piece and those after it. They are worthless without their first, so nothing waits.
    pub(super) fn remove_pieces(&mut self, mut tag: Tag, from_tail: bool) {
        while self.remove_piece(tag, from_tail, false).is_some_and(|piece| piece.entry.has(Entry::CONTINUES))
        {
            tag = tag.next_piece();
        }
    }

    /// Removes a whole value.
    pub(super) fn remove(&mut self, head: Tag, from_tail: bool) -> Option<Removed> {
        let mut removed = self.remove_piece(head, from_tail, true)?;
        if removed.entry.has(Entry::CONTINUES) {
            removed.bytes += self.value_bound(head.next_piece());
            self.remove_pieces(head.next_piece(), from_tail);
        }
        self.prefetch.wasted += u64::from(removed.entry.has(Entry::AWAITED));
        Some(removed)
    }

    /// Removes a value that no client asked to have removed, and counts why.
    pub(super) fn evict(&mut self, head: Tag, reason: Reason) {
        let Some(removed) = self.remove(head, reason.is_from_tail()) else { return };
        let pool = &mut self.pools[removed.pool];
        *reason.counter(&mut pool.evictions) += 1;
        self.work.checksum_errors += u64::from(reason == Reason::Corrupt);
        if let Some(admission) = &mut pool.admission
            && reason.is_from_tail()
        {
            admission.evicted(
                head.bits(),
                removed.bytes,
                removed.entry.has(Entry::ON_TRIAL) && removed.hits == 0,
            );
        }
    }

    /// Evicts the value that a piece belongs to.
    pub(super) fn evict_piece(&mut self, tag: Tag, later_piece: bool, reason: Reason) {
        let head = self.head_of(tag, later_piece);
        self.evict(head, reason);
    }

    /// Keeps the key of a record that is about to be evicted for room, if anyone wants it.
    pub(super) fn report_eviction(&mut self, tag: Tag, entry: Entry) {
        if self.settings.report_evictions
            && self.evicted_keys.len() < EVICTED_KEYS_MAX
            && let Some(Ok(record)) = self.resident(tag, entry)
        {
            self.evicted_keys.push(record.key().into());
        }
    }

    pub(super) fn evict_if_cold(
        &mut self,
        tag: Tag,
        key: &[u8],
        hits_max: u8,
        prefetched_only: bool,
    ) -> bool {
        let is_cold = |entry: Entry| {
            // The flag goes at the first hit, so past that the caller vouches that the object was prefetched.
            self.hits(entry) <= hits_max
                && (!prefetched_only || entry.has(Entry::AWAITED) || self.hits(entry) > 0)
        };
        let evicts = self.is_crowded(pool::of_key(&self.pools, key))
            && !self.writes_are_held()
            && self.index.get(tag).is_some_and(is_cold);
        if evicts {
            self.evict(tag, Reason::Heuristic);
        }
        evicts
    }
}
