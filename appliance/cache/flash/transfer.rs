//! The log's reads and writes: starting them, and taking their completions.

use std::sync::Arc;

use super::block::State;
use super::checkpoint::{Checkpoint, Expiries};
use super::failure::Failure;
use super::io::{Finished, IoKind};
use super::pace::Delay;
use super::read_buffers::ReadBuffers;
use super::sync::Round;
use super::{FlashLog, Phase, Purpose, checkpoint};
use crate::cache::command::UnixSeconds;
use crate::cache::entry::{Address, Entry, Tag};
use crate::cache::journal::{JournalRecord, JournalWrite, blank_page};
use crate::cache::layout::{Contents, FlashSlot, Geometry, PAGE_BYTES, Record};
use crate::cache::request::Now;
use crate::cache::stats::EvictionReason;
use crate::cache::value::Part;
use crate::device::{Buffer, Completion, Operation};
use crate::policy::Budget;
use crate::queue::BlockId;

/// The caller's name for whoever waits for a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReaderId(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadStart {
    Started,
    /// The record needs no read.
    InMemory,
    /// Try again when another read has finished.
    NoBuffer,
    /// No buffer can be had.
    Failed,
    /// The device does not answer reads.
    Stalled,
}

/// What a read of one record needs when it comes back, by when its block may have gone.
#[derive(Clone, Copy)]
pub struct RecordRead {
    reader: ReaderId,
    tag: Tag,
    address: Address,
    generation: u64,
    touched: Option<UnixSeconds>,
    /// Where the record starts in the buffer.
    skip_bytes: u32,
}

/// A read of one record. Its buffer goes back with [`FlashLog::recycle`].
pub struct FinishedRead {
    read: RecordRead,
    buffer: Arc<Buffer>,
    /// Absent if the read failed.
    len: Option<usize>,
}

impl FinishedRead {
    pub fn reader(&self) -> ReaderId {
        self.read.reader
    }

    /// Lets a reply keep these bytes of its record where they are.
    pub fn lend(&self, bytes: &[u8]) -> Part {
        Part::lent(&self.buffer, bytes)
    }

    #[inline]
    pub fn record(&self, geometry: &Geometry, contents: Contents) -> Result<Record<'_>, EvictionReason> {
        let RecordRead { tag, generation, touched, skip_bytes, .. } = self.read;
        let bytes = &self.buffer[skip_bytes as usize..self.len.ok_or(EvictionReason::DeviceError)?];
        let record = geometry.checked_record(bytes, generation, tag, contents);
        Ok(record.ok_or(EvictionReason::Corrupt)?.touched(touched))
    }

    /// For a read of only the start of a record, which has no checksum of its own.
    pub fn head(&self) -> Result<Record<'_>, EvictionReason> {
        let bytes =
            &self.buffer[self.read.skip_bytes as usize..self.len.ok_or(EvictionReason::DeviceError)?];
        Ok(Record::parse_head(bytes).ok_or(EvictionReason::Corrupt)?.touched(self.read.touched))
    }
}

/// What a completion means to the caller.
pub struct Completed {
    pub kind: IoKind,
    pub nanos: u64,
    pub read: Option<FinishedRead>,
    /// A record whose read has failed after its request had stopped waiting. It may no longer be live.
    pub unreadable: Option<(Tag, Address)>,
    /// The device has to be given up with `fail`, for this reason, once any read has been dealt with.
    pub failure: Option<String>,
}

impl FlashLog {
    /// `entry` points into a block.
    pub fn start_read(&mut self, reader: ReaderId, tag: Tag, entry: Entry, now: Now) -> ReadStart {
        debug_assert!(!entry.has(Entry::IN_MEMORY));
        let (id, offset) = self.geometry.locate(entry.address());
        let block = &self.blocks[id];
        let Some(slot) = block.slot().filter(|_| block.buffer().is_none()) else {
            return ReadStart::InMemory;
        };
        if self.pace.reads_are_stalled {
            return ReadStart::Stalled;
        }
        let (start, len) = self.geometry.sectors(offset as usize, entry.size().bytes());
        // A buffer that a late sync holds is not worth waiting for.
        let is_alone =
            self.pace.writes != Delay::None && self.sync.is_some() && self.read_buffers.lent() == 1;
        let take = if is_alone { ReadBuffers::take_at_once } else { ReadBuffers::take };
        let Some(buffer) = take(&mut self.read_buffers, len, now.nanos) else {
            return if self.read_buffers.any_lent() { ReadStart::NoBuffer } else { ReadStart::Failed };
        };
        self.slots.start_use(slot);
        let (generation, touched) = (block.info().generation, block.touched(offset));
        let (address, skip_bytes) = (entry.address(), offset - start as u32);
        let read = RecordRead { reader, tag, address, generation, touched, skip_bytes };
        let range = (self.geometry.slot_offset(slot) + start as u64, len);
        self.io.submit(Purpose::Record(read, slot), IoKind::Read, range, Operation::Read(buffer), now);
        ReadStart::Started
    }

