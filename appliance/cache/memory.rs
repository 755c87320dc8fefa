//! How a shard shares out its memory.

use super::blocks::Block;
use super::journal::{BLOCK_RECORD_BYTES, Journal};
use super::layout::Geometry;
use super::slots::Slots;
use super::tier::{CELL_BYTES, SEGMENTS_MIN};
use super::{CacheSettings, pool};
use crate::queue::Queue;

/// Block buffers besides the open blocks: two being written, one being evicted, and one for its survivors.
const SPARE_BUFFERS: usize = 4;
/// Leases, kills that wait for the journal, virtual blocks and the like.
const SMALL_THINGS_BYTES: usize = 384 << 10;
const INDEX_BYTES_MIN: usize = 512 << 10;

#[derive(Clone, Copy, Debug)]
pub struct MemoryPlan {
    /// RIPQ's sections in each pool.
    pub sections: usize,
    /// Blocks that can be open at once.
    pub lanes: usize,
    pub read_buffer_bytes: usize,
    /// The tables of blocks and slots, and the journal's buffers.
    pub table_bytes: usize,
    /// For the index, which takes what it needs, and the memory tier, which has the rest.
    pub shared_bytes: usize,
    pub tier_bytes_max: usize,
}

impl MemoryPlan {
    /// The block size at which all block buffers take `bytes`.
    pub fn block_bytes_within(bytes: usize, settings: &CacheSettings) -> usize {
        bytes / (pool::lanes(settings, settings.sections) + SPARE_BUFFERS)
    }

    /// Gives up sections until the block buffers take under half. The error is the least memory that would do.
    pub fn new(memory_bytes: usize, geometry: &Geometry, settings: &CacheSettings) -> Result<Self, usize> {
        let pools = settings.pools.len() + 1;
        let slot_bytes = size_of::<Block>()
            + Slots::BYTES_PER_SLOT
            + BLOCK_RECORD_BYTES
            + pools * Queue::BYTES_PER_BLOCK * 9 / 8;
        let table_bytes =
            geometry.slots as usize * slot_bytes + 2 * Journal::buffer_bytes(geometry) + SMALL_THINGS_BYTES;
        let read_buffer_bytes = (memory_bytes / 16).min(64 << 20).max(geometry.record_bytes_max() * 3 / 2);
        let shared_bytes_min = SEGMENTS_MIN * Self::segment_bytes(geometry) + INDEX_BYTES_MIN;
        let mut needed = 0;
        for sections in (1..=settings.sections.max(1)).rev() {
            let lanes = pool::lanes(settings, sections);
            let buffer_bytes = (lanes + SPARE_BUFFERS) * geometry.block_bytes;
            let taken = buffer_bytes + read_buffer_bytes + table_bytes;
            needed = taken + shared_bytes_min;
            if needed <= memory_bytes && (buffer_bytes <= memory_bytes / 2 || sections == 1) {
                let shared_bytes = memory_bytes - taken;
                let tier_bytes_max = shared_bytes;
                return Ok(Self {
                    sections,
                    lanes,
                    read_buffer_bytes,
                    table_bytes,
                    shared_bytes,
                    tier_bytes_max,
                });
            }
        }
        Err(needed)
    }

    /// A plan that limits only the places that hold objects, for the simulator.
    #[cfg(feature = "internals")]
    pub fn for_objects(memory_bytes: usize, geometry: &Geometry, settings: &CacheSettings) -> Self {
        let lanes = pool::lanes(settings, settings.sections);
        let tier_bytes_max = memory_bytes
            .saturating_sub(lanes * geometry.block_bytes)
            .max(SEGMENTS_MIN * Self::segment_bytes(geometry));
        Self {
            sections: settings.sections,
            lanes,
            read_buffer_bytes: 64 << 20,
            table_bytes: 0,
            shared_bytes: tier_bytes_max + (32 << 30),
            tier_bytes_max,
        }
    }

    pub fn block_buffers(&self) -> usize {
        self.lanes + SPARE_BUFFERS
    }

    /// The tier's segments hold four of the longest records.
    pub fn segment_bytes(geometry: &Geometry) -> usize {
        4 * (geometry.record_bytes_max() + CELL_BYTES)
    }

    /// What the tier keeps however large the index grows.
    pub fn tier_bytes_min(&self, geometry: &Geometry) -> usize {
        (self.shared_bytes / 16).min(self.tier_bytes_max).max(SEGMENTS_MIN * Self::segment_bytes(geometry))
    }
}
