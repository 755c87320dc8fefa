//! The flash log: records in large blocks on one shard's part of a device.
//!
//! It offers [`append`](FlashLog::append), [`invalidate`](FlashLog::invalidate), a read, a hit, and the records
//! of the block that is being reclaimed. It holds no index: its caller keeps each record's address and entry,
//! and passes them back as a [`FlashCopy`]. A completion comes back as an event, and nothing here calls upwards.
//!
//! The contract:
//! - An address is valid from `append` or `relocate` until that copy is invalidated or relocated, or until
//!   `clear` or `fail`.
//! - Once a copy is invalidated or touched and its key's fence has been passed, no crash undoes that.
//! - A record reaches the device within [`SYNC_SECONDS`], and stays on it while it is relocated.
//! - A slot is not reused while an operation on it is in flight.
//!
//! | File | Owns |
//! | --- | --- |
//! | `block`, `blocks`, `block_set`, `totals` | Blocks, their queues and buffers, and every count of their bytes |
//! | `slots` | The places on the device that hold no block |
//! | `io`, `read_buffers` | Device operations in flight, and the memory for reads |
//! | `durability`, `fences`, `intent` | The journal, the replies that wait for it, and those that need not |
//! | `checkpoint`, `sync` | What the journal says of blocks, and the writing of open ones |
//! | `preflush` | The flush that blocks need before the journal names them |
//! | `victim`, `leaving` | The choice of the block to go next, and those that are going |
//! | `pace`, `stall_note` | A device that is slow to answer, and what stands in for its journal meanwhile |
//! | `failure` | A device that is out of use |
//!
//! The other files join these parts: `transfer` for writing and reading, `reserve` for keeping slots ready, `reclaim`
//! for emptying a block, `trouble` for a device that stalls or fails, `recover` for start-up, `closing` for the
//! orderly stop, and `reconfigure` for new settings.

mod block;
mod block_set;
mod blocks;
mod checkpoint;
mod closing;
mod durability;
mod failure;
mod fences;
mod intent;
mod io;
mod leaving;
mod pace;
mod preflush;
mod read_buffers;
mod reclaim;
mod reconfigure;
mod recover;
mod reserve;
mod slots;
mod stall_note;
#[cfg(test)]
mod step_tests;
mod sync;
#[cfg(test)]
mod tests;
mod totals;
mod transfer;
mod trouble;
mod victim;

use self::block::{Block, State};
use self::blocks::Blocks;
pub use self::blocks::FlashCopy;
use self::checkpoint::Checkpoint;
use self::closing::Phase;
pub use self::durability::Durability;
use self::failure::Failure;
use self::io::DeviceQueue;
pub use self::io::IoKind;
use self::leaving::Reclaims;
pub use self::pace::{Delay, DevicePace};
use self::preflush::Preflush;
use self::read_buffers::ReadBuffers;
pub use self::reclaim::{Evicted, ReclaimStart, Reclaimed, Setback};
pub use self::recover::{Found, Recovering, live_records, redo};
use self::reserve::Room;
use self::slots::Slots;
pub use self::stall_note::{NoteChange, Noted, StallNote};
use self::sync::Round;
use self::transfer::RecordRead;
pub use self::transfer::{Completed, FinishedRead, ReadStart, ReaderId};
use self::victim::Victims;
pub use self::victim::{Mode, Shortage};
use super::command::UnixSeconds;
use super::entry::{Address, Entry, Tag};
use super::expiry::{Expiries, Touch};
use super::ids::PoolId;
use super::journal::{BLOCK_RECORD_BYTES, Journal, JournalRecord};
use super::layout::BlockOffset;
use super::layout::{Contents, FlashSlot, Geometry, NewRecord, Record};
use super::redo::RedoEntry;
use super::settings::{CacheSettings, Recovery};
use super::setup::ShardSetup;
use super::stats::{DeviceWork, EvictionReason};
use crate::device::{Allocator, Submission};
use crate::policy::{Budget, Standing};
use crate::queue::{BlockId, Queue, Removal};

