//! Frees slots, one block at a time: a block that is mostly dead if there is one, or else a queue's tail.
//!
//! The block's objects stay in the index until the journal has durably dropped the block. Were they removed
//! sooner, a write to one of their keys would look new and be acknowledged, and a crash could undo it.

use std::rc::Rc;

use super::Shard;
use super::drain::Drain;
use super::io::Io;
use super::remove::Reason;
use crate::cache::Now;
use crate::cache::blocks::{Block, State};
use crate::cache::command::UnixSeconds;
use crate::cache::journal::{Change, Sequence};
use crate::cache::layout::List;
use crate::device::{Buffer, Operation};
use crate::queue::BlockId;

/// A block this live or less is compacted rather than any live object evicted.
const SPARSE_PERCENT: usize = 60;
const SPARSE_BLOCKS_KEPT: usize = 16;

#[derive(Default)]
pub struct Reclaimer {
    current: Option<Reclaim>,
    /// The deadest blocks at the last look, deadest last, with their generations.
    sparse: Vec<(BlockId, u64)>,
    /// A look might find sparse blocks.
    pub worth_a_look: bool,
    /// The last room made was by eviction.
    evicting: bool,
}

struct Reclaim {
    id: BlockId,
    /// Why objects that have not earned a rewrite go. `None` keeps them all.
    evicts: Option<Reason>,
    freed_at: Sequence,
    /// The values were asked for, not only the list.
    whole: bool,
    read: Read,
    position: usize,
}

enum Read {
    InFlight,
    Done { buffer: Rc<Buffer>, len: usize },
    Failed(Reason),
}

fn is_sparse(useful_bytes: u32, block_bytes: usize) -> bool {
    useful_bytes as usize * 100 <= block_bytes * SPARSE_PERCENT
}

impl Reclaimer {
    #[inline]
    pub fn note_dead(&mut self, block: &Block, block_bytes: usize) {
        self.worth_a_look |= is_sparse(block.live_bytes, block_bytes);
    }

    pub fn is_idle(&self) -> bool {
        self.current.is_none()
    }
}

impl Shard {
    /// Whether a new object of this pool would push another out. Until then every object is admitted.
    pub(super) fn is_crowded(&self, pool: usize) -> bool {
        if !self.reclaimer.evicting || self.pools.len() == 1 {
            return self.reclaimer.evicting;
        }
        let held: usize = self.pools.iter().map(|pool| pool.blocks).sum();
        (self.pools[pool].blocks + 2) as f64 >= self.pools[pool].settings.share * held as f64
    }

    /// Drops whatever reclaiming is under way, along with every block.
    pub(super) fn abandon_reclaim(&mut self) {
        if let Some(Reclaim { read: Read::Done { buffer, .. }, .. }) =
            std::mem::take(&mut self.reclaimer).current
        {
            self.blocks.release(buffer);
        }
    }

    /// Whether more slots are needed: for the sealed blocks, for a reserve, and at a stop for the open ones.
    pub(super) fn is_short_of_slots(&self) -> bool {
        let reserve = match self.stopping {
            Some(_) => self.open_blocks().count(),
            None => (self.geometry.slots as usize / 512).clamp(1, 4),
        };
        self.slots.coming() < self.sealed.len() + reserve
    }

    pub(super) fn reclaim(&mut self, now: Now) -> bool {
        match self.reclaimer.current.take() {
            Some(reclaim) => self.go_on_reclaiming(reclaim, now),
            None if self.failure.is_some() || self.blocks.spare_buffers() == 0 => false,
            None if self.is_short_of_index() => self.start_reclaim(Reason::IndexFull, now),
            None if self.is_short_of_slots() => self.start_reclaim(Reason::Capacity, now),
            None => false,
        }
    }

    fn sparsest_block(&mut self, now: UnixSeconds) -> Option<BlockId> {
        let is_still = |&(id, generation): &(BlockId, u64)| {
            self.blocks[id].state == State::Stored && self.blocks[id].facts.generation == generation
        };
        self.reclaimer.sparse.retain(is_still);
        if self.reclaimer.sparse.is_empty() && self.reclaimer.worth_a_look {
            let mut sparse: Vec<_> = (self.blocks.iter())
                .filter(|(_, block)| {
                    block.state == State::Stored
                        && is_sparse(block.useful_bytes(now), self.geometry.block_bytes)
                })
                .map(|(id, block)| (block.useful_bytes(now), id, block.facts.generation))
                .collect();
            sparse.sort_unstable();
            // On a small device the next look is cheap, and what is deadest changes quickly.
            let kept = (self.geometry.slots as usize / 128).clamp(1, SPARSE_BLOCKS_KEPT);
            self.reclaimer.worth_a_look = sparse.len() > kept;
            self.reclaimer.sparse =
                sparse.iter().take(kept).rev().map(|&(_, id, generation)| (id, generation)).collect();
        }
        self.reclaimer.sparse.pop().map(|(id, _)| id)
    }

    /// The tail of the pool that is furthest over its share of what is short.
    fn tail_block(&mut self, reason: Reason) -> Option<BlockId> {
        let held = |at: usize| {
            if reason == Reason::IndexFull {
                self.pools[at].objects as f64
            } else {
                self.pools[at].blocks as f64
            }
        };
        let total: f64 = (0..self.pools.len()).map(held).sum();
        let excess = |at: usize| held(at) - self.pools[at].settings.share * total;
        let fullest = (0..self.pools.len())
            .filter(|&at| self.pools[at].blocks > 0)
            .max_by(|&a, &b| excess(a).total_cmp(&excess(b)))?;
        // If none of its blocks has reached the device, waiting could be waiting for ever.
        let fallbacks = (0..self.pools.len()).filter(|_| !self.io.is_writing_blocks());
        for at in std::iter::once(fullest).chain(fallbacks) {
            let pool = &mut self.pools[at];
            if let Some(id) = pool.queue.victim(|id| self.blocks[id].state == State::Stored) {
                return Some(id);
            }
        }
        None
    }

