//! The server's shard code on a device that stores no values and answers at once, for the trace simulator.

mod device;
#[cfg(test)]
mod full_size;

use std::borrow::Cow;

use self::device::MetadataDevice;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::StoreError;
use crate::cache::command::{Command, Status};
use crate::cache::layout::{Contents, Geometry};
use crate::cache::{
    Action, CacheSettings, CacheStats, KeyHash, Lease, MemoryPlan, Now, Outcome, Recovery, Reply, Request,
    Shard, ShardId, ShardSetup, Token,
};
use crate::device::{Allocator, Completion};
use crate::size::human;

const MEMORY_SHARE_DEFAULT: f64 = 0.04;
/// Traces are often far smaller than a drive, so blocks and sectors may be too.
const SECTOR_BYTES: usize = 512;
const BLOCK_BYTES: std::ops::RangeInclusive<usize> = 2048..=32 << 20;
const SLOTS_MIN: u64 = 16;
const TOTAL_BYTES_MAX: u64 = Geometry::SHARD_BYTES_MAX * 7 / 8;
/// Enough for a cache full of the smallest objects, so that the index is never what limits it.
const INDEX_BYTES_PER_BYTE: usize = 4;
/// The auto policy sizes its sample from the same memory, and this gives each pool its largest.
const INDEX_BYTES_PER_POOL_MIN: usize = 256 << 20;
const INDEX_BYTES_MAX: usize = 32 << 30;

#[derive(Clone, Debug)]
pub struct ReplaySettings {
    /// Every place that holds objects: flash, block buffers, memory tier and probation.
    pub total_bytes: u64,
    /// The part of `total_bytes` that is memory. `None` is the simulator's default.
    pub memory_share: Option<f64>,
    pub block_bytes: Option<usize>,
    pub cache: CacheSettings,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Replayed {
    pub status: Status,
    pub lease: Option<Lease>,
}

pub struct Replay {
    shard: Shard,
    device: MetadataDevice,
    completions: Vec<Completion>,
    hash_key: u64,
    now: Now,
}

impl Replay {
    /// Where its clock starts. Any time will do, if it is past the expiries that mean "never" and "long ago".
    pub const START_UNIX: u32 = 1_000_000_000;

    pub fn new(settings: &ReplaySettings) -> Result<Self, StoreError> {
        let cache = CacheSettings { recovery: Recovery::Off, ..settings.cache.clone() };
        let (geometry, memory) = plan(settings, &cache)?;
        let (seed, allocator) = (settings.seed, Allocator::HEAP);
        let setup = ShardSetup {
            id: ShardId::new(0, 1),
            geometry,
            memory,
            settings: &cache,
            share: 1.0,
            seed,
            allocator,
            contents: Contents::MetadataOnly,
        };
        let mut shard = Shard::new(&setup).map_err(allocation_error)?;
        shard.allocate_block_buffers().map_err(allocation_error)?;
        let now = Now::new(Self::START_UNIX, 0);
        Ok(Self {
            shard,
            device: MetadataDevice::new(&geometry),
            completions: Vec::new(),
            hash_key: seed,
            now,
        })
    }

    /// Moves the clock, which never goes back.
    pub fn set_time(&mut self, seconds: f64) {
        let nanos = ((seconds * 1e9) as u64).clamp(self.now.nanos, u64::MAX / 8);
        self.now = Now::new(Self::START_UNIX.saturating_add((nanos / 1_000_000_000) as u32), nanos);
    }

    fn hash(&self, key: &[u8]) -> KeyHash {
        KeyHash(xxh3_64_with_seed(key, self.hash_key))
    }

    /// Optional: starts loading the index entry of a key that is a few requests away.
    pub fn prefetch(&self, key: &[u8]) {
        self.shard.index_hint().prefetch(self.hash(key).into());
    }