const HEARTBEAT_SECONDS_MAX: u32 = 10;
/// Open blocks are synced this often.
pub const SYNC_SECONDS: u32 = 15;
/// What a checkpoint holds besides its blocks, and the least that should follow it.
const JOURNAL_SPARE_BYTES: usize = 16 << 10;

/// What to do when a device operation comes back.
#[derive(Clone, Copy)]
enum Purpose {
    Record(RecordRead, FlashSlot),
    /// The same, once its reader has stopped waiting.
    Withdrawn(RecordRead, FlashSlot),
    Probe,
    Sync {
        part: usize,
    },
    Victim {
        generation: u64,
        slot: FlashSlot,
    },
    Block {
        id: BlockId,
        generation: u64,
        slot: FlashSlot,
    },
    /// The flush that a journal write waits for.
    Flush,
    Journal {
        flush_nanos: u64,
    },
    Trim,
    EraseJournal {
        half: usize,
    },
}

/// Why a copy ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Removed(Removal),
    /// It expired at this time.
    Expired(UnixSeconds),
    /// A pending purge hides it.
    Purged,
}

pub struct FlashLog {
    geometry: Geometry,
    contents: Contents,
    settings: CacheSettings,
    allocator: Allocator,
    blocks: Blocks,
    slots: Slots,
    durability: Durability,
    io: DeviceQueue<Purpose>,
    read_buffers: ReadBuffers,
    victims: Victims,
    reclaims: Reclaims,
    /// How far reclaiming runs ahead of the writes.
    slots_ahead: usize,
    checkpoint: Option<Checkpoint>,
    preflush: Preflush,
    sync: Option<Round>,
    /// Some open block may await a sync.
    sync_is_wanted: bool,
    sync_due: UnixSeconds,
    /// Some record has been offered since the start. Until then, all that the start found is kept.
    is_written_to: bool,
    budget: Option<Budget>,
    /// This shard's part of the whole write budget.
    budget_share: f64,
    /// Device writes besides the blocks' first: the journal's, and those that failed.
    overhead_bytes: u64,
    /// The worse of this log's own and that of the others on its device.
    pace: DevicePace,
    /// A change of the stall note has failed or hung, so a stop does not wait for it.
    note_is_stuck: bool,
    /// From then on, a stop does not wait for a stalled device.
    stop_gives_up_nanos: Option<u64>,
    failure: Option<Failure>,
    phase: Phase,
    heartbeat_due: UnixSeconds,
    random: fastrand::Rng,
    work: DeviceWork,
}

fn write_budget(settings: &CacheSettings, geometry: &Geometry, share: f64) -> Option<Budget> {
    let rate = settings.write_budget?.bytes_per_second(geometry.flash_bytes(), share);
    Some(Budget::new(rate, 2 * geometry.record_bytes_max()))
}

fn out_of_memory() -> std::io::Error {
    std::io::ErrorKind::OutOfMemory.into()
}

impl FlashLog {
    /// The memory that does not depend on what the log holds, apart from block and read buffers.
    pub fn table_bytes(geometry: &Geometry, pools: usize) -> usize {
        let queues = pools * Queue::BYTES_PER_BLOCK * 9 / 8;
        let slot_bytes = size_of::<Block>() + Slots::BYTES_PER_SLOT + BLOCK_RECORD_BYTES + queues;
        geometry.slots as usize * slot_bytes + 2 * Journal::buffer_bytes(geometry)
    }

