//! A shard's objects, wherever each is: the index, the memory tier and admission, over a [`FlashLog`].
//!
//! The contract:
//! - An object is in the memory tier, in a block, or in both, and the index has one entry for it. Every live item
//!   of the tier and every live record of a block has an entry.
//! - A value too long for a record is a chain of chunks, each with an entry of its own. Losing any chunk removes
//!   them all.
//! - An object that leaves without a client asking for that is counted by its reason.
//! - Keys are known by their tags. The caller compares keys, and runs one change of a key at a time.
//!
//! `index`, `tier`, `pools` and `balance` each own a structure. The other files are the operations that
//! span them, and each calls only those above it:
//!
//! | File | Job |
//! | --- | --- |
//! | `remove` | The one way out of the index |
//! | `purge` | What a scan needs, and the removal of what a purge hides |
//! | `hits` | What a read does to an object's rank |
//! | `tiering` | Records entering and leaving the memory tier |
//! | `touch` | A new expiry for a value that stays where it is |
//! | `in_place` | Changes that leave a value where it lies in the tier |
//! | `write` | Storing a value |
//! | `reconfigure` | New pools, policies and memory while the shard runs |
//! | `reclaim` | What becomes of the objects in a block that has to go |
//! | `lifecycle` | Start-up, the clock, flush_all, a failed device, and the orderly stop |

mod balance;
mod hits;
mod in_place;
mod index;
mod item_header;
mod lifecycle;
mod pools;
mod purge;
mod reclaim;
mod reconfigure;
mod remove;
#[cfg(test)]
mod rig;
mod tier;
mod tiering;
#[cfg(test)]
mod tiering_tests;
mod touch;
mod write;

use self::balance::{Bookkeeping, MemoryBalance};
pub use self::hits::Demand;
use self::index::Index;
pub use self::index::IndexHint;
use self::pools::Pools;
pub use self::purge::CopyId;
pub use self::tier::Tier;
pub use self::write::{Arrival, Progress, SLICE_BYTES, Writing};
use super::entry::{Address, Entry, HITS_MAX, Tag};
use super::flash::{Completed, Durability, FinishedRead, FlashCopy, FlashLog, ReadStart, ReaderId};
use super::ids::{PoolId, ShardId};
use super::layout::{Contents, Record};
use super::listing::ScanPosition;
use super::request::Now;
use super::setup::ShardSetup;
use super::stats::{CacheStats, DeviceWork, EvictionReason, PoolStats, PrefetchYield, SectionStats, Usage};
use crate::device::{Completion, Submission};

/// A poll's work, in bytes of records. Each record counts at least `RECORD_COST_MIN`.
const STEP_BYTES: usize = 128 << 10;
const RECORD_COST_MIN: usize = 1024;

/// When records that are only in the tier get a flash copy.
#[derive(Clone, Copy, PartialEq, Eq)]
enum WriteBack {
    /// At this second, if one has been chosen.
    Periodic(Option<u32>),
    /// The one of an orderly stop has begun.
    Last,
}

pub struct Objects {
    shard: ShardId,
    index: Index,
    tier: Tier,
    flash: FlashLog,
    pools: Pools,
    balance: MemoryBalance,
    write_back: WriteBack,
    /// Goes round the index for as long as a block without a summary has records there.
    unlisted_search: ScanPosition,
    contents: Contents,
    block_buffers: usize,
    /// Present if anyone wants them.
    evicted_keys: Option<Vec<Box<[u8]>>>,
    random: fastrand::Rng,
    work: DeviceWork,
    prefetch: PrefetchYield,
    recovered_objects: u64,
}

impl Objects {
    /// Empty, and yet to look at the device.
    pub fn new(setup: &ShardSetup<'_>) -> std::io::Result<Self> {
        let mut random = fastrand::Rng::with_seed(setup.seed);
        let balance = MemoryBalance::new(&setup.memory, Tier::bytes_min(&setup.geometry));
        let mut objects = Self {
            shard: setup.id,
            index: Index::new(balance.index_bytes_max())?,
            tier: Tier::new(&setup.geometry, setup.memory.tier_bytes_max)?,
            pools: Pools::new(setup, random.u64(..)),
            flash: FlashLog::new(setup, random.u64(..))?,
            balance,
            write_back: WriteBack::Periodic(None),
            unlisted_search: ScanPosition::START,
            contents: setup.contents,
            block_buffers: setup.memory.block_buffers,
            evicted_keys: setup.settings.report_evictions.then(Vec::new),
            random,
            work: DeviceWork::default(),
            prefetch: PrefetchYield::default(),
            recovered_objects: 0,
        };
        objects.balance_memory();
        Ok(objects)
    }

