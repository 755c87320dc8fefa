//! Shares memory between the index and the tier. The index comes first, since each of its entries stands for a
//! whole object on flash; the tier gives way before each growth, down to a floor. Then the index is full.

use super::Shard;
use super::victim::Shortage;
use crate::cache::MemoryPlan;
use crate::cache::layout::Geometry;
use crate::cache::pool::Pool;

const HUGE_PAGE_BYTES: usize = 2 << 20;
const INSERTS_PER_REVIEW: usize = 256;

#[derive(Default)]
pub struct Governor {
    /// For the index, ASC-IP's history, the sets of dead records and SIPQ's queues.
    bytes_max: usize,
    /// Of the blocks' sets of dead records.
    pub dead_bytes: usize,
    /// Writes wait when the sets take more than this, and compaction starts well before.
    dead_bytes_max: usize,
    may_grow: bool,
    inserts: usize,
}

impl Governor {
    pub fn new(memory: &MemoryPlan, geometry: &Geometry) -> Self {
        Self { bytes_max: memory.shared_bytes - memory.tier_bytes_min(geometry), ..Self::default() }
    }

    /// What the index leaves to dead records even at its largest.
    fn dead_reserve_bytes(&self) -> usize {
        self.bytes_max / 16
    }

    /// Leaves an eighth of itself for the history, and room to be rounded up to a huge page.
    pub fn index_bytes_max(&self) -> usize {
        let bytes = (self.bytes_max - self.dead_reserve_bytes()) / 9 * 8;
        if bytes >= 12 * HUGE_PAGE_BYTES { bytes - HUGE_PAGE_BYTES } else { bytes }
    }
}

impl Shard {
    fn exact_queue_bytes(&self) -> usize {
        self.pools.iter().map(|pool| pool.queue.object_memory_bytes()).sum()
    }

    /// A checkpoint holds the dead records a second time.
    pub(super) fn record_keeping_bytes(&self) -> usize {
        2 * self.governor.dead_bytes + self.exact_queue_bytes()
    }

    pub(super) fn history_bytes(&self) -> usize {
        self.pools.iter().map(Pool::history_bytes).sum()
    }

    pub(super) fn govern(&mut self) {
        let (bytes_max, reserve_bytes) = (self.governor.bytes_max, self.governor.dead_reserve_bytes());
        let (history_bytes, dead_bytes) = (self.history_bytes(), 2 * self.governor.dead_bytes);
        let with_history = |index_bytes: usize| index_bytes + history_bytes.max(index_bytes / 8);
        let may_grow =
            self.index.can_grow() && with_history(self.index.next_bytes()) + dead_bytes <= bytes_max;
        let index_bytes = if may_grow { self.index.next_bytes() } else { self.index.bytes() };
        let beside_index = bytes_max.saturating_sub(with_history(index_bytes));
        self.governor.may_grow = may_grow;
        self.governor.dead_bytes_max =
            bytes_max.saturating_sub(with_history(self.index.bytes())).max(reserve_bytes) / 2;
        // SIPQ gives way to everything but the tier. A shorter exact queue only means fewer rewrites.
        let exact_bytes_max = beside_index.saturating_sub(dead_bytes.max(reserve_bytes)).min(bytes_max / 2);
        let pools = self.pools.len();
        self.pools.iter_mut().for_each(|pool| pool.queue.limit_object_memory(exact_bytes_max / pools));
        let left = self
            .memory
            .shared_bytes
            .saturating_sub(index_bytes + history_bytes + self.record_keeping_bytes());
        self.tier.set_limit(left.min(self.memory.tier_bytes_max));
    }

    /// What a block should go for, ahead of time so that writes need not wait.
    #[inline]
    pub(super) fn memory_shortage(&self) -> Option<Shortage> {
        if !self.governor.may_grow && self.index.len() >= self.index.capacity() - self.index.capacity() / 64 {
            Some(Shortage::Index)
        } else {
            let is_short =
                self.governor.dead_bytes > self.governor.dead_bytes_max / 4 * 3 && self.stopping.is_none();
            (is_short || self.governor.dead_bytes > self.governor.dead_bytes_max)
                .then_some(Shortage::DeadSets)
        }
    }

    pub(super) fn index_is_nearly_full(&self) -> bool {
        !self.governor.may_grow && self.index.len() >= self.index.capacity() / 4 * 3
    }

    /// Whether one more entry fits, after growing the index if the tier has made way.
    pub(super) fn make_index_room(&mut self) -> bool {
        self.governor.inserts += 1;
        if self.governor.inserts.is_multiple_of(INSERTS_PER_REVIEW)
            || self.index.len() >= self.index.capacity()
        {
            self.govern();
        }
        if self.index.len() >= self.index.capacity() && self.governor.may_grow && !self.tier.is_over_limit() {
            self.index.grow();
            self.govern();
        }
        self.governor.dead_bytes <= self.governor.dead_bytes_max && self.index.len() < self.index.capacity()
    }

    /// With no block to evict, only the tier can make room in the index.
    #[inline]
    pub(super) fn index_needs_the_tier(&self) -> bool {
        !self.governor.may_grow
            && self.index.len() >= self.index.capacity()
            && self.pools.iter().all(|pool| pool.queue.bytes() == 0)
    }
}