    /// An empty log that has not looked at its device and has no block buffers. `seed` differs at every start.
    pub fn new(setup: &ShardSetup<'_>, seed: u64) -> std::io::Result<Self> {
        let ShardSetup { geometry, settings, allocator, contents, .. } = *setup;
        let journal = Journal::new(geometry, settings.recovery, allocator).ok_or_else(out_of_memory)?;
        Ok(Self {
            geometry,
            contents,
            settings: settings.clone(),
            allocator,
            blocks: Blocks::new(setup, seed),
            slots: Slots::new(geometry.slots, std::iter::empty(), Default::default()),
            durability: Durability::new(journal, geometry.slots),
            io: DeviceQueue::new(settings.device_timeout_ms),
            read_buffers: ReadBuffers::new(allocator, setup.memory.read_buffer_bytes),
            victims: Victims::default(),
            reclaims: Reclaims::default(),
            slots_ahead: reserve::slots_ahead(&geometry),
            checkpoint: None,
            preflush: Preflush::default(),
            sync: None,
            sync_is_wanted: false,
            sync_due: 0,
            is_written_to: false,
            budget: write_budget(settings, &geometry, setup.share),
            budget_share: setup.share,
            overhead_bytes: 0,
            pace: DevicePace::default(),
            note_is_stuck: false,
            stop_gives_up_nanos: None,
            failure: None,
            phase: Phase::Running,
            heartbeat_due: 0,
            random: fastrand::Rng::with_seed(seed),
            work: DeviceWork::default(),
        })
    }

    pub fn allocate_block_buffers(&mut self, count: usize) -> std::io::Result<()> {
        for _ in 0..count {
            self.blocks
                .give_buffer(self.allocator.allocate(self.geometry.block_bytes).ok_or_else(out_of_memory)?);
        }
        Ok(())
    }

    #[inline]
    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    #[inline]
    pub fn blocks(&self) -> &Blocks {
        &self.blocks
    }

    #[inline]
    pub fn durability(&self) -> &Durability {
        &self.durability
    }

    #[inline]
    pub fn durability_mut(&mut self) -> &mut Durability {
        &mut self.durability
    }

    /// Writes a record for the first time, unless it has to wait for a buffer or a slot.
    pub fn append(
        &mut self,
        record: &NewRecord<'_>,
        pool: PoolId,
        tag: Tag,
        entry: Entry,
        standing: Standing,
    ) -> Option<Address> {
        debug_assert!(self.failure.is_none());
        self.is_written_to = true;
        let may_open = match self.room_for_new() {
            Room::None => return None,
            room => room == Room::NewBlocks,
        };
        let address = self.blocks.append(record, pool, (tag, entry), standing, may_open)?;
        self.work.admitted_bytes += record.span() as u64;
        Some(address)
    }

    /// Ends a copy. One that a crash could bring back gets a tombstone, which changes of its key wait for.
    pub fn invalidate(&mut self, copy: FlashCopy, cause: Cause) {
        self.blocks
            .invalidate(copy, if let Cause::Removed(removal) = cause { removal } else { Removal::InPlace });
        // A later chunk is worthless without the first, and no start can be earlier than the journal's last page.
        let is_harmless = copy.entry.is_later_chunk()
            || cause == Cause::Purged
            || matches!(cause, Cause::Expired(at) if at <= self.durability.journal().durable_at());
        let (held, (id, offset)) = ((!is_harmless).then_some(copy.tag), self.geometry.locate(copy.address));
        self.end_sources(copy.tag, held);
        self.record_change(id, offset, None, held);
    }

    /// Whether the journal has room for more touches. The fuller a checkpoint leaves it, the sooner the next is
    /// due, so under a write budget they get less.
    pub fn may_touch(&self) -> bool {
        checkpoint::bytes(&self.blocks)
            < self.checkpoint_bytes_max() / 4 * if self.budget.is_some() { 1 } else { 3 }
    }

    /// Whether dead sets and touches will soon be too much for a checkpoint.
    #[inline]
    pub fn journal_is_crowded(&self) -> bool {
        checkpoint::bytes(&self.blocks) > self.checkpoint_bytes_max() / 16 * 15
    }

    fn is_in_debt(&self) -> bool {
        !self.is_stopping() && self.budget.as_ref().is_some_and(Budget::is_overdrawn)
    }

