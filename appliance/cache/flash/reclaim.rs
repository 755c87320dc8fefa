//! Empties a block, in an order that no crash can upset:
//!
//! 1. It is read, and the caller relocates or condemns each live record.
//! 2. The blocks that took records from it are synced, so a crash loses none of those. Until step 3 the journal
//!    names both copies, and a change of the key ends both.
//! 3. The journal frees it.
//! 4. Only then does the caller evict the condemned. Were an object to leave the index sooner, a write to its key
//!    would look new and be acknowledged, and a crash could undo it.
//!
//! Step 3 comes at once if there is nothing to lose, or if the slot that `reserve` keeps for step 2 has been lost.
//!
//! While slots are at hand, blocks gather before steps 2 and 3, so that one sync and one commit serve many. They are
//! hurried on when slots or memory run low, and at every tick.

use std::sync::Arc;

use super::block::State;
use super::blocks::FlashCopy;
use super::io::IoKind;
use super::leaving::{Condemned, Leaving, Pass, Read, Reading};
use super::victim::{Choice, Mode, Pressure, Shortage};
use super::{FlashLog, Purpose};
use crate::cache::entry::{Address, Entry, Tag};
use crate::cache::journal::JournalRecord;
use crate::cache::layout::{BlockSummary, FlashSlot, Record};
use crate::cache::request::Now;
use crate::cache::stats::EvictionReason;
use crate::device::{Buffer, Operation};
use crate::queue::BlockId;

const PREFETCH_AHEAD: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReclaimStart {
    Nothing,
    Started(Mode),
    /// The search for a block has taken a step.
    Searching,
    /// The open blocks were sealed, so that one of them can go once it is written.
    Sealed,
}

/// Whether the caller wants to see the records that it evicts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Evicted {
    Read,
    Unread,
}

/// In the first two, the record may no longer be live, and `upcoming` is a tag that will soon follow.
#[derive(Clone, Copy, Debug)]
pub enum Reclaimed {
    /// Nothing can be done before the device answers.
    Pending,
    /// The caller relocates or condemns it, and calls `advance_pass`.
    Record { tag: Tag, address: Address, mode: Mode, upcoming: Option<Tag> },
    /// The caller evicts it.
    Condemned { tag: Tag, address: Address, reason: EvictionReason, upcoming: Option<Tag> },
    /// A block has gone.
    Done,
}

/// Why a record was not relocated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setback {
    /// A buffer is on its way.
    Wait,
    Evict(EvictionReason),
}

impl FlashLog {
    #[inline]
    pub fn is_reclaiming(&self) -> bool {
        !self.reclaims.is_empty()
    }

    /// Starts on a block for the first of these shortages that one can be found for.
    pub fn start_reclaim(&mut self, shortages: &[Shortage<'_>], evicted: Evicted, now: Now) -> ReclaimStart {
        if self.failure.is_some() || !self.blocks.has_spare_buffer() || !self.reclaims.may_start_another() {
            return ReclaimStart::Nothing;
        }
        if self.checkpoint.is_some() || self.blocks.holds_dropped_blocks() {
            return ReclaimStart::Nothing;
        }
        let pressure = Pressure {
            block_writes: self.io.block_writes(),
            is_short_of_writes: self.is_short_of_writes(),
            is_in_debt: self.is_in_debt(),
        };
        let mut choose = |&shortage| self.victims.choose(shortage, &mut self.blocks, pressure);
        if let Some(choice) = shortages.iter().find_map(&mut choose) {
            let Choice::Block(id, mode) = choice else { return ReclaimStart::Searching };
            self.reclaim_block(id, mode, evicted, now);
            // For any other shortage blocks go one at a time.
            if !shortages.contains(&Shortage::Slots) {
                self.hurry_reclaims();
            }
            return ReclaimStart::Started(mode);
        }
        // What is short may all be taken by open blocks, which can only go once they are written.
        let is_in_open_blocks = |shortage: &Shortage<'_>| match shortage {
            Shortage::Index(_) | Shortage::Annotations => self.blocks.unwritten().is_empty(),
            Shortage::Slots => self.slots_coming() == 0 && !self.is_stopping(),
            Shortage::Lapsed => false,
        };
        if shortages.iter().any(is_in_open_blocks)
            && pressure.block_writes == 0
            && self.reclaims.is_empty()
            && self.blocks.open_blocks().next().is_some()
        {
            self.blocks.seal_all();
            return ReclaimStart::Sealed;
        }
        ReclaimStart::Nothing
    }

