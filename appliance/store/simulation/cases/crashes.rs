//! What a kill or a power cut keeps.

use super::*;

#[test]
fn a_crash_keeps_every_sealed_block_and_its_place_in_the_queue() {
    let mut bench = Bench::new();
    bench.fill(0..2000);
    let before = bench.present(0..2000);
    bench.restart().unwrap();
    let after = bench.present(0..2000);
    assert!(
        after.len() > 600 && before.starts_with(&after) && before.len() - after.len() <= 7,
        "only the open block is lost"
    );
    bench.fill(2000..2300);
    let left = bench.present(0..2000);
    assert!(left.len() > 300 && left.len() < after.len() && after.ends_with(&left), "the oldest go first");
}

#[test]
fn an_overwritten_value_reaches_flash_once_it_is_left_alone() {
    let mut bench = Bench::new();
    bench.fill(0..14);
    bench.fill(0..14);
    bench.idle(65);
    bench.fill(100..108);
    bench.restart().unwrap();
    assert_eq!(bench.present(0..14).len(), 14);
}

#[test]
fn frequent_overwrites_stop_waiting_and_a_kill_loses_nothing_by_it() {
    let mut bench = Bench::overwritten();
    bench.kill();
    assert_eq!(bench.present(0..3000), Vec::from_iter(1000..3000));
}

#[test]
fn a_power_cut_among_frequent_overwrites_drops_only_the_marked_blocks() {
    let mut bench = Bench::overwritten();
    bench.restart().unwrap();
    let present = bench.present(0..3000);
    assert!(present[0] >= 1000 && present.ends_with(&Vec::from_iter(1200..3000)), "{present:?}");
    assert!(bench.rig().stats().evictions.lost_log > 0);
}

#[test]
fn once_overwrites_have_become_rare_a_power_cut_loses_nothing() {
    let mut bench = Bench::overwritten();
    bench.idle(60);
    bench.restart().unwrap();
    assert_eq!(bench.present(0..3000).len(), 3000);
}

#[test]
fn a_kill_while_writers_outrun_a_full_device_keeps_the_objects_that_are_being_moved() {
    let is_hot = |key: &usize| key.is_multiple_of(3);
    let mut losses = Vec::new();
    for steps in (1000..3000).step_by(97) {
        let mut bench = Bench::new();
        bench.fill(0..500);
        bench.idle(20);
        bench.device.set_faults(|faults| faults.delay = 0.9);
        let (rig, mut next_key) = (bench.rig.as_mut().unwrap(), 1000..);
        for step in 0..steps {
            let hot = (0..500).filter(is_hot).cycle().skip(step * 4).take(4).map(|key| (key, GET));
            for (key, action) in hot.chain(next_key.by_ref().take(1).map(|key| (key, SET))) {
                let (key, data) = (key.to_string(), Cow::Borrowed(VALUE));
                let hash = rig.router.hash(key.as_bytes());
                let mut request = Request { key: key.as_bytes(), hash, action, data, room_bytes: usize::MAX };
                rig.engines[0].execute(&mut request, Token(0), bench.clock.now(), |_| {});
            }
            rig.engines[0].poll(bench.clock.advance_ms(1), &mut |_, _| {});
        }
        let stats = rig.stats();
        assert!(
            stats.traffic.misses == 0 && stats.device.write_waits > 0 && stats.device.rewritten_bytes > 0
        );
        bench.kill();
        bench.device.set_faults(|faults| faults.delay = 0.0);
        losses.push(167 - bench.present(0..500).into_iter().filter(is_hot).count());
    }
    assert!(losses.iter().all(|&lost| lost == 0), "{losses:?}");
}

#[test]
fn a_stop_leaves_the_spare_slot_for_the_next_run_even_if_this_one_kept_no_journal() {
    for (recovery, keys) in
        [Recovery::Crash, Recovery::Clean].into_iter().flat_map(|it| [(it, 900), (it, 903)])
    {
        let mut bench = Bench::new();
        bench.boot.settings.cache.recovery = recovery;
        bench.restart().unwrap();
        bench.fill(0..keys);
        bench.rig.as_mut().unwrap().stop(&bench.clock);
        bench.boot.settings.cache.recovery = Recovery::Crash;
        bench.restart().unwrap();
        let usage = bench.rig().stats().usage;
        let free_slots = (usage.flash_bytes - usage.flash_used_bytes) / (8 << 10);
        assert!((1..=2).contains(&free_slots), "{free_slots} under {recovery:?}, with {keys} keys");
    }
}

#[test]
fn under_overwrites_blocks_share_flushes_syncs_and_commits() {
    const KEYS: usize = 14_000;
    let (mut bench, mut random) = (Bench::new(), fastrand::Rng::with_seed(1));
    bench.rig = None;
    bench.device = SimulatedDevice::new("d", vec![0; 32 << 20], 1);
    bench.memory = Arc::new(SharedMemory::with_full_size_logs());
    bench.start().unwrap();
    bench.fill(0..KEYS);
    let mut overwrite_at_10_000_a_second = |sets: usize| {
        let rig = bench.rig.as_mut().unwrap();
        for count in 0..sets {
            let now = bench.clock.advance_ms(count.is_multiple_of(10).into());
            let key = random.usize(..KEYS).to_string();
            let (hash, data) = (rig.router.hash(key.as_bytes()), Cow::Borrowed(VALUE));
            let mut request = Request { key: key.as_bytes(), hash, action: SET, data, room_bytes: 0 };
            rig.engines[0].execute(&mut request, Token(0), now, |_| {});
            while rig.engines[0].poll(now, &mut |_, _| {}) {}
        }
        rig.stats().device
    };
    let [before, after] = [KEYS, 7000].map(&mut overwrite_at_10_000_a_second);
    let blocks = after.block_writes - before.block_writes;
    assert!(blocks > 900 && after.rewritten_bytes > before.rewritten_bytes, "{after:?}");
    let counts = [
        after.flushes - before.flushes,
        after.journal_writes - before.journal_writes,
        after.partial_writes - before.partial_writes,
    ];
    assert!(counts.iter().all(|count| (1..blocks / 2).contains(count)), "{counts:?} for {blocks} blocks");
    // No block waits for a batch that never comes.
    bench.idle(70);
    bench.restart().unwrap();
    assert_eq!(bench.present(0..KEYS).len(), KEYS);
}