    fn balance_memory(&mut self) {
        let others = Bookkeeping {
            history_bytes: self.pools.history_bytes() + self.flash.bookkeeping_bytes(),
            annotation_bytes: self.annotation_bytes(),
        };
        self.flash.limit_exact_queues(self.balance.review(&self.index, others));
        self.tier.set_limit(self.balance.tier_bytes(self.flash.blocks().exact_queue_bytes()));
    }

    #[inline]
    fn annotation_bytes(&self) -> usize {
        self.flash.blocks().totals().annotation_bytes
    }

    /// With this much memory, objects should live as long as the tier could keep them, if that is longer than
    /// the flash can.
    fn tier_is_large(&self) -> bool {
        self.tier.bytes_max() as u64 >= self.flash.geometry().flash_bytes() / 4
    }

    #[inline]
    pub fn flash(&self) -> &FlashLog {
        &self.flash
    }

    #[inline]
    pub fn durability(&self) -> &Durability {
        self.flash.durability()
    }

    #[inline]
    pub fn durability_mut(&mut self) -> &mut Durability {
        self.flash.durability_mut()
    }

    #[inline]
    pub fn contents(&self) -> Contents {
        self.contents
    }

    #[inline]
    pub fn index_hint(&self) -> IndexHint {
        self.index.hint()
    }

    #[inline]
    pub fn prefetch_object(&self, tag: Tag) {
        if let Some(entry) = self.index.get(tag).filter(|entry| entry.has(Entry::IN_MEMORY)) {
            self.tier.prefetch(entry.address(), entry.size().bytes());
        }
    }

    /// Valid until the next change of any object.
    #[inline]
    pub fn entry(&self, tag: Tag) -> Option<Entry> {
        self.index.get(tag)
    }

    #[inline]
    pub fn pool_of(&self, key: &[u8]) -> PoolId {
        self.pools.of_key(key)
    }

    /// The entries of a value's chunks from this one on, as far as they are present.
    fn chain(&self, tag: Tag, entry: Entry) -> impl Iterator<Item = (Tag, Entry)> {
        std::iter::successors(Some((tag, entry)), |&(tag, entry)| {
            let next = entry.has(Entry::CONTINUES).then(|| tag.next_chunk())?;
            Some((next, self.index.get(next)?))
        })
    }

    pub fn is_all_in_tier(&self, tag: Tag, entry: Entry) -> bool {
        self.chain(tag, entry).all(|(_, entry)| entry.has(Entry::IN_MEMORY))
    }

    /// No less than the length of the value.
    pub fn value_bound(&self, tag: Tag, entry: Entry) -> usize {
        self.chain(tag, entry).map(|(_, entry)| entry.size().bytes()).sum()
    }

    /// With those that only the tier has noted.
    #[inline]
    pub fn hits(&self, entry: Entry) -> u8 {
        let new = if entry.has(Entry::IN_MEMORY) { self.tier.header(entry.address()).new_hits() } else { 0 };
        (entry.hits() + new).min(HITS_MAX)
    }

    /// When an object in the tier was last used.
    pub fn accessed_at(&self, entry: Entry) -> Option<u32> {
        entry.has(Entry::IN_MEMORY).then(|| self.tier.record(entry.address()).accessed_at())
    }

    fn copy_address(&self, entry: Entry) -> Option<Address> {
        if entry.has(Entry::IN_MEMORY) {
            self.tier.header(entry.address()).copy()
        } else {
            Some(entry.address())
        }
    }

    fn flash_copy(&self, tag: Tag, entry: Entry) -> Option<FlashCopy> {
        Some(FlashCopy { tag, entry, address: self.copy_address(entry)? })
    }

    fn pool_holding(&self, entry: Entry) -> PoolId {
        match entry.has(Entry::IN_MEMORY) {
            true => self.tier.header(entry.address()).pool(),
            false => self.flash.blocks().holding(entry.address()).pool(),
        }
    }