    fn reclaim_block(&mut self, id: BlockId, mode: Mode, evicted: Evicted, now: Now) {
        self.blocks.start_leaving(id);
        let block = &self.blocks[id];
        let (slot, live_bytes) = (block.slot().expect("a stored block has a slot"), block.live_bytes());
        let has_useful = block.useful_bytes() > 0;
        let needs_values = mode == Mode::Compact
            || evicted == Evicted::Read
            || self.blocks.queue(block.pool()).may_have_survivors(id, live_bytes.into());
        let reading = if has_useful && needs_values { Reading::Whole } else { Reading::Summary };
        let buffer = if live_bytes == 0 { None } else { self.blocks.take_buffer() };
        let read = buffer.map_or(Read::Nothing, |buffer| self.read_victim(id, slot, reading, buffer, now));
        let loss = if let Mode::Evict(reason) = mode { reason } else { EvictionReason::Expired };
        self.reclaims.push(Leaving::new(id, loss, Pass { mode, reading, read, position: 0 }));
        if !has_useful || !self.durability.journal().is_recording() {
            self.free(id);
        }
    }

    /// Has the journal drop a leaving block.
    fn free(&mut self, id: BlockId) {
        let slot = self.blocks[id].slot().expect("a leaving block has a slot");
        self.blocks.update(id, |block| block.enter(State::Freeing));
        let journal = self.durability.journal_mut();
        journal.commit_soon(&JournalRecord::Free(slot));
        for leaving in self.reclaims.iter_mut().filter(|leaving| leaving.id == id) {
            leaving.freed_at = Some(journal.appended());
            if leaving.is_hurried {
                journal.request_commit();
            }
        }
    }

    /// Hurries the blocks that have gathered, if it is time. Call it after each try at reclaiming, and say whether
    /// that did anything.
    ///
    /// A batch that is still growing is left to grow even if writers wait. Small ones would keep the device flushing,
    /// and the reads of victims would never catch up.
    pub fn review_reclaims(&mut self, has_moved: bool) {
        let is_growing = (has_moved || self.reclaims.any_being_read())
            && self.reclaims.iter().filter(|leaving| !leaving.is_hurried).count() < self.slots_ahead / 2;
        if self.is_stopping() || self.reclaims.lists_are_full() || !is_growing && self.is_low_on_slots() {
            self.hurry_reclaims();
        }
    }

    /// Lets none of the blocks that are being reclaimed wait for later ones.
    pub fn hurry_reclaims(&mut self) {
        let mut unsynced = Vec::new();
        for leaving in self.reclaims.iter_mut().filter(|leaving| !leaving.is_hurried) {
            leaving.is_hurried = true;
            match leaving.freed_at {
                Some(at) if self.durability.journal().is_durable(at) => {}
                Some(_) => self.durability.request_commit(),
                None if leaving.pass.is_some() => {}
                None => unsynced.extend(leaving.unsynced_destinations(&self.blocks)),
            }
        }
        unsynced.into_iter().for_each(|id| self.request_sync(id));
    }

    fn read_victim(
        &mut self,
        id: BlockId,
        slot: FlashSlot,
        reading: Reading,
        buffer: Buffer,
        now: Now,
    ) -> Read {
        let info = self.blocks[id].info();
        let (start, len) = match reading {
            Reading::Whole => (0, self.geometry.block_bytes),
            Reading::Summary => self.geometry.summary_sectors(info.records),
        };
        self.slots.start_use(slot);
        let purpose = Purpose::Victim { generation: info.generation, slot };
        let range = (self.geometry.slot_offset(slot) + start as u64, len);
        self.io.submit(purpose, IoKind::BlockRead, range, Operation::Read(buffer), now);
        Read::InFlight
    }

    /// `filled` is the length read, unless the read failed.
    pub(super) fn victim_was_read(
        &mut self,
        generation: u64,
        slot: FlashSlot,
        buffer: Buffer,
        filled: Option<usize>,
        now: Now,
    ) {
        // A flush may have dropped the block meanwhile.
        let leaving = self.reclaims.in_pass().filter(|it| self.blocks.find(it.id, generation).is_some());
        let Some((id, mut loss, mut pass)) = leaving.and_then(|it| Some((it.id, it.loss, it.pass.take()?)))
        else {
            return self.blocks.give_buffer(buffer);
        };
        let expected = self.blocks[id].info().summary_check();
        let summary = |len| BlockSummary::parse_checked(&buffer[..len], expected, self.geometry.block_bytes);
        pass.read = match filled {
            Some(len) if summary(len).is_some() => {
                let buffer = Arc::new(buffer);
                if pass.reading == Reading::Whole {
                    self.blocks.replace_copy(id, Some(Arc::clone(&buffer)));
                }
                Read::Done { buffer, len }
            }
            // The bad sector is most likely among the values, and the summary saves a search of the index.
            None if pass.reading == Reading::Whole => {
                (pass.reading, loss) = (Reading::Summary, EvictionReason::DeviceError);
                self.read_victim(id, slot, Reading::Summary, buffer, now)
            }
            _ => {
                loss = filled.map_or(EvictionReason::DeviceError, |_| EvictionReason::Corrupt);
                self.blocks.give_buffer(buffer);
                Read::Nothing
            }
        };
        if let Some(leaving) = self.reclaims.iter_mut().last() {
            (leaving.loss, leaving.pass) = (loss, Some(pass));
        }
    }