#[test]
fn the_journal_names_no_block_that_a_power_cut_can_take_even_if_a_flush_fails() {
    for (keys, fails) in (7..40).flat_map(|keys| [(keys, false), (keys, true)]) {
        let mut bench = Bench::new();
        bench.fill(0..keys);
        bench.device.set_faults(|faults| faults.fails_next_flush = fails);
        // These seal one block.
        bench.fill(1000..1007);
        assert_eq!(bench.rig().stats().device.write_errors, u64::from(fails));
        bench.restart().unwrap();
        (0..keys).for_each(|key| assert_eq!(bench.run(key, GET, &[]).status, Status::Ok));
        assert_eq!(bench.rig().stats().device.checksum_errors, 0);
    }
}

#[test]
fn after_a_failed_flush_each_block_is_written_durably() {
    let mut bench = Bench::new();
    bench.device.set_faults(|faults| faults.fails_next_flush = true);
    bench.fill(0..100);
    let (cached_writes, before) = (bench.device.cached_writes(), bench.rig().stats().device);
    assert!(cached_writes > 0 && before.write_errors == 1, "{before:?}");
    bench.fill(100..200);
    bench.idle(20);
    let after = bench.rig().stats().device;
    assert!(after.block_writes > before.block_writes && after.partial_writes > before.partial_writes);
    assert_eq!(bench.device.cached_writes(), cached_writes);
}

#[test]
fn a_touch_copies_no_value_and_outlasts_a_crash_and_the_old_expiry() {
    let mut bench = Bench::new();
    let now = bench.clock.now().unix;
    let value = |key| &[7; 5000][..if key % 10 == 0 { 5000 } else { 1100 }];
    (0..100).for_each(|key| {
        _ = bench.run(key, Action::Client(Command::Set { flags: 0, expires_at: now + 40 }), value(key))
    });
    bench.idle(20);
    let admitted = bench.rig().stats().device.admitted_bytes;
    let touch = Action::Client(Command::Touch { expires_at: now + 9000, value: false });
    (0..100).step_by(2).for_each(|key| _ = bench.run(key, touch, &[]));
    bench.idle(60);
    assert_eq!(bench.rig().stats().device.admitted_bytes, admitted);
    bench.restart().unwrap();
    assert_eq!(bench.present(0..100), Vec::from_iter((0..100).step_by(2)));
}

#[test]
fn what_is_left_alone_for_a_minute_outlasts_a_power_cut_though_it_fills_no_block() {
    let mut bench = Bench::new();
    bench.idle(1);
    bench.fill(0..3);
    bench.fill(2..3);
    bench.idle(60);
    bench.restart().unwrap();
    assert_eq!(bench.present(0..3).len(), 3);
}

#[test]
fn an_expiry_set_after_the_clock_was_put_back_holds_across_a_restart() {
    let mut bench = Bench::new();
    bench.clock.step_wall(-3600);
    let expires_at = bench.clock.now().unix + 30;
    bench.run(0, Action::Client(Command::Set { flags: 0, expires_at }), VALUE);
    bench.fill(1..20);
    bench.crash();
    bench.clock.advance_ms(40_000);
    bench.restart().unwrap();
    assert_eq!(bench.present(0..10), Vec::from_iter(1..10));
}

#[test]
fn what_a_step_forwards_has_expired_stays_so_if_the_step_is_undone_after_a_crash() {
    let mut bench = Bench::new();
    let set = Action::Client(Command::Set { flags: 0, expires_at: bench.clock.now().unix + 600 });
    (0..2).for_each(|key| _ = bench.run(key, set, VALUE));
    bench.fill(2..3);
    bench.idle(20);
    bench.clock.step_wall(3600);
    let miss = bench.run(0, Action::Client(Command::Get), &[]);
    assert!(miss.status == Status::NotFound && miss.fence != Fence::NONE);
    assert!(bench.rig().engines[0].passed() >= miss.fence);
    bench.clock.step_wall(-3600);
    bench.restart().unwrap();
    assert_eq!(bench.present(0..3), [2]);
}

#[test]
fn a_delayed_flush_holds_if_a_power_cut_loses_the_flush_that_was_to_replace_it() {
    let mut bench = Bench::new();
    bench.fill(0..20);
    bench.idle(60);
    let now = bench.clock.now();
    bench.rig().engines[0].flush_all(Some(now.unix + 30), now);
    bench.idle(1);
    let now = bench.clock.now();
    let unacknowledged = bench.rig().engines[0].flush_all(None, now);
    assert!(bench.rig().engines[0].passed() < unacknowledged);
    bench.crash();
    bench.start().unwrap();
    assert_eq!(bench.present(0..20).len(), 20);
    bench.idle(30);
    assert_eq!(bench.present(0..20).len(), 0);
}
