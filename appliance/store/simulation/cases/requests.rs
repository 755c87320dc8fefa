//! What a request costs, and what it waits for.

use super::*;

#[test]
fn changes_that_queue_behind_each_other_stop_waiting_after_three_commits_and_lone_ones_do_not() {
    let deferring_shards_after = |is_queued: bool| {
        let mut bench = Bench::new();
        bench.fill(0..100);
        bench.idle(20);
        for key in [0, 2, 4] {
            bench.device.set_faults(|faults| faults.holds_writes = is_queued);
            bench.overwrite_at_5000_a_second(key..key + 2);
            bench.device.set_faults(|faults| faults.holds_writes = false);
            bench.run(key, GET, &[]);
        }
        bench.rig().stats().usage.deferring_shards
    };
    assert_eq!([true, false].map(deferring_shards_after), [1, 0]);
}

#[test]
fn a_set_of_a_new_key_waits_for_nothing_and_an_overwrite_on_flash_does() {
    let mut bench = Bench::new();
    bench.fill(0..100);
    assert_eq!(bench.run(100, SET, VALUE).fence, Fence::NONE);
    assert_ne!(bench.run(0, SET, VALUE).fence, Fence::NONE);
    assert_eq!(bench.run(0, SET, VALUE).fence, Fence::NONE, "now it has no flash copy");
}

#[test]
fn a_second_delete_waits_for_the_first_ones_record() {
    let mut bench = Bench::new();
    bench.fill(0..100);
    bench.device.set_faults(|faults| faults.health = Health::Hung);
    bench.run(0, DELETE, &[]);
    let again = bench.run(0, DELETE, &[]);
    assert!(again.status == Status::NotFound && again.fence > bench.rig().engines[0].passed());
}

#[test]
fn a_flash_hit_is_one_read_and_a_miss_is_none() {
    let mut bench = Bench::new();
    bench.fill(0..300);
    bench.restart().unwrap();
    (0..100).chain(1000..1100).for_each(|key| _ = bench.run(key, GET, &[]));
    let stats = bench.rig().stats();
    assert_eq!((stats.traffic.flash_hits, stats.traffic.misses, stats.device.object_reads), (100, 100, 100));
    assert_eq!(stats.device.block_writes, 0, "reads cause no writes");
}

#[test]
fn a_fill_loses_to_a_delete_that_came_during_the_fetch() {
    let mut bench = Bench::new();
    let fill = |lease: Option<Lease>| Action::Fill {
        lease: lease.unwrap(),
        flags: 0,
        expires_at: 0,
        prefetched: false,
    };
    let first = bench.run(1, Action::ClientOrLease(Command::Get), &[]).lease;
    assert_eq!(bench.run(1, Action::Lease, &[]).lease, first);
    bench.run(1, DELETE, &[]);
    let second = bench.run(1, Action::Lease, &[]).lease;
    assert_eq!(bench.run(1, fill(first), VALUE).status, Status::NotStored);
    assert_eq!(bench.run(1, fill(second), VALUE).status, Status::Ok);
}

#[test]
fn with_commit_always_every_overwrite_on_flash_waits() {
    let mut bench = Bench::new();
    bench.boot.settings.cache.commit = Commit::Always;
    bench.restart().unwrap();
    bench.fill(0..500);
    assert_eq!(bench.overwrite_at_5000_a_second(0..400), 400);
}

#[test]
fn a_reader_of_a_new_expiry_waits_until_it_is_durable() {
    let mut bench = Bench::new();
    bench.fill(0..100);
    let expires_at = bench.clock.now().unix + 600;
    let touch = Action::Client(Command::Touch { expires_at, value: false });
    bench.device.set_faults(|faults| faults.health = Health::Hung);
    let fences = [touch, touch, GET].map(|action| bench.run(0, action, &[]).fence);
    let passed = bench.rig().engines[0].passed();
    assert!(fences.iter().all(|&fence| fence > passed), "{fences:?}");
}
