//! The flash log alone on a simulated device, with a map in place of the index.

use std::collections::BTreeMap;

use super::*;
use crate::cache::command::Meta;
use crate::cache::entry::SizeCode;
use crate::cache::request::Now;
use crate::cache::{Fence, MemoryPlan, PolicyKind, ShardId, Strategy};
use crate::device::simulated::{Health, SimulatedDevice};
use crate::device::{Allocator, Blocking, Channel, Device};
use crate::queue::VirtualBlockId;

const GEOMETRY: Geometry = Geometry {
    journal_offset: 0,
    journal_pages: 32,
    blocks_offset: 256 << 10,
    stripes: None,
    block_bytes: 8 << 10,
    slots: 24,
    sector_bytes: 512,
    salt: 5,
};
/// Seven records fill a block.
const VALUE_BYTES: usize = 1100;
const UNREAD: Standing = Standing { hits: 0, bytes: VALUE_BYTES, rating: None };

#[derive(Default)]
struct Entries(BTreeMap<u64, Entry>);

impl Found for Entries {
    fn record(&mut self, _: PoolId, tag: Tag, entry: Entry, _: Option<Tag>) -> bool {
        self.0.insert(tag.bits(), entry).is_none()
    }

    fn lost(&mut self, _: PoolId, reason: EvictionReason, _: usize) {
        panic!("a block was lost: {reason:?}");
    }

    fn block_done(&mut self) {}
}

struct Rig {
    log: FlashLog,
    device: SimulatedDevice,
    channel: Box<dyn Channel>,
    entries: Entries,
    now: Now,
}

impl Rig {
    fn new() -> Self {
        Self::on(SimulatedDevice::new("d", vec![0; 512 << 10], 1), 1)
    }

    fn on(device: SimulatedDevice, seed: u64) -> Self {
        let strategy = Strategy { policy: PolicyKind::Slru(1), ..Strategy::default() };
        let settings = CacheSettings { strategy, sections: 1, ..CacheSettings::default() };
        let setup = ShardSetup {
            id: ShardId::new(0, 1),
            geometry: GEOMETRY,
            memory: MemoryPlan::new(8 << 20, &GEOMETRY, &settings).unwrap(),
            settings: &settings,
            share: 1.0,
            seed,
            allocator: Allocator::HEAP,
            contents: Contents::Full,
        };
        let (mut log, mut channel) = (FlashLog::new(&setup, seed << 32).unwrap(), device.channel().unwrap());
        let (mut entries, now, mut wait) = (Entries::default(), Now::new(1000, 0), |_| true);
        let mut disk = Blocking::new(channel.as_mut(), Allocator::HEAP, &mut wait);
        let recovering = log.read_journal(&mut disk, None, now);
        log.load_blocks(recovering, &mut disk, &mut entries).unwrap();
        log.allocate_block_buffers(setup.memory.block_buffers).unwrap();
        let mut rig = Self { log, device, channel, entries, now };
        rig.settle();
        rig
    }

    fn crash(self) -> Self {
        drop(self.channel);
        self.device.cut_power();
        Self::on(self.device, 2)
    }

    fn copy(&self, number: u64) -> FlashCopy {
        let entry = self.entries.0[&number];
        FlashCopy { tag: Tag::new(number), entry, address: entry.address() }
    }

    /// Runs the device until it has nothing to do, and returns the reads that finished.
    fn settle(&mut self) -> Vec<FinishedRead> {
        let (mut reads, mut completions) = (Vec::new(), Vec::new());
        loop {
            while self.log.submit_writes(self.now) {}
            self.log.submissions().for_each(|submission| self.channel.submit(submission));
            self.channel.poll(&mut completions);
            if completions.is_empty() {
                self.log
                    .check_invariants(&self.entries.0.keys().map(|&it| self.copy(it)).collect::<Vec<_>>());
                return reads;
            }
            reads.extend(completions.drain(..).filter_map(|done| self.log.complete(done, self.now).read));
        }
    }

    fn append(&mut self, numbers: impl Iterator<Item = u64>) {
        for number in numbers {
            let (key, value) = (&number.to_le_bytes(), &[number as u8; VALUE_BYTES]);
            let record = NewRecord::new(key, Meta::default(), 0, value, VALUE_BYTES);
            let entry = Entry::BLANK.with_size(SizeCode::at_least(record.span()));
            let address = self.log.append(&record, PoolId::DEFAULT, Tag::new(number), entry, UNREAD).unwrap();
            self.entries.0.insert(number, entry.in_block(address));
            self.settle();
        }
    }

    fn invalidate(&mut self, number: u64) {
        self.log.invalidate(self.copy(number), Cause::Removed(Removal::InPlace));
        self.entries.0.remove(&number);
    }

    fn start_read(&mut self, number: u64) -> ReadStart {
        self.log.start_read(ReaderId(number as usize), Tag::new(number), self.copy(number).entry, self.now)
    }

