//! Which block goes next: one that is mostly dead if there is one, or else the tail of the fullest pool.

use super::Shard;
use super::remove::Reason;
use crate::cache::blocks::{Block, State};
use crate::cache::command::UnixSeconds;
use crate::queue::BlockId;

/// A block this live or less is compacted rather than any live object evicted.
const SPARSE_PERCENT: u64 = 60;
const SPARSE_BLOCKS_KEPT: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shortage {
    Slots,
    Index,
    /// The sets of dead records take too much memory.
    DeadSets,
    /// Overwrites wait too long for the journal.
    Time,
}

#[derive(Default)]
pub struct Victims {
    /// The deadest blocks at the last look, deadest last, with their generations.
    sparse: Vec<(BlockId, u64)>,
    /// A look might find sparse blocks.
    pub worth_a_look: bool,
    /// A look might find a block with a dead record.
    pub may_have_dead: bool,
    /// Live objects have had to go, and little room has come free since.
    is_full: bool,
}

fn is_sparse(useful_bytes: u64, bytes: u64) -> bool {
    useful_bytes * 100 <= bytes * SPARSE_PERCENT
}

impl Victims {
    #[inline]
    pub fn note_dead(&mut self, block: &Block, block_bytes: usize) {
        self.may_have_dead = true;
        self.worth_a_look |= is_sparse(block.live_bytes.into(), block_bytes as u64);
    }
}

impl Shard {
    /// Whether a new object of this pool would push another out. Until then every object is admitted.
    pub(super) fn is_crowded(&self, pool: usize) -> bool {
        if !self.victims.is_full || self.pools.len() == 1 {
            return self.victims.is_full;
        }
        let held: usize = self.pools.iter().map(|pool| pool.blocks).sum();
        (self.pools[pool].blocks + 2) as f64 >= self.pools[pool].settings.share * held as f64
    }

    /// Notices room that deletes and expiry have made. Call it once a second.
    pub(super) fn review_fullness(&mut self, now: UnixSeconds) {
        self.victims.worth_a_look |= self.blocks.any_expiring;
        if self.victims.is_full && !self.index_is_nearly_full() {
            let useful_bytes = if self.blocks.any_expiring {
                self.blocks.iter().map(|(_, block)| u64::from(block.useful_bytes(now))).sum()
            } else {
                self.pools.iter().map(|pool| pool.queue.bytes()).sum()
            };
            self.victims.is_full = !is_sparse(useful_bytes, self.geometry.flash_bytes());
        }
    }

    /// A block, and why its objects are evicted unless they have earned a rewrite. `None` keeps them all.
    pub(super) fn choose_victim(
        &mut self,
        shortage: Shortage,
        now: UnixSeconds,
    ) -> Option<(BlockId, Option<Reason>)> {
        let to_compact = match shortage {
            Shortage::DeadSets => {
                let stored = self
                    .blocks
                    .iter()
                    .filter(|(_, block)| block.state == State::Stored && block.dead.memory_bytes() > 0);
                return stored.max_by_key(|(_, block)| block.dead.memory_bytes()).map(|(id, _)| (id, None));
            }
            Shortage::Time => return self.block_to_shed().map(|id| (id, None)),
            // Compaction frees entries only by finding objects that have expired.
            Shortage::Index if !self.blocks.any_expiring => None,
            Shortage::Index => self
                .sparsest_block(now)
                .filter(|&id| self.blocks[id].useful_bytes(now) < self.blocks[id].live_bytes),
            Shortage::Slots => self.sparsest_block(now),
        };
        if let Some(id) = to_compact {
            return Some((id, None));
        }
        let id = self.tail_block(shortage)?;
        self.victims.is_full = true;
        for pool in &mut self.pools {
            if let Some(admission) = &mut pool.admission {
                admission.fit(pool.objects, pool.queue.bytes());
            }
        }
        Some((id, Some(if shortage == Shortage::Index { Reason::IndexFull } else { Reason::Capacity })))
    }

    fn sparsest_block(&mut self, now: UnixSeconds) -> Option<BlockId> {
        let is_still = |&(id, generation): &(BlockId, u64)| {
            self.blocks[id].state == State::Stored && self.blocks[id].facts.generation == generation
        };
        self.victims.sparse.retain(is_still);
        if self.victims.sparse.is_empty() && self.victims.worth_a_look {
            let stored = self.blocks.iter().filter(|(_, block)| block.state == State::Stored);
            let mut sparse: Vec<_> = stored
                .map(|(id, block)| (block.useful_bytes(now), id))
                .filter(|&(useful_bytes, _)| is_sparse(useful_bytes.into(), self.geometry.block_bytes as u64))
                .collect();
            // On a small device the next look is cheap, and what is deadest changes quickly.
            let kept = (self.geometry.slots as usize / 128).clamp(1, SPARSE_BLOCKS_KEPT);
            self.victims.worth_a_look = sparse.len() > kept;
            if sparse.len() > kept {
                sparse.select_nth_unstable(kept);
                sparse.truncate(kept);
            }
            sparse.sort_unstable();
            self.victims.sparse =
                sparse.iter().rev().map(|&(_, id)| (id, self.blocks[id].facts.generation)).collect();
        }
        self.victims.sparse.pop().map(|(id, _)| id)
    }

    /// The tail of the pool that is furthest over its share of what is short.
    fn tail_block(&mut self, shortage: Shortage) -> Option<BlockId> {
        let held = |at: usize| match shortage {
            Shortage::Index => self.pools[at].objects as f64,
            _ => self.pools[at].blocks as f64,
        };
        let total: f64 = (0..self.pools.len()).map(held).sum();
        let excess = |at: usize| held(at) - self.pools[at].settings.share * total;
        let fullest = (0..self.pools.len())
            .filter(|&at| self.pools[at].blocks > 0)
            .max_by(|&a, &b| excess(a).total_cmp(&excess(b)))?;
        // If none of its blocks has reached the device, waiting could be waiting for ever.
        let fallbacks = (0..self.pools.len()).filter(|_| !self.io.is_writing_blocks());
        std::iter::once(fullest)
            .chain(fallbacks)
            .find_map(|at| self.pools[at].queue.victim(|id| self.blocks[id].state == State::Stored))
    }
}