    /// Gives a copy a new expiry, which changes of its value's `head` wait for. The caller updates the entry.
    pub fn touch(&mut self, copy: FlashCopy, head: Tag, expires_at: UnixSeconds) {
        let (id, offset) = self.geometry.locate(copy.address);
        self.blocks.update(id, |block| block.touch(Touch { offset, expires_at }, copy.entry));
        if self.end_sources(copy.tag, Some(head)) {
            // Until its new block is synced, the journal names no copy of it.
            self.hurry_reclaims();
        }
        self.record_change(id, offset, Some(expires_at), Some(head));
    }

    /// Ends the copies that a relocated record has left behind in the journal, and says if there were any.
    #[inline]
    fn end_sources(&mut self, tag: Tag, held: Option<Tag>) -> bool {
        let mut has_ended_any = false;
        while let Some((id, offset)) = self.reclaims.take_source(tag) {
            let block_bytes = self.geometry.block_bytes;
            self.blocks.update(id, |block| block.mark_dead(offset, block_bytes));
            self.record_change(id, offset, None, held);
            has_ended_any = true;
        }
        has_ended_any
    }

    #[inline]
    fn record_change(
        &mut self,
        id: BlockId,
        offset: BlockOffset,
        touch: Option<UnixSeconds>,
        held: Option<Tag>,
    ) {
        let block = &self.blocks[id];
        if let Some(slot) = block.journalled_slot(offset) {
            self.durability.record_change(
                slot,
                RedoEntry { generation: block.info().generation, offset, touch },
                held,
            );
        }
    }

    fn checkpoint_bytes_max(&self) -> usize {
        // The simulator's shard has no journal, and so no limit.
        let bytes = self.durability.journal().capacity_bytes().checked_sub(JOURNAL_SPARE_BYTES);
        bytes.unwrap_or(usize::MAX).saturating_sub(self.durability.purges().record_bytes())
    }

    fn request_sync(&mut self, id: BlockId) {
        self.blocks.update(id, Block::request_sync);
        self.sync_is_wanted = true;
    }

    /// Whether a value that has nowhere else to go can be written: the pool's blocks could hold it, and the write
    /// budget is not in debt.
    pub fn may_take(&self, pool: PoolId, value_bytes: usize) -> bool {
        let blocks = self.slots.usable().saturating_sub(self.slots_wanted() + 2);
        let share = if self.is_crowded(pool) { self.blocks.share(pool) } else { 1.0 };
        self.failure.is_none()
            && value_bytes as f64 <= (blocks * self.geometry.block_bytes / 8 * 7) as f64 * share
            && !self.is_in_debt()
    }

    /// The memory that no plan counts: for expiries, the blocks that are being reclaimed, removed pools and purges.
    pub fn bookkeeping_bytes(&self) -> usize {
        let removed_queues =
            self.blocks.removed_pools() * self.geometry.slots as usize * Queue::BYTES_PER_BLOCK;
        self.blocks.totals().expiring * size_of::<Expiries>()
            + self.reclaims.memory_bytes()
            + removed_queues
            + self.durability.purges().memory_bytes()
    }

    /// Raises a copy's rank for one hit, and returns its entry as it now is.
    #[inline]
    pub fn record_hit(&mut self, copy: FlashCopy, standing: Standing) -> Entry {
        self.blocks.record_hit(copy, standing)
    }

