//! No step of the work that grows with a shard's blocks looks at more than a fixed number of them.

use std::borrow::Cow;

use super::blocks::{BLOCKS_PER_STEP_MAX, Blocks, RecoveredRecord};
use super::checkpoint::{Checkpoint, Expiries};
use super::victim::{Choice, Mode, Pressure, Shortage, Victims};
use crate::cache::entry::{Entry, SizeCode, Tag};
use crate::cache::journal::{BLOCK_RECORD_BYTES, BlockInfo, LoggedBlock};
use crate::cache::layout::{Contents, FlashSlot, Geometry};
use crate::cache::{CacheSettings, MemoryPlan, ShardId, ShardSetup};
use crate::device::Allocator;
use crate::queue::BlockId;

const SLOTS: u32 = 20_000;
const SPARSE: u32 = 17_000;
const STEPS_MIN: usize = SLOTS as usize / BLOCKS_PER_STEP_MAX;

/// All are sparse, and one more so than the rest.
fn many_blocks() -> Blocks {
    let (block_bytes, settings) = (8 << 10, CacheSettings::default());
    let geometry = Geometry {
        journal_offset: 0,
        journal_pages: 0,
        blocks_offset: 0,
        block_bytes,
        slots: SLOTS,
        sector_bytes: 512,
        salt: 0,
        stripes: None,
    };
    let setup = ShardSetup {
        id: ShardId::new(0, 1),
        geometry,
        memory: MemoryPlan::new(64 << 20, &geometry, &settings).unwrap(),
        settings: &settings,
        share: 1.0,
        seed: 1,
        allocator: Allocator::HEAP,
        contents: Contents::Full,
    };
    let mut blocks = Blocks::new(&setup, 1 << 32);
    for slot in 0..SLOTS {
        let info = BlockInfo { generation: slot.into(), records: 1, shortest: 4000, ..BlockInfo::default() };
        let logged = LoggedBlock {
            slot: FlashSlot(slot),
            info,
            dead: Cow::default(),
            profile: None,
            touches: Cow::default(),
        };
        let entry = Entry::BLANK.with_size(SizeCode::at_least(if slot == SPARSE { 4000 } else { 6000 }));
        let record = RecoveredRecord { tag: Tag::new(u64::from(slot) + 1), offset: 0, entry, touch: None };
        blocks.add_recovered(logged, 0, &[record], |_, _, _, _| true);
    }
    blocks
}

#[test]
fn a_checkpoint_is_encoded_a_step_at_a_time() {
    let blocks = many_blocks();
    let (mut checkpoint, mut lengths) = (Checkpoint::new(Vec::new(), &blocks, &[], Expiries::Kept), vec![0]);
    while !checkpoint.step(&blocks) {
        lengths.push(checkpoint.len());
    }
    assert!(lengths.windows(2).all(|pair| pair[1] - pair[0] <= BLOCKS_PER_STEP_MAX * BLOCK_RECORD_BYTES));
    assert!(lengths.len() >= STEPS_MIN && checkpoint.len() == SLOTS as usize * 41);
}

#[test]
fn the_search_for_a_victim_goes_in_steps_and_evicts_nothing_meanwhile() {
    let (mut blocks, mut victims) = (many_blocks(), Victims::default());
    let pressure = Pressure { block_writes: 0, is_short_of_writes: false, is_in_debt: false };
    let mut choices =
        std::iter::repeat_with(|| victims.choose(Shortage::Slots, &mut blocks, pressure)).enumerate();
    let (steps, choice) = choices.find(|(_, choice)| *choice != Some(Choice::Searching)).unwrap();
    assert!(steps >= STEPS_MIN && choice == Some(Choice::Block(BlockId(SPARSE), Mode::Compact)));
}

#[test]
fn a_flush_empties_the_table_at_once_and_frees_the_slots_in_steps() {
    let mut blocks = many_blocks();
    blocks.clear();
    assert_eq!((blocks.iter().count(), blocks.live_bytes()), (0, 0));
    let freed: Vec<_> =
        std::iter::from_fn(|| blocks.is_clearing().then(|| blocks.clear_some().len())).collect();
    assert!(
        freed.iter().all(|&slots| slots <= BLOCKS_PER_STEP_MAX)
            && freed.iter().sum::<usize>() == SLOTS as usize
    );
}