    /// Reads a page of some block, to tell one slow read from a device that has stalled. A page that was never
    /// written would not do, since a file system answers for that by itself.
    pub(super) fn probe(&mut self, now: Now) {
        let slot = self.blocks.iter().find_map(|(_, it)| it.slot().filter(|_| it.state() == State::Stored));
        if let Some((slot, buffer)) = slot.zip(self.allocator.allocate(PAGE_BYTES)) {
            let range = (self.geometry.slot_offset(slot), PAGE_BYTES);
            self.io.submit(Purpose::Probe, IoKind::Probe, range, Operation::Read(buffer), now);
        }
    }

    #[inline]
    pub fn recycle(&mut self, read: FinishedRead) {
        self.read_buffers.give_shared(read.buffer);
    }

    /// Whether replies hold read buffers, which they give back within their worker's round.
    pub fn has_lent_to_replies(&self) -> bool {
        self.read_buffers.any_in_replies()
    }

    /// Starts the writes that are due. The journal goes first, since replies wait for it. Returns whether it has
    /// taken a step of some longer work.
    pub fn submit_writes(&mut self, now: Now) -> bool {
        let is_tidying = self.clear_some() | self.durability.journal_mut().release_some();
        if self.failure.is_some() {
            return is_tidying;
        }
        self.durability.note_clock(now);
        self.durability.review_note(now.nanos);
        self.write_journal(now);
        if self.sync_is_wanted && self.sync.is_none() {
            self.start_sync(now);
        }
        if !self.blocks.unwritten().is_empty() {
            self.write_sealed_blocks(now);
        }
        if self.settings.discards
            && !self.is_stopping()
            && let Some(slot) = self.slots.next_trim(self.blocks.totals().slotless + 1)
        {
            let range = (self.geometry.slot_offset(slot), self.geometry.block_bytes);
            self.io.submit(Purpose::Trim, IoKind::Other, range, Operation::Trim, now);
        }
        is_tidying || self.checkpoint.is_some()
    }

    fn write_journal(&mut self, now: Now) {
        self.durability.journal_mut().pace(now.nanos);
        let is_over_budget = self.budget.as_ref().is_some_and(|budget| !Budget::allows_commit(budget));
        if is_over_budget && self.durability.journal().may_wait() && !self.is_stopping() {
            return self.durability.commit_was_put_off();
        }
        if self.durability.journal().wants_checkpoint() {
            self.begin_checkpoint(Expiries::Kept);
        }
        if self.checkpoint.is_some() {
            self.go_on_checkpointing();
        }
        let Some(write) = self.durability.next_write(now.unix) else { return };
        match self.preflush.admit(write) {
            Some(write) => self.submit_journal_write(write, 0, now),
            None => self.io.submit(Purpose::Flush, IoKind::Flush, (0, 0), Operation::Flush, now),
        }
    }

    /// It has waited `flush_nanos` for a flush.
    fn submit_journal_write(&mut self, write: JournalWrite, flush_nanos: u64, now: Now) {
        let JournalWrite { offset, len, buffer, .. } = write;
        self.overhead_bytes += len as u64;
        self.budget.iter_mut().for_each(|budget| budget.count_commit(len));
        let operation = Operation::Write { buffer, start: 0, durable: true };
        self.io.submit(Purpose::Journal { flush_nanos }, IoKind::Journal, (offset, len), operation, now);
    }

    /// Without a running journal, only the last checkpoint names any data: a crash leaves an empty cache.
    fn begin_checkpoint(&mut self, expiries: Expiries) {
        self.durability.journal_mut().begin_checkpoint();
        let mut state = Vec::new();
        self.slots.retired().iter().for_each(|&slot| JournalRecord::Retire(slot).encode(&mut state));
        if !self.durability.journal().is_recording() && self.phase != Phase::Checkpointing {
            return self.durability.journal_mut().checkpoint(state, self.random.u32(..));
        }
        self.durability.encode_state(&mut state);
        let leaving: Vec<BlockId> = self.reclaims.iter().map(|leaving| leaving.id).collect();
        self.checkpoint = Some(Checkpoint::new(state, &self.blocks, &leaving, expiries));
    }