    /// The record, if its block is in memory.
    pub fn buffered(&self, tag: Tag, address: Address) -> Option<Result<Record<'_>, EvictionReason>> {
        let (id, offset) = self.geometry.locate(address);
        let block = &self.blocks[id];
        let bytes = block.buffer()?.get(offset as usize..).unwrap_or_default();
        let record = match block.state() >= State::Stored {
            true => self.geometry.checked_record(bytes, block.info().generation, tag, self.contents),
            false => Record::parse(bytes),
        };
        Some(record.map(|record| record.touched(block.touched(offset))).ok_or(EvictionReason::Corrupt))
    }

    /// Whether a new object of this pool would push another out. Until then every object is admitted.
    pub fn is_crowded(&self, pool: PoolId) -> bool {
        let spare_slots = self.slots_coming().saturating_sub(self.slots_wanted());
        self.victims.is_crowded(pool, &self.blocks, spare_slots)
    }

    /// Whether the write budget allows a write. It does not hold up an orderly stop.
    pub fn can_afford(&mut self, standing: Standing) -> bool {
        let spent_bytes = self.spent_bytes();
        self.is_stopping() || self.budget.as_mut().is_none_or(|budget| budget.allows(standing, spent_bytes))
    }

    pub fn is_short_of_writes(&self) -> bool {
        self.budget.as_ref().is_some_and(Budget::is_short)
    }

    fn spent_bytes(&self) -> u64 {
        self.blocks.filled_bytes() + self.overhead_bytes
    }

    pub fn limit_exact_queues(&mut self, bytes: usize) {
        self.blocks.limit_exact_queues(bytes);
    }

    /// Drops every record, for flush_all. Every reply waits until that is durable.
    pub fn clear(&mut self) {
        self.durability.flushed();
        if self.checkpoint.is_some() {
            self.durability.journal_mut().request_checkpoint();
        }
        self.drop_blocks();
    }

    fn drop_blocks(&mut self) {
        self.reclaims.clear().into_iter().for_each(|buffer| self.blocks.release(buffer));
        (self.victims, self.checkpoint) = Default::default();
        self.blocks.clear();
    }

    /// Frees the slots of some blocks that have been dropped, and says whether there were any.
    #[inline]
    fn clear_some(&mut self) -> bool {
        let is_clearing = self.blocks.is_clearing();
        if is_clearing {
            self.blocks.clear_some().into_iter().for_each(|slot| self.slots.release(slot));
        }
        is_clearing
    }

    /// Call it once a second.
    pub fn each_second(&mut self, now: UnixSeconds) {
        self.durability.each_second();
        let may_sync = self.durability.journal().is_recording() && !self.is_stopping() && !self.is_in_debt();
        if may_sync && now >= self.sync_due {
            self.sync_due = now.saturating_add(SYNC_SECONDS);
            self.blocks.open_blocks().collect::<Vec<_>>().into_iter().for_each(|id| self.request_sync(id));
        }
        let is_due = now >= self.heartbeat_due && !self.is_stopping();
        if let Some(limit) = self.settings.downtime_seconds_max.filter(|_| is_due) {
            self.heartbeat_due = now.saturating_add((limit / 4).clamp(1, HEARTBEAT_SECONDS_MAX));
            self.durability.journal_mut().commit(&JournalRecord::Heartbeat);
        }
    }

    #[inline]
    pub fn submissions(&mut self) -> impl Iterator<Item = Submission> + use<'_> {
        self.io.submissions()
    }

    #[inline]
    pub fn has_submissions(&self) -> bool {
        self.io.has_submissions()
    }

    #[inline]
    pub fn awaits_device(&self) -> bool {
        !self.io.is_idle()
    }

    /// Whether what is appended now is meant to outlive the process.
    pub fn saves_data(&self) -> bool {
        self.settings.recovery != Recovery::Off && self.failure.is_none()
    }

    pub fn is_memory_only(&self) -> bool {
        self.settings.memory_only
    }

    pub fn work(&self) -> DeviceWork {
        let mut work = DeviceWork { deferred_changes: self.durability.deferred_changes(), ..self.work };
        work.merge(self.io.work());
        work
    }

    pub fn reset_stats(&mut self) {
        self.work = DeviceWork::default();
        self.io.reset_stats();
        self.durability.reset_stats();
    }

    pub fn retired_slots(&self) -> usize {
        self.slots.retired().len()
    }

    pub fn read_buffer_bytes(&self) -> usize {
        self.read_buffers.bytes()
    }

    /// `copies` are all the live records, as the caller has them.
    #[cfg(test)]
    pub fn check_invariants(&self, copies: &[FlashCopy]) {
        self.blocks.check_invariants(copies);
        self.io.check_invariants();
        if self.failure.is_none() {
            let taken = self.blocks.iter().filter_map(|(_, block)| block.slot());
            self.slots.check_invariants(taken.chain(self.blocks.dropped_slots()));
        }
    }
}
