//! The shard: one owner's part of the cache, driven by `execute`, `complete` and `poll`.
//!
//! An object is in the memory tier, in a block, or in both, and the index has one entry for it. A value too
//! long for a record is a chain of pieces, each with an entry of its own; losing any piece removes them all.
//!
//! | File | Job |
//! | --- | --- |
//! | `execute` | The commands that can be answered at once, on the fastest path |
//! | `resolve` | Any command: find the object, decide, change, reply |
//! | `jobs`, `load` | Requests that wait, in order for each key; reading for them |
//! | `write`, `remove`, `hits` | Objects coming, going and being used |
//! | `demote` | Records leaving the memory tier |
//! | `flash` | Blocks being filled and written |
//! | `victim`, `reclaim`, `drain` | Which block goes next, how it leaves, and what becomes of its objects |
//! | `shed` | Giving up flash copies while they only cost waits |
//! | `govern` | Sharing memory between the index and the tier |
//! | `io`, `failure` | The device's work, and life without the device |
//! | `recover`, `lifecycle` | Start-up; checkpoints, flushing and stopping |

mod demote;
mod drain;
mod execute;
mod failure;
mod flash;
mod govern;
mod hits;
mod io;
mod jobs;
mod lifecycle;
mod load;
mod reclaim;
mod recover;
mod remove;
mod resolve;
mod shed;
mod victim;
mod write;

use std::collections::VecDeque;

pub use io::IoKind;

use super::blocks::{Blocks, charge};
use super::cas::CasCounter;
use super::command::UnixSeconds;
use super::durability::Durability;
use super::entry::{Entry, Tag};
use super::index::Index;
use super::journal::Journal;
use super::layout::Geometry;
use super::leases::Leases;
use super::pool::{self, Pool};
use super::read_buffers::ReadBuffers;
use super::slots::Slots;
use super::tier::Tier;
use super::{
    CacheSettings, CacheStats, DeviceWork, Fence, MemoryPlan, Now, PoolSettings, PrefetchYield, Recovery,
    Reply, Token, Usage, WriteBudget,
};
use crate::device::Allocator;
use crate::policy::Budget;
use crate::queue::{BlockId, Object};

/// Takes the replies to requests that were pending.
pub type Replies<'a> = &'a mut dyn FnMut(Token, Reply<'_>);

const TICK_NANOS: u64 = 100_000_000;
const NEVER: UnixSeconds = UnixSeconds::MAX;

pub struct ShardSetup<'a> {
    pub number: usize,
    pub shards: usize,
    pub geometry: Geometry,
    pub memory: MemoryPlan,
    pub settings: &'a CacheSettings,
    /// This shard's part of all the flash, which is its part of the write budget.
    pub share: f64,
    /// Different at every start.
    pub seed: u64,
    pub allocator: Allocator,
    /// Values take their room but are never written or read: the simulator's mode.
    pub hollow: bool,
}

pub struct Shard {
    index: Index,
    tier: Tier,
    blocks: Blocks,
    slots: Slots,
    pools: Vec<Pool>,
    jobs: jobs::Jobs,
    leases: Leases,
    cas: CasCounter,
    journal: Journal,
    durability: Durability,
    budget: Option<Budget>,
    read_buffers: ReadBuffers,
    io: io::InFlight,
    victims: victim::Victims,
    reclaiming: Option<reclaim::Reclaim>,
    shedder: shed::Shedder,
    governor: govern::Governor,
    /// Sealed blocks that wait for a slot.
    sealed: VecDeque<BlockId>,
    generation: u64,
    flush_at: UnixSeconds,
    failure: Option<failure::Failure>,
    stopping: Option<lifecycle::Stopping>,
    timers: lifecycle::Timers,
    /// Holds a copy of a record while the place that it came from may change.
    scratch: Vec<u8>,
    evicted_keys: Vec<Box<[u8]>>,
    random: fastrand::Rng,
    geometry: Geometry,
    memory: MemoryPlan,
    settings: CacheSettings,
    allocator: Allocator,
    hollow: bool,
    work: DeviceWork,
    prefetch: PrefetchYield,
    recovered_objects: u64,
}

fn out_of_memory() -> std::io::Error {
    std::io::ErrorKind::OutOfMemory.into()
}

/// An object as its queue sees it. `weight` is the length of the whole value, where that is known.
#[inline]
fn ranked(tag: Tag, entry: Entry, weight: usize) -> Object {
    let bytes = charge(entry);
    Object { id: tag.bits(), bytes, weight: bytes.max(weight as u32), hits: entry.hits() }
}

