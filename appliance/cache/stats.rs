//! What a shard counts. The counters of several shards add up with `merge`.

use std::collections::BTreeMap;

use serde::Serialize;

counters! {
    /// Reads and writes by clients. These only grow.
    Traffic {
        /// Reads answered from memory.
        memory_hits,
        /// Reads answered from flash.
        flash_hits,
        /// Reads that found nothing.
        misses,
        /// Requests that found their object expired.
        found_expired,
        /// Value bytes of all hits.
        hit_bytes,
        /// Objects stored.
        stores,
        /// Value bytes stored.
        stored_bytes,
        /// Value bytes stored under keys that were absent: the missed bytes, when a set follows each miss.
        missed_bytes,
    }
}

counters! {
    /// Objects that left without a client replacing or deleting them, by reason. These only grow.
    Evictions {
        /// Reached the tail of a full flash queue.
        capacity,
        /// Left probation without a hit.
        probation,
        /// Made room in a full index.
        index_full,
        /// Not written, to keep within the write budget.
        write_budget,
        /// Due for a rewrite when no buffer could take it.
        no_buffer,
        /// Expired.
        expired,
        /// Removed by flush_all.
        flushed,
        /// Removed by a purge.
        purged,
        /// Failed its checksum.
        corrupt,
        /// Dropped at start-up, because changes to its block may have been lost with a redo log.
        lost_log,
        /// Lost to a failed read, write or device.
        device_error,
        /// Could not be read for a change, or found no room in memory, while the device was stalled.
        stalled,
        /// Lost another chunk of its value.
        incomplete,
        /// Displaced by another key with the same hash.
        collision,
        /// Chosen by a prefetch heuristic.
        heuristic,
        /// Stored under a higher limit on values than the present one.
        too_large,
    }
}

/// Why an object left without a client asking for that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvictionReason {
    Capacity,
    Probation,
    IndexFull,
    WriteBudget,
    NoBuffer,
    Expired,
    Flushed,
    Purged,
    Corrupt,
    LostLog,
    DeviceError,
    Stalled,
    Incomplete,
    Collision,
    Heuristic,
    TooLarge,
}

impl Evictions {
    pub fn count(&mut self, reason: EvictionReason, objects: u64) {
        use EvictionReason::*;
        *match reason {
            Capacity => &mut self.capacity,
            Probation => &mut self.probation,
            IndexFull => &mut self.index_full,
            WriteBudget => &mut self.write_budget,
            NoBuffer => &mut self.no_buffer,
            Expired => &mut self.expired,
            Flushed => &mut self.flushed,
            Purged => &mut self.purged,
            Corrupt => &mut self.corrupt,
            LostLog => &mut self.lost_log,
            DeviceError => &mut self.device_error,
            Stalled => &mut self.stalled,
            Incomplete => &mut self.incomplete,
            Collision => &mut self.collision,
            Heuristic => &mut self.heuristic,
            TooLarge => &mut self.too_large,
        } += objects;
    }

    /// Live objects pushed out for room, as memcached counts evictions.
    pub fn for_room(&self) -> u64 {
        self.capacity + self.probation + self.index_full + self.write_budget + self.no_buffer + self.heuristic
    }
}

counters! {
    /// Work done by the device. These only grow.
    DeviceWork {
        /// Reads of objects.
        object_reads,
        /// Bytes read for any purpose.
        read_bytes,
        /// Blocks written.
        block_writes,
        /// Bytes written for any purpose.
        written_bytes,
        /// Bytes of objects put into blocks for the first time.
        admitted_bytes,
        /// Bytes of objects moved to a new block.
        rewritten_bytes,
        /// Always 0.
        shed_copies,
        /// Writes of the new part of a block that is not yet full.
        partial_writes,
        /// Changes to objects on flash that went to the redo log, so that no reply waited for the journal.
        deferred_changes,
        /// Flushes of the device's write cache, each for the blocks that a journal write names.
        flushes,
        /// Journal writes.
        journal_writes,
        /// Bytes of journal writes.
        journal_bytes,
        /// Reads that failed.
        read_errors,
        /// Writes that failed.
        write_errors,
        /// Operations that were started again, because a stall or a reset had ended them.
        retries,
        /// Objects and block summaries that failed their checksum.
        checksum_errors,
        /// Requests that had to wait for the device to take more writes.
        write_waits,
    }
}

counters! {
    /// What became of prefetched objects. These only grow.
    PrefetchYield {
        /// Prefetched objects stored.
        stored,
        /// Value bytes of prefetched objects.
        stored_bytes,
        /// Prefetched objects that were requested.
        used,
        /// Value bytes of the prefetched objects that were requested.
        used_bytes,
        /// Prefetched objects that left before any request.
        wasted,
    }
}

counters! {
    /// Work done for listings and purges. These only grow.
    ScanWork {
        /// Objects that listings and purges have looked at.
        objects,
        /// Reads of objects for listings and purges.
        reads,
        /// Keys listed.
        listed_keys,
    }
}

counters! {
    /// Present levels.
    Usage {
        /// Objects held.
        objects,
        /// Objects found on the device at start-up.
        recovered_objects,
        /// Bytes of flash for blocks.
        flash_bytes,
        /// Bytes of live objects in blocks.
        flash_live_bytes,
        /// Bytes of written blocks, dead objects included.
        flash_used_bytes,
        /// Blocks out of use after a failed write.
        retired_blocks,
        /// Memory taken by the index and the other records of objects.
        index_bytes,
        /// Memory taken by the policies' histories and samples.
        history_bytes,
        /// Memory taken by the memory tier.
        tier_bytes,
        /// Memory taken by the probation queue.
        probation_bytes,
        /// Memory taken by block and read buffers.
        buffer_bytes,
        /// Bytes of live objects that are only in the memory tier or on probation.
        memory_only_bytes,
        /// Shards whose replies are running ahead of their journal.
        deferring_shards,
        /// Shards whose device has failed.
        failed_shards,
    }
}

