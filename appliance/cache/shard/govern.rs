//! Shares memory between the index and the tier. The index comes first, since each of its entries stands for a
//! whole object on flash; the tier gives way before each growth, down to a floor. Then the index is full.

use super::Shard;
use crate::cache::MemoryPlan;
use crate::cache::layout::Geometry;
use crate::cache::pool::Pool;

const HUGE_PAGE_BYTES: usize = 2 << 20;

pub struct Governor {
    /// For the index, ASC-IP's history, dead records and SIPQ's queue.
    bytes_max: usize,
    /// Of the blocks' sets of dead records.
    pub dead_bytes: usize,
    may_grow: bool,
    /// The records kept beside the index have outgrown what it leaves them.
    overdrawn: bool,
    inserts: usize,
}

impl Governor {
    pub fn new(memory: &MemoryPlan, geometry: &Geometry) -> Self {
        let bytes_max = memory.shared_bytes - memory.tier_bytes_min(geometry);
        Self { bytes_max, dead_bytes: 0, may_grow: true, overdrawn: false, inserts: 0 }
    }

    /// Leaves an eighth for the history, and a little for dead records and for rounding up to a huge page.
    pub fn index_bytes_max(&self) -> usize {
        let bytes = (self.bytes_max - self.bytes_max / 24) / 9 * 8;
        if bytes >= 12 * HUGE_PAGE_BYTES { bytes - HUGE_PAGE_BYTES } else { bytes }
    }
}

impl Shard {
    /// A checkpoint holds the dead records a second time.
    pub(super) fn record_keeping_bytes(&self) -> usize {
        2 * self.governor.dead_bytes
            + self.pools.iter().map(|pool| pool.queue.object_memory_bytes()).sum::<usize>()
    }

    pub(super) fn history_bytes(&self) -> usize {
        self.pools.iter().map(Pool::history_bytes).sum()
    }

    pub(super) fn govern(&mut self) {
        let beside = self.record_keeping_bytes();
        let with_history = |index_bytes: usize| index_bytes + self.history_bytes().max(index_bytes / 8);
        let may_grow = self.index.can_grow()
            && with_history(self.index.next_bytes()) + beside <= self.governor.bytes_max;
        let overdrawn = with_history(self.index.bytes()) + beside > self.governor.bytes_max
            && beside > self.governor.bytes_max / 32;
        (self.governor.may_grow, self.governor.overdrawn) = (may_grow, overdrawn);
        let index_bytes = if may_grow { self.index.next_bytes() } else { self.index.bytes() };
        let left = self.memory.shared_bytes.saturating_sub(index_bytes + self.history_bytes() + beside);
        self.tier.set_limit(left.min(self.memory.tier_bytes_max));
    }

    /// Eviction should start, so that writes need not wait for it.
    #[inline]
    pub(super) fn is_short_of_index(&self) -> bool {
        self.governor.overdrawn
            || !self.governor.may_grow
                && self.index.len() >= self.index.capacity() - self.index.capacity() / 64
    }

    /// Whether one more entry fits, after growing the index if the tier has made way.
    pub(super) fn make_index_room(&mut self) -> bool {
        self.governor.inserts += 1;
        if self.governor.inserts.is_multiple_of(256) || self.index.len() >= self.index.capacity() {
            self.govern();
        }
        if self.index.len() >= self.index.capacity() && self.governor.may_grow && !self.tier.is_over_limit() {
            self.index.grow();
            self.govern();
        }
        !self.governor.overdrawn && self.index.len() < self.index.capacity()
    }

    /// With no block to evict, only the tier can make room in the index.
    pub(super) fn index_needs_the_tier(&self) -> bool {
        !self.governor.may_grow
            && self.index.len() >= self.index.capacity()
            && self.pools.iter().all(|pool| pool.queue.bytes() == 0)
    }
}