    fn start_reclaim(&mut self, reason: Reason, now: Now) -> bool {
        let sparse = if reason == Reason::Capacity { self.sparsest_block(now.unix) } else { None };
        let Some(id) = sparse.or_else(|| self.tail_block(reason)) else {
            let is_stuck =
                reason == Reason::IndexFull && self.sealed.is_empty() && !self.io.is_writing_blocks();
            let sealing = is_stuck && self.open_blocks().next().is_some();
            if sealing {
                self.seal_all();
            }
            return sealing;
        };
        let evicts = sparse.is_none().then_some(reason);
        let live_bytes: u64 = self.pools.iter().map(|pool| pool.queue.bytes()).sum();
        self.reclaimer.evicting =
            evicts.is_some() || self.reclaimer.evicting && live_bytes > self.geometry.flash_bytes() / 4 * 3;
        if evicts.is_some() {
            for pool in &mut self.pools {
                if let Some(admission) = &mut pool.admission {
                    admission.fit(pool.objects, pool.queue.bytes());
                }
            }
        }
        let block = &mut self.blocks[id];
        block.state = State::Leaving;
        let (pool, slot, records) =
            (&mut self.pools[usize::from(block.pool)], block.slot, block.facts.records);
        pool.queue.detach(id);
        pool.blocks -= 1;
        let whole = block.useful_bytes(now.unix) > 0
            && (evicts.is_none()
                || self.settings.report_evictions
                || pool.queue.may_have_survivors(id, block.live_bytes.into()));
        let is_empty = block.live_bytes == 0;
        let freed_at = slot.map(|slot| self.journal.append(&Change::Free(slot))).unwrap_or_default();
        self.journal.hurry();
        let buffer = if is_empty { None } else { self.blocks.take_buffer(0) };
        let read = match slot.zip(buffer) {
            Some((slot, buffer)) => {
                let (start, len) =
                    if whole { (0, self.geometry.block_bytes) } else { self.geometry.list_sectors(records) };
                let io = Io::Reclaim { generation: self.blocks[id].facts.generation, slot };
                self.slots.start_read(slot);
                self.submit(
                    io,
                    self.geometry.slot_offset(slot) + start as u64,
                    len,
                    Operation::Read(buffer),
                    now,
                );
                Read::InFlight
            }
            None => Read::Failed(reason),
        };
        self.reclaimer.current = Some(Reclaim { id, evicts, freed_at, whole, read, position: 0 });
        true
    }

    /// `filled` is the length read, unless the read failed.
    pub(super) fn victim_was_read(&mut self, generation: u64, buffer: Buffer, filled: Option<usize>) {
        let is_intact = |len: &usize| {
            List::parse_checked(&buffer[..*len], generation, self.geometry.block_bytes).is_some()
        };
        let current =
            self.reclaimer.current.as_mut().filter(|it| self.blocks[it.id].facts.generation == generation);
        match (current, filled.filter(is_intact)) {
            (Some(reclaim), Some(len)) => return reclaim.read = Read::Done { buffer: Rc::new(buffer), len },
            (Some(reclaim), None) => {
                reclaim.read =
                    Read::Failed(if filled.is_some() { Reason::Corrupt } else { Reason::DeviceError })
            }
            (None, _) => {}
        }
        self.blocks.give_buffer(buffer);
    }

    fn go_on_reclaiming(&mut self, mut reclaim: Reclaim, now: Now) -> bool {
        let id = reclaim.id;
        let is_ready = !matches!(reclaim.read, Read::InFlight) && self.journal.is_durable(reclaim.freed_at);
        if is_ready && self.blocks[id].state == State::Leaving {
            let block = &mut self.blocks[id];
            block.state = State::Draining;
            if let (Read::Done { buffer, .. }, true) = (&reclaim.read, reclaim.whole) {
                // Its slot can take another block at once, which is what frees a buffer for the survivors.
                block.buffer = Some(Rc::clone(buffer));
                block.slot.take().into_iter().for_each(|slot| self.slots.release(slot));
            }
        }
        let before = reclaim.position;
        let is_done = is_ready
            && match &reclaim.read {
                Read::Done { buffer, len } => List::parse(&buffer[..*len]).is_none_or(|list| {
                    let drain = Drain {
                        block: id,
                        evicts: reclaim.evicts,
                        values: reclaim.whole.then_some(&buffer[..]),
                    };
                    self.drain(&drain, list, &mut reclaim.position, now)
                }),
                _ => true,
            };
        if !is_done {
            let moved = reclaim.position > before;
            self.reclaimer.current = Some(reclaim);
            return moved;
        }
        if self.blocks[id].live_bytes > 0 {
            self.purge(id, if let Read::Failed(reason) = reclaim.read { reason } else { Reason::Corrupt });
        }
        let block = self.blocks.remove(id);
        self.governor.dead_bytes -= block.dead.memory_bytes();
        block.slot.into_iter().for_each(|slot| self.slots.release(slot));
        if let Read::Done { buffer, .. } = reclaim.read {
            self.blocks.release(buffer);
        }
        self.govern();
        true
    }
}
