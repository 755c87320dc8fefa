//! What stays and what goes when flash or memory is short.

use super::*;
use crate::cache::WriteBudget;
use crate::cache::command::{Arithmetic, Invalidate, Store, StoreMode};

#[test]
fn an_index_that_loses_its_memory_keeps_the_objects_that_were_read_and_can_grow_again() {
    let mut bench = Bench::new();
    let mut boot = bench.boot.clone();
    (0..5000).for_each(|key| _ = bench.run(key, SET, &VALUE[..50]));
    (0..200).for_each(|key| _ = bench.run(key, GET, &[]));
    boot.index_bytes = 24 << 10;
    bench.rig().reconfigure(&boot);
    bench.idle(1);
    let usage = bench.rig().stats().usage;
    assert!(usage.index_bytes <= 24 << 10 && (1000..1500).contains(&usage.objects), "{usage:?}");
    assert_eq!(bench.rig().stats().evictions.index_full, 5000 - usage.objects);
    assert_eq!([bench.present(0..200).len(), bench.present(4500..5000).len()], [200, 500]);
    boot.index_bytes = 4 << 20;
    bench.rig().reconfigure(&boot);
    (5000..9000).for_each(|key| _ = bench.run(key, SET, &VALUE[..50]));
    assert_eq!(bench.rig().stats().usage.objects, usage.objects + 4000);
}

#[test]
fn a_removed_pool_goes_first_but_for_the_objects_that_were_read() {
    let mut bench = Bench::new();
    let (without, mut with) = (bench.boot.clone(), bench.boot.clone());
    let strategy = with.settings.cache.strategy;
    let pool = crate::cache::PoolSettings { name: "ones".into(), prefix: "1".into(), share: 0.5, strategy };
    with.settings.cache.pools.push(pool);
    bench.rig().reconfigure(&with);
    bench.fill(2000..2100);
    bench.fill(1000..1200);
    bench.rig().reconfigure(&without);
    (1000..1020).for_each(|key| assert_eq!(bench.run(key, GET, &[]).status, Status::Ok));
    bench.fill(3000..3520);
    bench.rig().engines[0].shards().for_each(|shard| shard.check_invariants());
    assert_eq!([1000..1020, 1020..1070, 2000..2100].map(|keys| bench.present(keys).len()), [20, 0, 100]);
}

#[test]
fn a_mostly_dead_device_evicts_nothing_that_is_live() {
    let mut bench = Bench::new();
    for key in 0..3000 {
        bench.run(key, SET, VALUE);
        if key % 10 != 0 {
            bench.run(key, DELETE, &[]);
        }
    }
    assert_eq!(bench.present(0..3000), Vec::from_iter((0..3000).step_by(10)));
}

#[test]
fn expired_objects_make_room_before_live_ones() {
    let mut bench = Bench::new();
    bench.fill(0..200);
    for key in 200..3000 {
        let expires_at = bench.clock.advance_ms(20).unix + 1;
        bench.run(key, Action::Client(Command::Set { flags: 0, expires_at }), VALUE);
    }
    assert_eq!(bench.present(0..200).len(), 200);
}

#[test]
fn an_index_too_small_for_the_data_keeps_the_head_of_the_queue() {
    let mut bench = Bench::new();
    bench.fill(0..500);
    bench.idle(20);
    bench.boot.index_bytes = 4 << 10;
    bench.restart().unwrap();
    let present = bench.present(0..500);
    assert!(present.len() > 200 && present == Vec::from_iter(500 - present.len()..500), "{present:?}");
    assert_eq!(bench.rig().stats().evictions.index_full as usize, 500 - present.len());
}

#[test]
fn a_full_index_evicts() {
    let mut bench = Bench::new();
    bench.boot.index_bytes = 8 << 10;
    bench.restart().unwrap();
    (0..5000).for_each(|key| assert_eq!(bench.run(key, SET, b"small").status, Status::Ok));
    let stats = bench.rig().stats();
    assert_eq!((stats.usage.objects + stats.evictions.index_full, stats.evictions.capacity), (5000, 0));
    assert!(stats.usage.objects < 500 && bench.present(4990..5000).len() == 10);
}

#[test]
fn a_cache_that_has_emptied_admits_everything_again() {
    let mut bench = Bench::new();
    bench.boot.settings.cache.strategy = Strategy::default();
    bench.restart().unwrap();
    (0..4000).for_each(|key| _ = bench.run(key, SET, &VALUE[..200]));
    assert!(bench.rig().stats().evictions.capacity > 0);
    (0..4000).for_each(|key| _ = bench.run(key, DELETE, &[]));
    bench.idle(2);
    bench.fill(0..400);
    assert_eq!(bench.present(0..400).len(), 400);
}

#[test]
fn dead_records_that_outgrow_their_memory_are_compacted_away() {
    let mut bench = Bench::new();
    bench.boot.index_bytes = 24 << 10;
    bench.restart().unwrap();
    (0..1100).for_each(|key| _ = bench.run(key, SET, &VALUE[..if key % 2 == 0 { 1 } else { 1000 }]));
    (0..1100).step_by(2).for_each(|key| _ = bench.run(key, DELETE, &[]));
    assert_eq!(bench.present(0..1100).len(), 550);
    assert!(bench.rig().stats().device.rewritten_bytes > 0);
}

#[test]
fn a_start_on_a_full_device_evicts_nothing_until_something_is_written() {
    let mut bench = Bench::new();
    bench.fill(0..2000);
    bench.rig.as_mut().unwrap().stop(&bench.clock);
    let objects = bench.rig().stats().usage.objects;
    bench.restart().unwrap();
    bench.idle(5);
    assert_eq!(bench.present(0..2000).len() as u64, objects);
}

#[test]
fn a_value_that_cannot_be_held_is_refused_and_the_old_one_goes() {
    let mut bench = Bench::new();
    bench.fill(0..2000);
    assert_eq!(bench.run(1999, SET, &vec![1; 900 << 10]).status, Status::TooLarge);
    assert_eq!(bench.run(0, SET, &vec![1; 400 << 10]).status, Status::Ok);
    assert_eq!([0, 1999].map(|key| bench.run(key, GET, &[]).status), [Status::Ok, Status::NotFound]);
}

#[test]
fn an_object_that_began_on_probation_stays_for_as_long_as_it_is_being_changed() {
    let store = |mode| Action::Client(Command::Store(Store::new(mode, 0, 0)));
    let changes = [
        SET,
        store(StoreMode::Replace),
        store(StoreMode::Append),
        Action::Client(Command::Arithmetic(Arithmetic::default())),
        Action::Client(Command::Invalidate(Invalidate { stale: true, ..Invalidate::default() })),
    ];
    for change in changes {
        let mut bench = Bench::new();
        bench.boot.settings.cache.write_budget = Some(WriteBudget::BytesPerSecond(1));
        bench.restart().unwrap();
        bench.fill(1..500);
        assert!(bench.rig().stats().evictions.write_budget > 0);
        bench.run(0, SET, b"1");
        for key in 500..1000 {
            bench.fill(key..key + 1);
            assert_eq!(bench.present(0..1), [0], "{change:?}, after key {key}");
            assert_eq!(bench.run(0, change, b"1").status, Status::Ok);
        }
    }
}