    /// Frees the blocks whose records are safe, and notes those that the journal has dropped. Call it before a
    /// run of `next_reclaimed`.
    pub fn advance_reclaims(&mut self) {
        let (blocks, journal) = (&self.blocks, self.durability.journal());
        let waiting =
            || self.reclaims.iter().filter(|leaving| leaving.pass.is_none() && leaving.freed_at.is_none());
        let is_stuck = self.slots_coming() == 0
            && self.reclaims.iter().all(|leaving| leaving.freed_at.is_none())
            && waiting().all(|leaving| leaving.awaits_a_slot(blocks));
        let safe = waiting().filter(|leaving| leaving.unsynced_destinations(blocks).next().is_none());
        let due: Vec<BlockId> =
            safe.chain(waiting().take(is_stuck.into())).map(|leaving| leaving.id).collect();
        for leaving in
            self.reclaims.iter_mut().filter(|it| it.freed_at.is_some_and(|at| journal.is_durable(at)))
        {
            if self.blocks[leaving.id].state() == State::Freeing {
                self.blocks.update(leaving.id, |block| block.enter(State::Freed));
                leaving.forget_moves();
            }
            // The slot can take another block at once, which is what frees a buffer for the survivors.
            self.blocks
                .update(leaving.id, |block| block.take_spare_slot())
                .into_iter()
                .for_each(|it| self.slots.release(it));
        }
        due.into_iter().for_each(|id| self.free(id));
    }

    /// What the blocks that are being reclaimed need next.
    pub fn next_reclaimed(&mut self) -> Reclaimed {
        if let Some(next) = self.next_of_freed() {
            return next;
        }
        let Some(leaving) = self.reclaims.in_pass() else { return Reclaimed::Pending };
        let (id, records) = (leaving.id, self.blocks[leaving.id].info().records);
        match &leaving.pass {
            Some(Pass { read: Read::InFlight, .. }) => return Reclaimed::Pending,
            &Some(Pass { read: Read::Done { ref buffer, len }, position, mode, .. }) => {
                if let Some(summary) = BlockSummary::first(&buffer[..len], records)
                    && let Some(listed) = summary.get(position)
                {
                    let upcoming = summary.get(position + PREFETCH_AHEAD).map(|ahead| ahead.tag);
                    let address = self.geometry.address(id, listed.offset);
                    return Reclaimed::Record { tag: listed.tag, address, mode, upcoming };
                }
            }
            _ => {}
        }
        if let Some(Pass { read: Read::Done { buffer, .. }, .. }) = leaving.pass.take() {
            self.blocks.release(buffer);
        }
        if self.blocks[id].slot().is_some() {
            self.blocks.replace_copy(id, None);
        }
        if leaving.is_hurried && leaving.freed_at.is_none() {
            let unsynced: Vec<BlockId> = leaving.unsynced_destinations(&self.blocks).collect();
            unsynced.into_iter().for_each(|id| self.request_sync(id));
        }
        self.advance_reclaims();
        self.next_of_freed().unwrap_or(Reclaimed::Pending)
    }

    /// A freed block that still has live records, which no summary lists. The caller finds and evicts them, for this
    /// reason, while other blocks go on being reclaimed.
    pub fn unlisted(&self) -> Option<(BlockId, EvictionReason)> {
        let leaving = self.reclaims.iter().find(|leaving| leaving.has_unlisted(&self.blocks))?;
        Some((leaving.id, leaving.loss))
    }

    fn next_of_freed(&mut self) -> Option<Reclaimed> {
        let is_next = |it: &&mut Leaving| it.is_freed(&self.blocks) && !it.has_unlisted(&self.blocks);
        let leaving = self.reclaims.iter_mut().find(is_next)?;
        let id = leaving.id;
        if let Some(Condemned { tag, offset, reason }) = leaving.condemned.pop_front() {
            let upcoming = leaving.condemned.get(PREFETCH_AHEAD).map(|ahead| ahead.tag);
            return Some(Reclaimed::Condemned {
                tag,
                address: self.geometry.address(id, offset),
                reason,
                upcoming,
            });
        }
        self.reclaims.remove(id);
        self.blocks.remove(id).into_iter().for_each(|slot| self.slots.release(slot));
        Some(Reclaimed::Done)
    }

