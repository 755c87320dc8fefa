//! A shard's objects with no device, for tests.

use super::balance::MemoryBalance;
use super::{Arrival, Objects, Progress, Tier};
use crate::cache::command::Meta;
use crate::cache::entry::Tag;
use crate::cache::ids::PoolId;
use crate::cache::layout::{Contents, Geometry, NewRecord};
use crate::cache::{CacheSettings, MemoryPlan, ShardId, ShardSetup};
use crate::device::Allocator;

const GEOMETRY: Geometry = Geometry {
    journal_offset: 0,
    journal_pages: 0,
    blocks_offset: 0,
    block_bytes: 64 << 10,
    slots: 16,
    sector_bytes: 512,
    salt: 0,
    stripes: None,
};
pub const NOW: u32 = 1000;
pub const VALUE: [u8; 4000] = [7; 4000];

pub struct Rig {
    pub objects: Objects,
    memory: MemoryPlan,
    pub stored: u64,
}

pub fn tag(key: u64) -> Tag {
    Tag::new(xxhash_rust::xxh3::xxh3_64(&key.to_le_bytes()))
}

impl Rig {
    pub fn new() -> Self {
        let settings = CacheSettings { memory_only: true, ..CacheSettings::default() };
        let memory = MemoryPlan::new(6 << 20, &GEOMETRY, &settings).unwrap();
        let setup = ShardSetup {
            id: ShardId::new(0, 1),
            geometry: GEOMETRY,
            memory,
            settings: &settings,
            share: 1.0,
            seed: 1,
            allocator: Allocator::HEAP,
            contents: Contents::Full,
        };
        let mut objects = Objects::new(&setup).unwrap();
        objects.start_without_device("there is none".into());
        Self { objects, memory, stored: 0 }
    }

    pub fn store_next(&mut self) {
        let key = self.stored.to_le_bytes();
        let record = NewRecord::new(&key, Meta::default(), NOW, &[], VALUE.len());
        let mut writing = self.objects.begin_write(tag(self.stored), PoolId::DEFAULT, &record, Arrival::New);
        while self.objects.write(&key, &VALUE, &mut writing, NOW) != Progress::Done {
            assert!(self.objects.demote_some(NOW));
        }
        self.stored += 1;
    }

    pub fn read(&mut self, key: u64) -> bool {
        let entry = self.objects.entry(tag(key));
        entry.is_some_and(|it| self.objects.read_from_tier(it, &key.to_le_bytes(), usize::MAX, NOW).is_some())
    }

    /// As when the index is about to grow. What was taken before is given back.
    pub fn take_from_the_tier(&mut self, segments: usize) {
        let shared_bytes = self.memory.shared_bytes - segments * self.objects.tier.segment_bytes();
        let memory = MemoryPlan { shared_bytes, ..self.memory };
        self.objects.balance = MemoryBalance::new(&memory, Tier::bytes_min(&GEOMETRY));
        self.objects.balance_memory();
    }
}