    /// Runs one action to its end, with data of the given size.
    pub fn run(&mut self, key: &[u8], action: Action, data_bytes: usize) -> Replayed {
        let mut request =
            Request { key, hash: self.hash(key), action, data: Cow::Borrowed(&[]), room_bytes: usize::MAX };
        let mut replayed = Replayed { status: Status::NotStored, lease: None };
        let mut keep = |reply: Reply<'_>| replayed = Replayed { status: reply.status, lease: reply.lease };
        let outcome = self.shard.execute(&mut request, data_bytes, Token(0), self.now, &mut keep);
        if outcome == Outcome::Done
            && matches!(action, Action::Client(Command::Get) | Action::ClientOrLease(Command::Get))
        {
            return replayed;
        }
        // With nothing left in flight, only open blocks and the tier hold objects in memory between requests.
        let mut replies = |_, reply: Reply<'_>| keep(reply);
        loop {
            self.completions.extend(self.shard.submissions().map(|submission| self.device.run(submission)));
            for completion in self.completions.drain(..) {
                self.shard.complete(completion, self.now, &mut replies);
            }
            if !self.shard.poll(self.now, &mut replies) && !self.shard.has_submissions() {
                return replayed;
            }
        }
    }

    /// A get that reads through: a miss is filled as if from an origin. Returns whether it hit.
    pub fn request(&mut self, key: &[u8], size: usize, expires_at: u32) -> bool {
        let Replayed { status, lease } = self.run(key, Action::ClientOrLease(Command::Get), 0);
        if let Some(lease) = lease {
            self.run(key, Action::Fill { lease, flags: 0, expires_at, prefetched: false }, size);
        }
        status == Status::Ok
    }

    pub fn take_evicted(&mut self) -> Vec<Box<[u8]>> {
        self.shard.take_evicted()
    }

    pub fn stats(&self) -> CacheStats {
        self.shard.stats()
    }

    pub fn reset_stats(&mut self) {
        self.shard.reset_stats();
    }
}

fn allocation_error(error: std::io::Error) -> StoreError {
    StoreError::Setting(format!(
        "{error}; raise the limit on memory or address space (ulimit -v), or simulate a sample of the keys"
    ))
}

/// Divides `total_bytes`. Memory that is too little for the smallest tier is made up from the flash.
fn plan(settings: &ReplaySettings, cache: &CacheSettings) -> Result<(Geometry, MemoryPlan), StoreError> {
    let total_bytes = settings.total_bytes;
    if total_bytes > TOTAL_BYTES_MAX {
        return Err(StoreError::Setting(format!(
            "the most is {}; a sample of the keys can stand for a larger cache",
            human(TOTAL_BYTES_MAX)
        )));
    }
    let memory_bytes = (total_bytes as f64 * settings.memory_share.unwrap_or(MEMORY_SHARE_DEFAULT)) as usize;
    let chosen =
        MemoryPlan::block_bytes_within(memory_bytes / 4 * 3, cache).min((total_bytes / 256) as usize);
    let block_bytes = settings.block_bytes.unwrap_or(chosen).clamp(*BLOCK_BYTES.start(), *BLOCK_BYTES.end())
        / SECTOR_BYTES
        * SECTOR_BYTES;
    let mut geometry = Geometry {
        journal_offset: 0,
        journal_pages: 0,
        blocks_offset: 0,
        stripes: None,
        block_bytes,
        slots: 0,
        sector_bytes: SECTOR_BYTES,
        salt: 0,
    };
    let index_bytes = (total_bytes as usize * INDEX_BYTES_PER_BYTE)
        .clamp(INDEX_BYTES_PER_POOL_MIN * (cache.pools.len() + 1), INDEX_BYTES_MAX);
    let memory = MemoryPlan::for_objects(memory_bytes, index_bytes, &geometry, cache);
    let memory_bytes = (cache.insertion_points(memory.sections) * block_bytes + memory.tier_bytes_max) as u64;
    let flash_bytes = total_bytes.saturating_sub(memory_bytes);
    if flash_bytes < SLOTS_MIN * block_bytes as u64 {
        let advice = match (settings.memory_share, settings.block_bytes) {
            (None, None) => "make it larger",
            _ => "make it larger, or lower its share of memory or its block size",
        };
        return Err(StoreError::Setting(format!(
            "{} of memory leave no room for the least flash, {SLOTS_MIN} blocks of {}; {advice}",
            human(memory_bytes),
            human(block_bytes as u64)
        )));
    }
    geometry.slots = (flash_bytes / block_bytes as u64) as u32;
    Ok((geometry, memory))
}