    fn go_on_checkpointing(&mut self) {
        let Some(checkpoint) = self.checkpoint.take_if(|checkpoint| checkpoint.step(&self.blocks)) else {
            return;
        };
        if checkpoint.has_too_many_expiries(self.checkpoint_bytes_max())
            || self.durability.journal().is_overtaken(checkpoint.len())
        {
            return self.begin_checkpoint(Expiries::Dropped);
        }
        self.durability.journal_mut().checkpoint(checkpoint.into_bytes(), self.random.u32(..));
    }

    /// The block's slot, which it is given if one is free.
    fn slot_for(&mut self, id: BlockId) -> Option<FlashSlot> {
        if self.blocks[id].slot().is_none() {
            let slot = self.slots.take()?;
            self.blocks.update(id, |block| block.set_slot(slot));
        }
        self.blocks[id].slot()
    }

    fn write_sealed_blocks(&mut self, now: Now) {
        let mut at = 0;
        while let Some(&id) = self.blocks.unwritten().get(at) {
            let Some(slot) = self.slot_for(id).filter(|_| !self.blocks[id].is_being_written()) else {
                at += 1;
                continue;
            };
            let start = self.blocks[id].written().bytes as usize / PAGE_BYTES * PAGE_BYTES;
            let purpose = Purpose::Block { id, generation: self.blocks[id].info().generation, slot };
            let range = (self.geometry.slot_offset(slot) + start as u64, self.geometry.block_bytes - start);
            let operation = Operation::Write {
                buffer: self.blocks.start_last_write(at),
                start,
                durable: self.preflush.wants_durable_blocks(),
            };
            self.slots.start_use(slot);
            self.io.submit(purpose, IoKind::Write, range, operation, now);
        }
    }

    fn start_sync(&mut self, now: Now) {
        let mut ids: Vec<BlockId> =
            self.blocks.open_blocks().filter(|&id| self.blocks[id].awaits_sync()).collect();
        self.sync_is_wanted = !ids.is_empty();
        ids.retain(|&id| self.slot_for(id).is_some());
        let staging_bytes = Round::staging_bytes(self.geometry.block_bytes);
        let buffer =
            if ids.is_empty() { None } else { self.read_buffers.take_at_once(staging_bytes, now.nanos) };
        let Some(buffer) = buffer else { return };
        let (round, writes) = Round::stage(buffer, &ids, &self.blocks);
        debug_assert!(!writes.is_empty(), "the staging buffer has room for a page at each end");
        for part in round.parts() {
            self.blocks.update(part.id, |block| block.start_write());
            self.slots.start_use(part.slot);
            // The rest is counted as the block fills.
            self.overhead_bytes += 2 * PAGE_BYTES as u64;
        }
        for write in writes {
            let offset = self.geometry.slot_offset(round.parts()[write.part].slot) + write.range.start as u64;
            let operation = Operation::Write {
                buffer: round.buffer(),
                start: write.start,
                durable: self.preflush.wants_durable_blocks(),
            };
            let purpose = Purpose::Sync { part: write.part };
            self.io.submit(purpose, IoKind::PartialWrite, (offset, write.range.len()), operation, now);
        }
        self.sync = Some(round);
    }

    fn finish_sync(&mut self, round: Round) {
        let (parts, buffer) = round.finish();
        buffer.into_iter().for_each(|buffer| self.read_buffers.give(buffer));
        for part in parts {
            self.slots.end_use(part.slot);
            match self.blocks.find(part.id, part.generation) {
                Some(_) if part.has_failed => self.block_write_failed(part.id, part.slot),
                Some(_) => {
                    self.blocks.update(part.id, |block| block.part_was_written(part.written, part.checksum));
                    part.checksum.into_iter().for_each(|_| self.record_block(part.id));
                }
                // A flush has dropped it meanwhile.
                None => {}
            }
        }
    }

    /// Erases those halves of a failed device's journal that are left, if it is time to try.
    pub(super) fn erase_journal(&mut self, now: Now) {
        let failure = self.failure.as_mut().filter(|_| self.io.is_idle());
        let Some(halves) = failure.and_then(|failure| failure.attempt(now.nanos, self.io.count())) else {
            return;
        };
        for half in halves {
            let Some(mut buffer) = self.allocator.allocate(PAGE_BYTES) else { continue };
            blank_page(&mut buffer, self.geometry.salt, self.durability.journal().epoch(), now.unix);
            let operation = Operation::Write { buffer: Arc::new(buffer), start: 0, durable: true };
            let range = (self.geometry.page_offset(half, 0), PAGE_BYTES);
            self.io.submit(Purpose::EraseJournal { half }, IoKind::Other, range, operation, now);
        }
        self.release_once_erased();
    }

