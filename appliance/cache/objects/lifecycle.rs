//! What happens to all objects at once: start-up, the clock, flush_all, a failed device, and the orderly stop.

use std::io;

use super::balance::MemoryBalance;
use super::index::Index;
use super::item_header::ItemHeader;
use super::pools::Pools;
use super::tier::Tier;
use super::{Objects, WriteBack};
use crate::cache::command::UnixSeconds;
use crate::cache::entry::{Entry, SizeCode, Tag};
use crate::cache::flash::{DevicePace, Found, Noted, Recovering};
use crate::cache::ids::PoolId;
use crate::cache::layout::Geometry;
use crate::cache::redo::RedoLog;
use crate::cache::request::Now;
use crate::cache::setup::MemoryPlan;
use crate::cache::stats::EvictionReason;
use crate::device::Blocking;

/// A record that is only in memory gets a flash copy after one to two of these without a write.
const WRITE_BACK_SECONDS: u32 = 20;

/// Fills the index at start-up.
struct IndexBuilder<'a> {
    index: &'a mut Index,
    pools: &'a mut Pools,
    /// The records of values in chunks.
    chunks: Vec<Tag>,
    progress: &'a mut dyn FnMut(usize),
}

impl Found for IndexBuilder<'_> {
    #[inline]
    fn record(&mut self, pool: PoolId, tag: Tag, entry: Entry, upcoming: Option<Tag>) -> bool {
        upcoming.into_iter().for_each(|tag| self.index.hint().prefetch(tag));
        // A crash while a record is being moved leaves it in two blocks, and either copy will do.
        if self.index.len() >= self.index.capacity() || !self.index.insert(tag, entry) {
            return false;
        }
        if !entry.is_later_chunk() {
            self.pools.object_added(pool);
        }
        if entry.has(Entry::CONTINUES) || entry.is_later_chunk() {
            self.chunks.push(tag);
        }
        true
    }

    fn lost(&mut self, pool: PoolId, reason: EvictionReason, records: usize) {
        self.pools.count_evictions(pool, reason, records as u64);
    }

    fn block_done(&mut self) {
        (self.progress)(self.index.len());
    }
}

impl Objects {
    pub fn records_max(memory: &MemoryPlan, geometry: &Geometry) -> usize {
        Index::capacity_within(MemoryBalance::new(memory, Tier::bytes_min(geometry)).index_bytes_max())
    }

    /// All that is needed to start on a device that has no journal.
    pub fn allocate_block_buffers(&mut self) -> io::Result<()> {
        self.flash.allocate_block_buffers(self.block_buffers)
    }

    pub fn start_without_device(&mut self, reason: String) {
        self.flash.start_without_device(reason);
    }

    /// Decides what to keep of the device's blocks.
    pub fn read_journal(
        &mut self,
        disk: &mut Blocking<'_>,
        redo_log: Option<RedoLog>,
        now: Now,
    ) -> Recovering {
        let mut recovering = self.flash.read_journal(disk, redo_log, now);
        recovering.keep_at_most(self.index.capacity_max());
        recovering
    }

    /// Rebuilds the index. `progress` is told the records loaded and expected. The outer error is a lack of
    /// memory. The inner one is the device's, after which the caller calls `fail`.
    pub fn recover(
        &mut self,
        recovering: Recovering,
        disk: &mut Blocking<'_>,
        progress: &mut dyn FnMut(usize, usize),
    ) -> io::Result<io::Result<()>> {
        let objects = recovering.live_records();
        self.index.reset(objects);
        self.balance_memory();
        let mut builder = IndexBuilder {
            index: &mut self.index,
            pools: &mut self.pools,
            chunks: Vec::new(),
            progress: &mut |loaded| progress(loaded, objects),
        };
        let loaded = self.flash.load_blocks(recovering, disk, &mut builder);
        builder.chunks.into_iter().for_each(|tag| self.drop_if_incomplete(tag));
        self.recovered_objects = self.pools.objects().iter().sum();
        self.allocate_block_buffers()?;
        self.balance_memory();
        Ok(loaded)
    }