    /// The record, if it is somewhere in memory.
    pub fn resident(&self, tag: Tag, entry: Entry) -> Option<Result<Record<'_>, EvictionReason>> {
        match entry.has(Entry::IN_MEMORY) {
            true => Some(Ok(self.tier.record(entry.address()))),
            false => self.flash.buffered(tag, entry.address()),
        }
    }

    /// Starts reading a record, unless it is resident. It comes back from `complete`.
    pub fn start_read(&mut self, reader: ReaderId, tag: Tag, entry: Entry, now: Now) -> ReadStart {
        match entry.has(Entry::IN_MEMORY) {
            true => ReadStart::InMemory,
            false => self.flash.start_read(reader, tag, entry, now),
        }
    }

    #[inline]
    pub fn recycle(&mut self, read: FinishedRead) {
        self.flash.recycle(read);
    }

    pub fn submit_writes(&mut self, now: Now) -> bool {
        self.flash.submit_writes(now)
    }

    #[inline]
    pub fn submissions(&mut self) -> impl Iterator<Item = Submission> + use<'_> {
        self.flash.submissions()
    }

    #[inline]
    pub fn complete(&mut self, completion: Completion, now: Now) -> Completed {
        let completed = self.flash.complete(completion, now);
        if let Some((tag, address)) = completed.unreadable
            && let Some(entry) = self.index.get(tag).filter(|entry| *entry == entry.in_block(address))
        {
            self.evict_record(tag, entry, EvictionReason::DeviceError);
        }
        completed
    }

    pub fn take_evicted(&mut self) -> Vec<Box<[u8]>> {
        self.evicted_keys.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub fn stats(&self) -> CacheStats {
        let (blocks, geometry) = (self.flash.blocks(), self.flash.geometry());
        let section =
            |(bytes, device_blocks, virtual_blocks)| SectionStats { bytes, device_blocks, virtual_blocks };
        let pool = |pool: PoolId| PoolStats {
            flash_used_bytes: (blocks.sealed_count(pool) * geometry.block_bytes) as u64,
            sections: blocks.queue(pool).summary().into_iter().map(section).collect(),
            ..self.pools[pool].stats()
        };
        let pools = self.pools.stats(pool);
        let flash_index_bytes =
            2 * self.annotation_bytes() + blocks.exact_queue_bytes() + self.flash.bookkeeping_bytes();
        let usage = Usage {
            objects: pools.iter().map(|pool| pool.objects).sum(),
            recovered_objects: self.recovered_objects,
            flash_bytes: geometry.flash_bytes(),
            flash_live_bytes: blocks.live_bytes(),
            flash_used_bytes: pools.iter().map(|pool| pool.flash_used_bytes).sum(),
            retired_blocks: self.flash.retired_slots() as u64,
            index_bytes: (self.index.bytes() + flash_index_bytes) as u64,
            history_bytes: self.pools.history_bytes() as u64,
            tier_bytes: (self.tier.bytes() - self.tier.probation_bytes()) as u64,
            probation_bytes: self.tier.probation_bytes() as u64,
            buffer_bytes: (self.block_buffers * geometry.block_bytes + self.flash.read_buffer_bytes()) as u64,
            memory_only_bytes: self.tier.memory_only_bytes() as u64,
            deferring_shards: self.durability().is_deferring().into(),
            failed_shards: (self.flash.failure().is_some() && !self.flash.is_memory_only()).into(),
        };
        let (device, prefetch) = (self.flash.work(), self.prefetch);
        let mut stats = CacheStats { shards: 1, device, prefetch, usage, ..CacheStats::default() };
        stats.device.merge(&self.work);
        for pool in &pools {
            stats.traffic.merge(&pool.traffic);
            stats.evictions.merge(&pool.evictions);
        }
        CacheStats { pools, ..stats }
    }

    pub fn reset_stats(&mut self) {
        self.work = DeviceWork::default();
        // Those still pending will be counted as used or wasted.
        self.prefetch = PrefetchYield { stored: self.prefetch.pending(), ..PrefetchYield::default() };
        self.pools.reset_stats();
        self.flash.reset_stats();
    }

    #[cfg(test)]
    pub fn check_invariants(&self) {
        self.index.check_invariants();
        let items = self.tier.check_invariants();
        assert_eq!(items.len(), self.index.iter().filter(|(_, entry)| entry.has(Entry::IN_MEMORY)).count());
        for address in items {
            let entry = self.index.get(self.tier.header(address).tag());
            assert!(entry.is_some_and(|entry| entry == entry.in_memory(address)), "an item has no entry");
        }
        let copies: Vec<_> =
            self.index.iter().filter_map(|(tag, entry)| self.flash_copy(tag, entry)).collect();
        self.flash.check_invariants(&copies);
        let mut objects = self.pools.objects().map(|_| 0);
        for (_, entry) in self.index.iter().filter(|(_, entry)| !entry.is_later_chunk()) {
            objects[self.pool_holding(entry)] += 1;
        }
        assert_eq!(objects, self.pools.objects());
    }
}
