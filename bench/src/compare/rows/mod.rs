//! The rows of the comparison. Each starts its own servers.

mod disk;
mod footprint;
pub mod hit_ratio;
mod journal;
mod latency;
mod memtier;
mod objects;
mod scan;
mod throughput;
mod workers;

use anyhow::Result;

use super::results::Row;
use super::testbed::Testbed;

const KIB: u32 = 1024;
const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum RowName {
    /// 100 B values, 1 M keys in memory, 32 connections × 32 deep, ten gets a set
    Pipelined,
    /// 100 B values, 1 M keys in memory, 32 connections × 1 deep, ten gets a set
    Unpipelined,
    /// 256 KiB values, 256 MiB of them in memory, 8 × 2, ten gets a set
    LargeInMemory,
    /// 1 MB values, 256 MiB of them in memory, 8 × 2, ten gets a set
    LargestInMemory,
    /// 4 KiB gets, data 7 × the 64 MiB of memory, 32 × 8; the malloc bdev against extstore on tmpfs
    Flash,
    /// 256 KiB gets, data 7 × the 64 MiB of memory, 8 × 2; the malloc bdev against extstore on tmpfs
    LargeGets,
    /// 256 KiB sets, data 7 × the 64 MiB of memory, 8 × 2, on the malloc bdev
    LargeSets,
    /// 16 KiB gets from the disk with O_DIRECT, data 32 × the 64 MiB of memory, 32 × 8, against fio
    Disk,
    /// Latency at half of extstore's top rate, with 4 KiB values and ten gets a set, while both write and evict
    Latency,
    /// Latency at half of memcached's top rate, with 100 B values and ten gets a set, while both evict
    LatencySmall,
    /// Memory for each object on a full device, and recovery after kill -9 on one core, from 5 M to 50 M objects
    Objects,
    /// Processor time with data, 32 open connections and no requests
    Idle,
    /// The pipelined work on two workers and on one, over all keys and on one hot key
    Routing,
    /// Messages, wake-ups, locks and shared cache lines for each request, counted at 2, 8 and 32 workers
    Workers,
    /// 100 B values, 1 M keys in memory, two workers, and memtier_benchmark -t 2 -c 16 on the same two cores
    Memtier,
    /// The pipelined work with ten times the keys and the connections
    Scale,
    /// Recovery "crash" against "off" on the disk, 32 × 32, ten gets a set, with data in memory and 8 × memory
    Journal,
    /// The default recovery against "off" on the disk, only sets, 1 and 32 clients, data in memory and 8 × memory
    Overwrite,
    /// Device bytes for each delete of an object on flash, at 100 to 10,000 deletes a second from one client
    Delete,
    /// 2 GB of 16 KiB values at full speed into 128 MiB of memory and 4 GiB of disk, then read back
    Burst,
    /// Latency of gets at half the top rate during a listing of 5 M objects and a purge of half, on the disk and in memory
    Scan,
    /// Hit ratios of full caches on generated workloads, against extstore and an exact LRU
    HitRatio,
}

impl RowName {
    pub fn measure(self, testbed: &Testbed, hit_ratio: &hit_ratio::Options, row: &mut Row) -> Result<()> {
        let measure = match self {
            Self::Pipelined => throughput::pipelined,
            Self::Unpipelined => throughput::unpipelined,
            Self::LargeInMemory => throughput::large_in_memory,
            Self::LargestInMemory => throughput::largest_in_memory,
            Self::Flash => throughput::flash,
            Self::Disk => disk::against_fio,
            Self::Latency => latency::large_values,
            Self::LatencySmall => latency::small_values,
            Self::Objects => objects::memory_and_recovery,
            Self::Idle => footprint::idle,
            Self::Routing => throughput::routing,
            Self::Workers => workers::count,
            Self::Scale => throughput::scale,
            Self::Journal => journal::pipelined_mix,
            Self::Overwrite => journal::overwrites,
            Self::Delete => journal::deletes,
            Self::LargeGets => throughput::large_gets,
            Self::LargeSets => throughput::large_sets,
            Self::Memtier => memtier::two_workers,
            Self::Burst => footprint::burst,
            Self::Scan => scan::listing_and_purge,
            Self::HitRatio => return hit_ratio::measure(testbed, hit_ratio, row),
        };
        measure(testbed, row)
    }
}
