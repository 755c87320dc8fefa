//! The slots that are kept ready, so that every block has one coming and reclaiming can always finish.
//!
//! A block is freed only once the records moved out of it are on flash, which takes a slot before it gives one.
//! So new records open a block only if that leaves a slot spare. Survivors may take that last one, and its block
//! has room for all that is left of their victim, because new records then wait for the pass to end.
//!
//! A failed write or a kill can cost the spare slot. Reclaiming then frees its next block early.

use super::FlashLog;
use super::leaving::Leaving;
use crate::cache::layout::Geometry;

/// Reclaiming runs ahead by what a fast writer fills during a few flushes of a slow disk, or by this many large blocks.
const AHEAD_BYTES: usize = 16 << 20;
const AHEAD_LARGE_BLOCKS: usize = 8;
/// It leaves at most this part of the slots empty.
const AHEAD_DIVISOR: usize = 128;

pub(super) fn slots_ahead(geometry: &Geometry) -> usize {
    let slots_max = (AHEAD_BYTES / geometry.block_bytes).max(AHEAD_LARGE_BLOCKS);
    (geometry.slots as usize / AHEAD_DIVISOR).clamp(1, slots_max)
}

/// Where a new record may go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Room {
    None,
    OpenBlocks,
    NewBlocks,
}

impl FlashLog {
    /// Slots that are free, or that are worth waiting for.
    #[inline]
    pub(super) fn slots_coming(&self) -> usize {
        // With nothing awaited, a busy slot is held by a withdrawn read, which may never come back.
        self.slots.free() + if self.io.is_idle() { 0 } else { self.slots.busy() }
    }

    /// Slots that are free, or will be once these leaving blocks have gone.
    #[inline]
    fn slots_after(&self, counts: impl Fn(&Leaving) -> bool) -> usize {
        self.slots_coming()
            + self.reclaims.iter().filter(|it| self.blocks[it.id].slot().is_some() && counts(it)).count()
    }

    /// The slots that are sure to be left once every block has one.
    #[inline]
    fn spare_slots(&self) -> usize {
        let is_sure =
            |it: &Leaving| it.freed_at.is_some() || it.pass.is_none() && !it.awaits_a_slot(&self.blocks);
        self.slots_after(is_sure).saturating_sub(self.blocks.totals().slotless)
    }

    /// Not if a crash would leave nothing anyway, or if there is no block to reclaim.
    #[inline]
    fn keeps_a_slot(&self) -> bool {
        self.durability.journal().is_recording() && self.blocks.totals().on_flash > 0 && !self.is_stopping()
    }

    #[inline]
    pub(super) fn room_for_new(&self) -> Room {
        match self.keeps_a_slot().then(|| self.spare_slots()) {
            Some(0) if self.reclaims.any_in_pass() => Room::None,
            Some(0 | 1) => Room::OpenBlocks,
            _ => Room::NewBlocks,
        }
    }

    pub(super) fn may_open_for_survivors(&self) -> bool {
        !self.keeps_a_slot() || self.spare_slots() > 0
    }

    /// For the blocks that have none, the spare one, and a few that let reclaiming run ahead of the writes.
    #[inline]
    pub(super) fn slots_wanted(&self) -> usize {
        let (slotless, slots) = (self.blocks.totals().slotless, self.geometry.slots as usize);
        match self.durability.journal().is_recording() {
            // The next run may keep a journal even if this one does not.
            _ if self.is_stopping() => slotless + usize::from(self.saves_data()),
            true => slotless + 1 + self.slots_ahead,
            // Open blocks are never synced, so they need none yet.
            false => self.blocks.unwritten().len() + (slots / 512).clamp(1, 4),
        }
    }

    /// Whether half of the slots ahead are in blocks that have not been hurried.
    pub(super) fn is_low_on_slots(&self) -> bool {
        self.slots_after(|it| it.is_hurried) <= self.blocks.totals().slotless + 1 + self.slots_ahead / 2
    }

    #[cfg(test)]
    pub fn set_slots_ahead(&mut self, slots: usize) {
        self.slots_ahead = slots;
    }

    #[inline]
    pub fn is_short_of_slots(&self) -> bool {
        (self.is_written_to || self.blocks.filled_bytes() > 0)
            && self.slots_after(|_| true) < self.slots_wanted()
    }
}