    /// Empties one block, and returns what was evicted from it.
    fn reclaim(&mut self, expected: Mode) -> Vec<u64> {
        let start = self.log.start_reclaim(&[Shortage::Slots], Evicted::Unread, self.now);
        assert_eq!(start, ReclaimStart::Started(expected));
        self.log.hurry_reclaims();
        let mut evicted = Vec::new();
        while self.log.is_reclaiming() {
            self.settle();
            self.log.advance_reclaims();
            match self.log.next_reclaimed() {
                Reclaimed::Record { tag, address, mode, .. } => {
                    if self.entries.0.get(&tag.bits()).is_some_and(|entry| entry.address() == address) {
                        self.relocate_or_condemn(self.copy(tag.bits()), mode);
                    }
                    self.log.advance_pass();
                }
                Reclaimed::Condemned { tag, .. } => {
                    assert!(
                        self.log.durability().journal().is_settled(),
                        "the journal has dropped its block"
                    );
                    self.invalidate(tag.bits());
                    evicted.push(tag.bits());
                }
                _ => {}
            }
        }
        evicted
    }

    fn relocate_or_condemn(&mut self, copy: FlashCopy, mode: Mode) {
        if mode != Mode::Compact && !self.log.blocks().survives(copy) {
            return assert!(!self.log.condemn(copy, EvictionReason::Capacity));
        }
        let moved = copy.entry.in_block(self.log.relocate(copy, None).unwrap());
        self.entries.0.insert(copy.tag.bits(), moved.with_virtual_block(VirtualBlockId::NONE));
    }

    fn numbers(&self) -> Vec<u64> {
        self.entries.0.keys().copied().collect()
    }
}

#[test]
fn a_record_is_read_from_its_buffer_until_its_block_is_written_and_then_from_the_device() {
    let mut rig = Rig::new();
    rig.append(1..=7);
    assert_eq!(rig.start_read(3), ReadStart::InMemory);
    assert_eq!(
        rig.log.buffered(Tag::new(3), rig.copy(3).address).unwrap().unwrap().value(),
        [3; VALUE_BYTES]
    );
    rig.append(8..=8);
    assert_eq!(rig.start_read(3), ReadStart::Started);
    let read = rig.settle().pop().unwrap();
    assert_eq!(read.reader(), ReaderId(3));
    assert_eq!(read.record(&GEOMETRY, Contents::Full).unwrap().value(), [3; VALUE_BYTES]);
}

#[test]
fn a_damaged_record_fails_its_check() {
    let mut rig = Rig::new();
    rig.append(1..=8);
    rig.device.with_bytes(|bytes| bytes[GEOMETRY.blocks_offset as usize + 100] ^= 1);
    rig.start_read(1);
    assert_eq!(rig.settle()[0].record(&GEOMETRY, Contents::Full).err(), Some(EvictionReason::Corrupt));
}

#[test]
fn an_invalidated_record_stays_gone_once_its_fence_is_passed() {
    let mut rig = Rig::new();
    rig.append(1..=15);
    rig.log.durability_mut().next_fence(Fence(1));
    rig.invalidate(2);
    assert_eq!(rig.log.durability_mut().fence_for_change(Tag::new(3)), Fence::NONE, "other keys do not wait");
    assert_eq!(rig.log.durability_mut().fence_for_change(Tag::new(2)), Fence(1));
    rig.settle();
    assert_eq!(rig.log.durability_mut().next_fence(Fence(2)), None);
    assert_eq!(rig.crash().numbers(), [1].into_iter().chain(3..=14).collect::<Vec<_>>());
}

#[test]
fn the_tail_block_loses_all_but_the_records_that_were_read() {
    let mut rig = Rig::new();
    rig.append(1..=150);
    let entry = rig.log.record_hit(rig.copy(4), Standing { hits: 1, ..UNREAD });
    rig.entries.0.insert(4, entry);
    assert_eq!(rig.reclaim(Mode::Evict(EvictionReason::Capacity)), [1, 2, 3, 5, 6, 7]);
    assert_eq!(
        rig.log.buffered(Tag::new(4), rig.copy(4).address).unwrap().unwrap().value(),
        [4; VALUE_BYTES]
    );
}

#[test]
fn a_mostly_dead_block_goes_before_the_tail_and_loses_nothing() {
    let mut rig = Rig::new();
    rig.append(1..=150);
    (71..=75).for_each(|number| rig.invalidate(number));
    assert_eq!(rig.reclaim(Mode::Compact), [0u64; 0]);
    assert_eq!((rig.numbers().len(), rig.log.work().rewritten_bytes), (145, 2 * 1144));
}

#[test]
fn a_relocated_record_outlasts_a_crash_though_its_new_block_is_not_full() {
    let mut rig = Rig::new();
    rig.append(1..=141);
    (71..=75).for_each(|number| rig.invalidate(number));
    rig.reclaim(Mode::Compact);
    let numbers = rig.numbers();
    assert_eq!(rig.crash().numbers(), numbers);
}

#[test]
fn reads_stall_after_a_fifth_of_the_timeout_and_writes_after_all_of_it() {
    let mut rig = Rig::new();
    rig.append(1..=8);
    rig.device.set_faults(|faults| faults.health = Health::Hung);
    rig.start_read(1);
    rig.append(9..=15);
    let mut at = |tenths: u64| {
        assert_eq!(rig.log.tick(Now::new(1000, tenths * 100_000_000)), None);
        (rig.log.own_pace().reads_are_stalled, rig.log.own_pace().writes)
    };
    let paces: Vec<_> = (0..=100).map(&mut at).collect();
    assert_eq!([paces[19], paces[20]], [(false, Delay::None), (true, Delay::Late)]);
    assert_eq!([paces[99], paces[100]], [(true, Delay::Late), (true, Delay::Stalled)]);
}