    fn release_once_erased(&mut self) {
        self.failure.iter_mut().filter(|_| self.io.is_idle()).for_each(Failure::attempt_has_ended);
        self.release_once_recorded();
    }

    pub(super) fn release_once_recorded(&mut self) {
        if self.failure.as_ref().is_some_and(Failure::is_recorded) {
            self.durability.journal_mut().release();
        }
    }

    /// Takes a finished operation.
    pub fn complete(&mut self, completion: Completion, now: Now) -> Completed {
        let Some(finished) = self.io.finish(completion, now) else {
            return Completed { kind: IoKind::Other, nanos: 0, read: None, unreadable: None, failure: None };
        };
        let Finished { purpose, kind, nanos, operation, result, is_fatal } = finished;
        let (len, mut read, mut unreadable) = (result.as_ref().ok().copied(), None, None);
        match (purpose, operation) {
            (Purpose::Record(started, slot), Operation::Read(buffer)) => {
                self.slots.end_use(slot);
                read = Some(FinishedRead { read: started, buffer: Arc::new(buffer), len });
            }
            (Purpose::Withdrawn(started, slot), Operation::Read(buffer)) => {
                self.slots.end_use(slot);
                self.read_buffers.give(buffer);
                unreadable = result.is_err().then_some((started.tag, started.address));
            }
            (Purpose::Victim { generation, slot }, Operation::Read(buffer)) => {
                self.slots.end_use(slot);
                self.victim_was_read(generation, slot, buffer, len, now);
            }
            (Purpose::Block { id, generation, slot }, Operation::Write { buffer, .. }) => {
                self.slots.end_use(slot);
                self.blocks.release(buffer);
                match self.blocks.find(id, generation) {
                    Some(_) if result.is_err() => {
                        self.block_write_failed(id, slot);
                        self.blocks.write_again(id);
                    }
                    Some(_) => {
                        self.blocks.store(id);
                        self.record_block(id);
                    }
                    // A flush has dropped it meanwhile.
                    None => {}
                }
            }
            (Purpose::Sync { part }, write) => {
                drop(write);
                self.sync.iter_mut().filter(|_| result.is_err()).for_each(|round| round.write_failed(part));
                self.sync.take_if(Round::count_write).into_iter().for_each(|round| self.finish_sync(round));
            }
            (Purpose::Flush, _) => match self.preflush.finish(result.is_err()) {
                Some(write) => self.submit_journal_write(write, nanos, now),
                None => self.durability.journal_mut().write_failed(),
            },
            (Purpose::Journal { flush_nanos }, _) if result.is_ok() => {
                self.durability.written(flush_nanos + nanos)
            }
            (Purpose::Journal { .. }, _) => self.durability.journal_mut().write_failed(),
            (Purpose::Probe, _) => {}
            (Purpose::Trim, _) => self.slots.trimmed(),
            (Purpose::EraseJournal { half }, _) => {
                self.failure.iter_mut().filter(|_| result.is_ok()).for_each(|failure| failure.erased(half));
                self.release_once_erased();
            }
            _ => debug_assert!(false, "a device returns the operation that it was given"),
        }
        let failure = result.err().and_then(|error| {
            let is_block_write = matches!(kind, IoKind::Write | IoKind::PartialWrite);
            let is_worn_out = is_block_write && self.slots.usable() < self.geometry.slots as usize / 2;
            let is_write = is_block_write || matches!(kind, IoKind::Journal | IoKind::Flush);
            let what = if is_write { "writes" } else { "reads" };
            (is_fatal || is_worn_out).then(|| format!("{what} keep failing: {error}"))
        });
        Completed { kind, nanos, read, unreadable, failure }
    }

    fn block_write_failed(&mut self, id: BlockId, slot: FlashSlot) {
        debug_assert!(self.blocks[id].state() < State::Stored);
        self.slots.retire(slot);
        match self.blocks[id].journalled_slot(0) {
            Some(_) => self.durability.retired(slot),
            None => _ = self.durability.journal_mut().append(&JournalRecord::Retire(slot)),
        }
        self.overhead_bytes += self.geometry.block_bytes as u64;
        self.blocks.update(id, |block| block.write_failed());
    }

    fn record_block(&mut self, id: BlockId) {
        self.preflush.block_was_written();
        if self.durability.journal().is_recording()
            && let Some(record) = checkpoint::record_of(id, &self.blocks)
        {
            // Under a stream of changes the journal is written all the time anyway.
            match self.durability.is_deferring() {
                true => self.durability.journal_mut().commit_soon(&record),
                false => _ = self.durability.journal_mut().commit(&record),
            }
        }
    }
}
