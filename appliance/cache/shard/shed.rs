//! Gives up flash copies while they only slow the shard down.
//!
//! Each first overwrite of an object with a flash copy waits for the journal. When everything fits in the memory
//! tier, the journal is slow and such overwrites keep coming, that wait is all that limits the shard, and the
//! copies it protects are about to be overwritten too. So the shard frees the blocks that are being overwritten,
//! at one record each, and keeps their objects in the tier. The sweep writes them again once things are calm.

use super::Shard;
use super::drain::Drain;
use crate::cache::Now;
use crate::cache::blocks::State;
use crate::cache::entry::Entry;
use crate::cache::layout::Listing;
use crate::cache::tier::{Cell, Ring};
use crate::queue::{BlockId, Mark};

/// A drive with a protected write cache commits well within this.
const SLOW_COMMIT_NANOS: u64 = 100_000;
/// A tick with this many overwrites is busy, which is a thousand a second.
const BUSY_OVERWRITES: u32 = 100;
const BUSY_TICKS_TO_START: u32 = 5;
const CALM_NANOS_TO_END: u64 = 30_000_000_000;

#[derive(Default)]
pub struct Shedder {
    /// In this tick, and how many of them killed a flash copy.
    overwrites: u32,
    kills: u32,
    /// A moving mean.
    commit_nanos: u64,
    slow_ticks: u32,
    until_nanos: Option<u64>,
}

impl Shedder {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.until_nanos.is_some()
    }

    #[inline]
    pub fn note_overwrite(&mut self, had_copy: bool) {
        self.overwrites = self.overwrites.saturating_add(1);
        self.kills = self.kills.saturating_add(had_copy.into());
    }

    pub fn note_commit(&mut self, nanos: u64) {
        self.commit_nanos = self.commit_nanos / 8 * 7 + nanos / 8;
    }
}

impl Shard {
    /// It lasts until the overwrites have been calm for a while, or the objects no longer fit.
    pub fn start_shedding(&mut self, now: Now) {
        self.shedder.until_nanos = Some(now.nanos + CALM_NANOS_TO_END);
    }

    /// Call it once a tick.
    pub(super) fn review_shedding(&mut self, now: Now) {
        // A record takes a little more in the tier than in a block.
        let bytes = self.tier.memory_only_bytes() as u64
            + self.pools.iter().map(|pool| pool.queue.bytes()).sum::<u64>() / 10 * 11;
        let may_shed = self.journal.is_recording()
            && self.stopping.is_none()
            && self.tier.has_spare_segments()
            && bytes < self.tier.bytes_max() as u64;
        let shedder = &mut self.shedder;
        let is_slow = shedder.kills >= BUSY_OVERWRITES && shedder.commit_nanos >= SLOW_COMMIT_NANOS;
        shedder.slow_ticks = if is_slow { shedder.slow_ticks.saturating_add(1) } else { 0 };
        if shedder.slow_ticks >= BUSY_TICKS_TO_START
            || shedder.is_on() && shedder.overwrites >= BUSY_OVERWRITES
        {
            self.start_shedding(now);
        }
        let shedder = &mut self.shedder;
        shedder.until_nanos = shedder.until_nanos.filter(|&until| may_shed && now.nanos < until);
        (shedder.overwrites, shedder.kills) = (0, 0);
    }

    /// A block in which something has been overwritten.
    pub(super) fn block_to_shed(&mut self) -> Option<BlockId> {
        let mut stored = self.blocks.iter().filter(|(_, block)| block.state == State::Stored);
        let id = stored.find(|(_, block)| block.dead.memory_bytes() > 0).map(|(id, _)| id);
        self.victims.may_have_dead = id.is_some();
        id
    }

    /// Leaves a record of a draining block in the tier alone, unless the tier has no room for it.
    pub(super) fn shed_copy(
        &mut self,
        drain: &Drain<'_>,
        listed: Listing,
        entry: Entry,
        now: Now,
    ) -> Option<()> {
        let block = &self.blocks[drain.block];
        let address = if entry.has(Entry::IN_MEMORY) {
            entry.address()
        } else {
            let record = self.geometry.checked_record(
                drain.bytes_of(listed).ok()?,
                block.facts.generation,
                listed.tag,
                self.hollow,
            )?;
            let cell = Cell::new(listed.tag, block.pool.into(), record.span())
                .with(Cell::LATER_PIECE, listed.later_piece);
            let address = self.tier.allocate(Ring::Hot, cell)?;
            record.to_draft(self.hollow).write(self.tier.record_mut(address), now.unix);
            address
        };
        self.kill_copy(listed.tag, entry, self.geometry.address(drain.block, listed.offset), false, false);
        self.tier.set_cell(address, self.tier.cell(address).with_copy(None));
        let (slot, _) = self.index.find(listed.tag)?;
        self.index.set(slot, entry.in_memory(address).with_mark(Mark::NONE));
        self.work.shed_copies += 1;
        Some(())
    }
}