counters! {
    /// One section of a RIPQ queue.
    SectionStats {
        /// Bytes of the objects ranked in the section.
        bytes,
        /// Device blocks in the section.
        device_blocks,
        /// Virtual blocks in the section.
        virtual_blocks,
    }
}

/// What the policy that tunes itself has chosen for a pool, and why. Shares are means over shards.
#[derive(Clone, Debug, Default, Serialize)]
pub struct TuningStats {
    /// The shards that rank by learned lifetimes. The others rank as LRU does.
    pub learned_shards: u64,
    pub lru_shards: u64,
    /// The sampled reads that the choice rests on, with older ones counting for less.
    pub sampled_reads: f64,
    /// Of the reads of keys that were stored, the share that is expected to hit, by hits or by bytes.
    pub expected_hit_ratio: f64,
    /// The same for LRU.
    pub lru_hit_ratio: f64,
    /// The share of new objects' bytes that is written once the pool is full.
    pub admitted_share: f64,
    /// For each kind of last event, the mean lifetime of its objects as a multiple of LRU's.
    pub lifetimes: BTreeMap<&'static str, f64>,
}

impl TuningStats {
    /// `lru`, `learned`, or `mixed` if the shards differ.
    pub fn ranking(&self) -> &'static str {
        match (self.learned_shards, self.lru_shards) {
            (0, _) => "lru",
            (_, 0) => "learned",
            _ => "mixed",
        }
    }

    /// `weight` is the other's part of the shards.
    fn merge(&mut self, other: &Self, weight: f64) {
        let mean = |own: &mut f64, new: f64| *own += (new - *own) * weight;
        self.learned_shards += other.learned_shards;
        self.lru_shards += other.lru_shards;
        self.sampled_reads += other.sampled_reads;
        mean(&mut self.expected_hit_ratio, other.expected_hit_ratio);
        mean(&mut self.lru_hit_ratio, other.lru_hit_ratio);
        mean(&mut self.admitted_share, other.admitted_share);
        for (&event, &lifetime) in &other.lifetimes {
            mean(self.lifetimes.entry(event).or_insert(lifetime), lifetime);
        }
    }
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct PoolStats {
    pub name: String,
    pub prefix: String,
    pub share: f64,
    pub queue: String,
    pub policy: String,
    pub insertion: String,
    pub objective: String,
    /// Present under the policy that tunes itself.
    pub tuning: Option<TuningStats>,
    pub objects: u64,
    /// Bytes of the blocks that the pool holds.
    pub flash_used_bytes: u64,
    /// ASC-IP's size threshold, as a mean over shards.
    pub threshold_bytes: Option<f64>,
    pub traffic: Traffic,
    pub evictions: Evictions,
    /// From tail to head. Empty for SIPQ and FIFO.
    pub sections: Vec<SectionStats>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct CacheStats {
    pub shards: u64,
    pub traffic: Traffic,
    pub evictions: Evictions,
    pub device: DeviceWork,
    pub prefetch: PrefetchYield,
    pub scan: ScanWork,
    /// Purges whose objects have not all been removed, in the shard that has the most.
    pub pending_purges: u64,
    pub usage: Usage,
    /// The default pool comes first.
    pub pools: Vec<PoolStats>,
}

fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 / whole as f64 }
}

impl Traffic {
    pub fn hits(&self) -> u64 {
        self.memory_hits + self.flash_hits
    }

    pub fn hit_ratio(&self) -> f64 {
        ratio(self.hits(), self.hits() + self.misses)
    }

    pub fn byte_hit_ratio(&self) -> f64 {
        ratio(self.hit_bytes, self.hit_bytes + self.missed_bytes)
    }
}

impl DeviceWork {
    /// All bytes written, for each byte admitted to flash.
    pub fn write_amplification(&self) -> f64 {
        ratio(self.written_bytes, self.admitted_bytes)
    }
}

impl PrefetchYield {
    /// Prefetched objects that still wait for their first request.
    pub fn pending(&self) -> u64 {
        self.stored.saturating_sub(self.used + self.wasted)
    }
}

impl CacheStats {
    pub fn merge(&mut self, other: &Self) {
        let weight = ratio(other.shards, self.shards + other.shards);
        self.shards += other.shards;
        self.traffic.merge(&other.traffic);
        self.evictions.merge(&other.evictions);
        self.device.merge(&other.device);
        self.prefetch.merge(&other.prefetch);
        self.scan.merge(&other.scan);
        self.pending_purges = self.pending_purges.max(other.pending_purges);
        self.usage.merge(&other.usage);
        for pool in &other.pools {
            match self.pools.iter_mut().find(|own| own.name == pool.name) {
                Some(own) => own.merge(pool, weight),
                None => self.pools.push(pool.clone()),
            }
        }
    }
}

impl PoolStats {
    fn merge(&mut self, other: &Self, weight: f64) {
        self.objects += other.objects;
        self.flash_used_bytes += other.flash_used_bytes;
        self.threshold_bytes =
            self.threshold_bytes.zip(other.threshold_bytes).map(|(own, new)| own + (new - own) * weight);
        self.tuning.iter_mut().zip(&other.tuning).for_each(|(own, new)| own.merge(new, weight));
        self.traffic.merge(&other.traffic);
        self.evictions.merge(&other.evictions);
        self.sections.resize(self.sections.len().max(other.sections.len()), SectionStats::default());
        for (own, new) in self.sections.iter_mut().zip(&other.sections) {
            own.merge(new);
        }
    }
}