impl Shard {
    /// An empty shard that has not looked at its device. Follow with `recover`.
    pub fn new(setup: &ShardSetup<'_>) -> std::io::Result<Self> {
        let ShardSetup { geometry, memory, settings, allocator, .. } = *setup;
        let mut random = fastrand::Rng::with_seed(setup.seed);
        let recording = settings.recovery == Recovery::Crash;
        let budget = settings.write_budget.map(|budget| match budget {
            WriteBudget::BytesPerSecond(bytes) => bytes as f64 * setup.share,
            WriteBudget::DriveWritesPerDay(writes) => writes * geometry.flash_bytes() as f64 / 86_400.0,
        });
        let governor = govern::Governor::new(&memory, &geometry);
        let (number, shards) = (setup.number as u64, setup.shards as u64);
        let mut shard = Self {
            index: Index::new(governor.index_bytes_max())?,
            tier: Tier::new(MemoryPlan::segment_bytes(&geometry), memory.tier_bytes_max)?,
            blocks: Blocks::new(geometry.slots),
            slots: Slots::new(geometry.slots, std::iter::empty(), Default::default()),
            pools: pool::build(
                settings,
                memory.sections,
                geometry.flash_bytes(),
                geometry.block_bytes,
                random.u64(..),
            ),
            jobs: jobs::Jobs::default(),
            leases: Leases::new(number, shards),
            cas: CasCounter::new(number, shards),
            journal: Journal::new(geometry, recording, allocator).ok_or_else(out_of_memory)?,
            durability: Durability::default(),
            budget: budget.map(|rate| Budget::new(rate, 2 * geometry.block_bytes)),
            read_buffers: ReadBuffers::new(allocator, memory.read_buffer_bytes),
            io: io::InFlight::default(),
            victims: victim::Victims::default(),
            reclaiming: None,
            shedder: shed::Shedder::default(),
            governor,
            sealed: VecDeque::new(),
            generation: random.u64(..),
            flush_at: NEVER,
            failure: None,
            stopping: None,
            timers: lifecycle::Timers::default(),
            scratch: Vec::new(),
            evicted_keys: Vec::new(),
            random,
            geometry,
            memory,
            settings: settings.clone(),
            allocator,
            hollow: setup.hollow,
            work: DeviceWork::default(),
            prefetch: PrefetchYield::default(),
            recovered_objects: 0,
        };
        shard.govern();
        Ok(shard)
    }

    /// Moves everything on by a bounded step, and says whether anything moved.
    pub fn poll(&mut self, now: Now, replies: Replies<'_>) -> bool {
        self.flush_if_due(now);
        if now.nanos >= self.timers.tick_due_nanos {
            self.timers.tick_due_nanos = now.nanos + TICK_NANOS;
            self.tick(now);
        }
        self.durability.advance(&self.journal);
        self.cas.reserve(&mut self.journal, now.unix);
        let mut moved = self.reclaim(now);
        moved |= self.run_jobs(now, replies);
        moved |= self.demote_some(now);
        moved |= self.stopping.is_some() && self.go_on_stopping();
        self.submit_writes(now);
        moved
    }

    /// Sets the fence for replies from now on, and returns the first that this shard has not passed.
    #[inline]
    pub fn next_fence(&mut self, fence: Fence) -> Option<Fence> {
        self.durability.fence_now = fence;
        self.durability.advance(&self.journal);
        self.durability.first_waiting()
    }

    pub fn set_shares(&mut self, pools: &[PoolSettings]) {
        pool::set_shares(&mut self.pools, pools);
    }

    pub fn take_evicted(&mut self) -> Vec<Box<[u8]>> {
        std::mem::take(&mut self.evicted_keys)
    }

    pub fn stats(&self) -> CacheStats {
        let pools: Vec<_> = self.pools.iter().map(Pool::stats).collect();
        let buffers = self.memory.block_buffers() * self.geometry.block_bytes + self.read_buffers.bytes();
        let usage = Usage {
            objects: pools.iter().map(|pool| pool.objects).sum(),
            recovered_objects: self.recovered_objects,
            flash_bytes: self.geometry.flash_bytes(),
            flash_live_bytes: self.pools.iter().map(|pool| pool.queue.bytes()).sum(),
            flash_used_bytes: pools.iter().map(|pool| pool.flash_used_bytes).sum(),
            retired_blocks: self.slots.retired().len() as u64,
            index_bytes: (self.index.bytes() + self.record_keeping_bytes()) as u64,
            history_bytes: self.history_bytes() as u64,
            tier_bytes: (self.tier.bytes() - self.tier.probation_bytes()) as u64,
            probation_bytes: self.tier.probation_bytes() as u64,
            buffer_bytes: buffers as u64,
            memory_only_bytes: self.tier.memory_only_bytes() as u64,
            failed_shards: self.failure.is_some().into(),
        };
        let mut stats = CacheStats {
            shards: 1,
            device: self.work,
            prefetch: self.prefetch,
            usage,
            ..CacheStats::default()
        };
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
        for pool in &mut self.pools {
            (pool.traffic, pool.evictions) = Default::default();
        }
    }
}
