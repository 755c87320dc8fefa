//! Devices that fail a write or return damaged data.

use super::*;

#[test]
fn a_flipped_bit_in_the_last_journal_page_loses_no_delete() {
    let mut bench = Bench::new();
    bench.fill(0..20);
    bench.run(0, DELETE, &[]);
    let offset = bench.last_journal_page();
    bench.device.with_bytes(|bytes| bytes[offset + 33] ^= 1);
    bench.restart().unwrap();
    assert_eq!(bench.present(0..14), Vec::from_iter(1..14));
}

#[test]
fn a_journal_with_a_page_missing_is_not_trusted_at_all() {
    let mut bench = Bench::new();
    bench.fill(0..20);
    bench.run(0, DELETE, &[]);
    let offset = bench.last_journal_page();
    bench.run(1, DELETE, &[]);
    bench.crash();
    bench.device.with_bytes(|bytes| bytes[offset..offset + PAGE_BYTES].fill(0));
    assert!(!inspect_open(&bench.device).unwrap().is_sound());
    bench.restart().unwrap();
    assert_eq!(bench.present(0..20).len(), 0);
}

#[test]
fn a_stall_that_cannot_be_noted_fails_the_device_in_the_end_and_nothing_stale_returns() {
    let mut bench = Bench::new();
    bench.fill(0..100);
    bench.device.set_faults(|faults| faults.health = Health::Hung);
    let fence = bench.run(50, DELETE, &[]).fence;
    bench.idle(170);
    assert!(bench.rig().engines[0].passed() < fence);
    bench.idle(25);
    assert!(bench.rig().engines[0].passed() >= fence && bench.rig().store.devices()[0].failure.is_some());
    bench.fill(200..205);
    assert_eq!(bench.present(200..205).len(), 5, "it answers from memory");
    bench.device.set_faults(|faults| faults.health = Health::Working);
    bench.idle(3);
    bench.restart().unwrap();
    assert_eq!(bench.present(0..100).len(), 0);
}

#[test]
fn a_slot_that_fails_a_write_stays_retired_and_its_objects_go_elsewhere() {
    let mut bench = Bench::new();
    bench.device.set_faults(|faults| faults.write_errors = 0.05);
    bench.fill(0..400);
    bench.device.set_faults(|faults| faults.write_errors = 0.0);
    bench.idle(1);
    let retired = bench.rig().stats().usage.retired_blocks;
    assert!(retired > 0 && bench.present(0..400).len() == 400);
    bench.restart().unwrap();
    assert_eq!(bench.rig().stats().usage.retired_blocks, retired);
}

#[test]
fn the_objects_of_a_block_with_a_damaged_summary_are_sought_a_stretch_of_the_index_at_a_time() {
    let mut bench = Bench::new();
    (0..6000).for_each(|key| _ = bench.run(key, SET, &VALUE[..40]));
    let geometry = bench.rig().store.shards[0].geometry;
    bench.device.with_bytes(|bytes| bytes[geometry.blocks_offset as usize + geometry.block_bytes - 1] ^= 1);
    let (rig, mut losses) = (bench.rig.as_mut().unwrap(), vec![0]);
    for key in (6000..10_000).map(|key: u32| key.to_string()) {
        let (hash, data) = (rig.router.hash(key.as_bytes()), Cow::Borrowed(&VALUE[..40]));
        let mut request = Request { key: key.as_bytes(), hash, action: SET, data, room_bytes: 0 };
        rig.engines[0].execute(&mut request, Token(0), bench.clock.now(), |_| {});
        rig.engines[0].poll(bench.clock.advance_ms(1), &mut |_, _| {});
        losses.push(rig.stats().evictions.corrupt);
    }
    losses.dedup();
    assert!(losses.len() > 10 && losses.last() > Some(&80), "{losses:?}");
    assert_eq!(bench.present(0..80), [0; 0]);
}

#[test]
fn losing_the_only_page_of_the_journal_does_not_bring_back_the_run_before() {
    let mut bench = Bench::new();
    bench.boot.settings.cache.recovery = Recovery::Clean;
    bench.fill(0..20);
    bench.restart().unwrap();
    assert_eq!(bench.present(0..14).len(), 14);
    bench.run(0, DELETE, &[]);
    let offset = bench.rig().store.shards[0].geometry.page_offset(0, 0) as usize;
    bench.device.with_bytes(|bytes| bytes[offset..offset + PAGE_BYTES].fill(0));
    bench.restart().unwrap();
    assert_eq!(bench.present(0..20).len(), 0);
}