    pub fn advance_pass(&mut self) {
        if let Some(pass) = self.reclaims.in_pass().and_then(|leaving| leaving.pass.as_mut()) {
            pass.position += 1;
        }
    }

    /// Returns true if the caller may evict the record now. Otherwise it comes back from `next_reclaimed`.
    pub fn condemn(&mut self, copy: FlashCopy, reason: EvictionReason) -> bool {
        let (id, offset) = self.geometry.locate(copy.address);
        let leaving = self.reclaims.in_pass().filter(|_| self.blocks[id].state() != State::Freed);
        leaving
            .map(|leaving| leaving.condemned.push_back(Condemned { tag: copy.tag, offset, reason }))
            .is_none()
    }

    /// Whether a record of the block that is being reclaimed is known to have expired.
    pub fn has_expired(&self, copy: FlashCopy, now: Now) -> bool {
        let (id, offset) = self.geometry.locate(copy.address);
        copy.entry.has(Entry::EXPIRES)
            && (self.blocks[id].has_lapsed(offset, now.unix)
                || self.unchecked_record(copy.address).is_some_and(|record| record.is_expired(now.unix)))
    }

    /// A record of the block that is being reclaimed, if its values were read. It may be damaged.
    pub fn unchecked_record(&self, address: Address) -> Option<Record<'_>> {
        let (id, offset) = self.geometry.locate(address);
        Some(
            Record::parse(self.blocks[id].buffer()?.get(offset as usize..)?)?
                .touched(self.blocks[id].touched(offset)),
        )
    }

    /// Moves a live record of the block that is being reclaimed into an open block, where it keeps its rank and
    /// has no virtual block. `in_memory` is the same record, if the caller has it.
    pub fn relocate(&mut self, copy: FlashCopy, in_memory: Option<Record<'_>>) -> Result<Address, Setback> {
        let (id, offset) = self.geometry.locate(copy.address);
        let block = &self.blocks[id];
        let (generation, touched, buffer) =
            (block.info().generation, block.touched(offset), block.buffer().cloned());
        let loss = self.reclaims.in_pass().map_or(EvictionReason::Corrupt, |leaving| leaving.loss);
        let record = match (in_memory, &buffer) {
            (Some(record), _) => record,
            (None, None) => return Err(Setback::Evict(loss)),
            (None, Some(buffer)) => (self.geometry)
                .checked_record(&buffer[offset as usize..], generation, copy.tag, self.contents)
                .ok_or(Setback::Evict(EvictionReason::Corrupt))?
                .touched(touched),
        };
        let to = self.destination(copy, record.span())?;
        self.work.rewritten_bytes += record.span() as u64;
        let address = self.blocks.relocate(copy, &record.to_new(self.contents), to);
        if let Some(leaving) = self.reclaims.in_pass().filter(|_| self.blocks[id].state() != State::Freed) {
            leaving.note_move(copy.tag, offset, to, &self.blocks);
        }
        Ok(address)
    }

    /// The open block for a record that is relocated. It gives up its rank rather than go where no slot is sure.
    fn destination(&mut self, copy: FlashCopy, span: usize) -> Result<BlockId, Setback> {
        let from = self.geometry.locate(copy.address).0;
        let may_open = self.may_open_for_survivors();
        if let Some(to) = self.blocks.block_at_rank_of(copy, span, may_open) {
            return Ok(to);
        }
        if may_open {
            return self.block_without_a_buffer(from, span);
        }
        if self.reclaims.iter().any(|other| other.id != from && other.awaits_a_slot(&self.blocks)) {
            return Err(Setback::Wait);
        }
        (self.blocks.any_open_block_with_room(self.blocks[from].pool(), span))
            .or_else(|| self.blocks.block_at_rank_of(copy, span, true))
            .map_or_else(|| self.block_without_a_buffer(from, span), Ok)
    }

    /// When no buffer is free or coming, any open block with room is better than losing the object.
    fn block_without_a_buffer(&mut self, from: BlockId, span: usize) -> Result<BlockId, Setback> {
        let (sealed, block) = (self.blocks.unwritten(), &self.blocks[from]);
        let slot_is_coming = self.slots_coming() > 0
            || self.reclaims.iter().count() > 1
            || sealed.iter().any(|&id| self.blocks[id].slot().is_some());
        if self.io.block_writes() > 0 || !sealed.is_empty() && slot_is_coming {
            return Err(Setback::Wait);
        }
        let roomy = self.blocks.any_open_block_with_room(block.pool(), span);
        if roomy.is_none() && !sealed.is_empty() && block.buffer().is_some() && block.slot().is_some() {
            if block.state() == State::Leaving {
                self.free(from);
            }
            return Err(Setback::Wait);
        }
        roomy.ok_or(Setback::Evict(EvictionReason::NoBuffer))
    }
}