    /// A crash keeps only those chunks of a value that were in stored blocks.
    fn drop_if_incomplete(&mut self, tag: Tag) {
        let Some(entry) = self.index.get(tag) else { return };
        let is_incomplete = match entry.is_later_chunk() {
            true => !self.index.get(tag.previous_chunk()).is_some_and(|it| it.has(Entry::CONTINUES)),
            false => self.chain(tag, entry).last().is_some_and(|(_, last)| last.has(Entry::CONTINUES)),
        };
        if is_incomplete {
            self.evict(tag, EvictionReason::Incomplete);
        }
    }

    pub fn set_pace(&mut self, pace: DevicePace) {
        self.flash.set_pace(pace);
    }

    pub fn failure_was_noted(&mut self, noted: Noted) {
        self.flash.failure_was_noted(noted);
    }

    /// Call it about ten times a second. It returns a reason if the device has to be given up, and the caller then
    /// calls `fail`.
    pub fn tick(&mut self, now: Now) -> Option<String> {
        self.flash.tick(now)
    }

    /// Call it once a second.
    pub fn each_second(&mut self, now: UnixSeconds) {
        self.index.shrink_if_sparse();
        self.tier.prune_loans();
        self.balance_memory();
        self.flash.each_second(now);
        if let WriteBack::Periodic(due) = &mut self.write_back
            && !self.flash.is_stopping()
            && now >= *due.get_or_insert(now.saturating_add(WRITE_BACK_SECONDS))
        {
            *due = None;
            if self.tier.memory_only_bytes() > 0 && !self.tier.is_sweeping() {
                self.tier.start_sweep();
            }
        }
    }

    /// Drops every object, for flush_all.
    #[cold]
    pub fn clear(&mut self) {
        self.flash.clear();
        self.index.reset(0);
        self.tier.clear();
        self.pools.keep_only(&self.pools.objects().map(|_| 0), EvictionReason::Flushed);
        self.prefetch.wasted += self.prefetch.pending();
        self.balance_memory();
    }

    /// Gives up the device, and keeps only the whole values that are in the tier. No read that is in flight
    /// comes back.
    #[cold]
    pub fn fail(&mut self, reason: String, now: Now) {
        self.flash.fail(reason, now);
        self.index.clear();
        let mut kept = self.pools.objects().map(|_| 0);
        self.tier.start_sweep();
        while self.tier.is_sweeping() {
            let Some(address) = self.tier.sweep_record() else { continue };
            self.tier.sweep_on();
            let (header, record) = (self.tier.header(address), self.tier.record(address));
            if record.chunk().is_some() {
                self.tier.kill(address);
                continue;
            }
            let entry = Entry::BLANK.in_memory(address).with_size(SizeCode::at_least(record.span()));
            self.index.insert(header.tag(), entry.with(Entry::EXPIRES, record.meta().expires_at != 0));
            self.tier.set_header(address, header.with_copy(None).with(ItemHeader::RECENTLY_WRITTEN, false));
            kept[header.pool()] += 1;
        }
        self.pools.keep_only(&kept, EvictionReason::DeviceError);
        self.prefetch.wasted += self.prefetch.pending();
        self.balance_memory();
    }

    /// Begins an orderly stop.
    pub fn stop(&mut self) {
        self.flash.stop();
    }

    /// Takes the next step towards a closed flash log, if it can. Call it once no more writes are to come, or at
    /// once if the log saves nothing.
    pub fn go_on_stopping(&mut self) -> bool {
        match self.write_back {
            _ if !self.flash.saves_data() => self.flash.go_on_closing(),
            WriteBack::Periodic(_) if self.tier.is_short() => false,
            WriteBack::Periodic(_) => {
                self.tier.start_sweep();
                self.write_back = WriteBack::Last;
                true
            }
            WriteBack::Last => !self.tier.is_sweeping() && self.flash.go_on_closing(),
        }
    }
}
