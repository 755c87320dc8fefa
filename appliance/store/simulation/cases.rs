//! Particular crashes and kinds of damage, one a test.

mod stalls;

use std::borrow::Cow;

use std::sync::Arc;

use super::listing::Listing;
use super::machine::{Clock, SharedMemory};
use super::rig::{Boot, Rig};
use crate::cache::command::{Command, Status};
use crate::cache::layout::PAGE_BYTES;
use crate::cache::{
    Action, CacheSettings, Commit, Fence, Insertion, KeySet, Lease, Outcome, PolicyKind, QueueKind, Recovery,
    Request, Strategy, Token,
};
use crate::device::simulated::{Health, SimulatedDevice};
use crate::store::inspect::inspect_open;
use crate::store::{StoreError, StoreSettings};

const SET: Action = Action::Client(Command::Set { flags: 0, expires_at: 0 });
const GET: Action = Action::Client(Command::Get);
const DELETE: Action = Action::Client(Command::Delete { cas: None });
/// Seven of these fill a block.
const VALUE: &[u8] = &[7; 1100];

struct Bench {
    device: SimulatedDevice,
    boot: Boot,
    clock: Clock,
    memory: Arc<SharedMemory>,
    rig: Option<Rig>,
}

struct Got {
    status: Status,
    lease: Option<Lease>,
    fence: Fence,
}

impl Bench {
    /// One shard of about 100 blocks of 8 KiB, under plain LRU.
    fn new() -> Self {
        let strategy = Strategy {
            queue: QueueKind::Ripq,
            policy: PolicyKind::Slru(1),
            insertion: Insertion::Head,
            ..Strategy::default()
        };
        let cache = CacheSettings { strategy, ..CacheSettings::default() };
        let settings = StoreSettings { block_bytes: Some(8 << 10), cache, ..StoreSettings::default() };
        let boot = Boot {
            settings,
            workers: 1,
            tier_bytes: 32 << 10,
            index_bytes: 1 << 20,
            read_buffer_bytes: 1 << 20,
            seed: 1,
        };
        let mut bench = Self {
            device: SimulatedDevice::new("d", vec![0; 1 << 20], 1),
            boot,
            clock: Clock::default(),
            memory: Arc::default(),
            rig: None,
        };
        bench.restart().unwrap();
        bench
    }

    fn rig(&mut self) -> &mut Rig {
        self.rig.as_mut().unwrap()
    }

    fn crash(&mut self) {
        self.rig = None;
        self.device.cut_power();
        self.memory.clear();
        self.clock.forget_lead();
    }

    /// A device of small objects, of which the first third have just been overwritten.
    fn overwritten() -> Self {
        let mut bench = Self::new();
        bench.boot.tier_bytes = 1 << 20;
        bench.restart().unwrap();
        (0..3000).for_each(|key| _ = bench.run(key, SET, &VALUE[..100]));
        bench.idle(20);
        let waits = bench.overwrite_at_5000_a_second(0..1000);
        assert!(waits < 100, "{waits} waits");
        bench
    }

    /// Restarts after the process alone has died.
    fn kill(&mut self) {
        self.rig = None;
        self.device.lose_process();
        self.start().unwrap();
    }

    fn restart(&mut self) -> Result<(), StoreError> {
        self.crash();
        self.start()
    }

    fn start(&mut self) -> Result<(), StoreError> {
        self.boot.seed += 1;
        self.rig =
            Some(Rig::start(std::slice::from_ref(&self.device), &self.boot, &self.clock, &self.memory)?);
        Ok(())
    }

    /// Runs a request, and then the engine until it has nothing to do.
    fn run(&mut self, key: usize, action: Action, data: &[u8]) -> Got {
        let (key, rig) = (key.to_string(), self.rig.as_mut().unwrap());
        let hash = rig.router.hash(key.as_bytes());
        let mut request =
            Request { key: key.as_bytes(), hash, action, data: Cow::Borrowed(data), room_bytes: usize::MAX };
        let mut got = None;
        let mut keep = |reply: crate::cache::Reply<'_>| {
            got = Some(Got { status: reply.status, lease: reply.lease, fence: reply.fence })
        };
        rig.engines[0].execute(&mut request, Token(0), self.clock.now(), &mut keep);
        while rig.engines[0].poll(self.clock.advance_ms(1), &mut |_, reply| keep(reply)) {}
        got.unwrap()
    }

    fn fill(&mut self, keys: std::ops::Range<usize>) {
        keys.for_each(|key| assert_eq!(self.run(key, SET, VALUE).status, Status::Ok));
    }

    fn present(&mut self, keys: std::ops::Range<usize>) -> Vec<usize> {
        keys.filter(|&key| self.run(key, Action::Client(Command::Inspect), &[]).status == Status::Ok)
            .collect()
    }

    /// Returns how many of the replies had to wait.
    fn overwrite_at_5000_a_second(&mut self, keys: impl Iterator<Item = usize>) -> usize {
        let (rig, mut waits) = (self.rig.as_mut().unwrap(), 0);
        for (count, key) in keys.map(|key| key.to_string()).enumerate() {
            let now = self.clock.advance_ms(count.is_multiple_of(5).into());
            let (hash, data) = (rig.router.hash(key.as_bytes()), Cow::Borrowed(&b"new"[..]));
            let mut request = Request { key: key.as_bytes(), hash, action: SET, data, room_bytes: 0 };
            rig.engines[0].execute(&mut request, Token(0), now, |reply| {
                waits += usize::from(reply.fence != Fence::NONE)
            });
            rig.engines[0].poll(now, &mut |_, _| {});
        }
        waits
    }

    fn idle(&mut self, seconds: u64) {
        for _ in 0..seconds * 10 {
            let now = self.clock.advance_ms(100);
            while self.rig().engines[0].poll(now, &mut |_, _| {}) {}
        }
    }

    /// A first run uses the second half, and makes one more write to void the first.
    fn last_journal_page(&mut self) -> usize {
        let page = self.rig().stats().device.journal_writes as u32 - 2;
        self.rig().store.shards[0].geometry.page_offset(1, page) as usize
    }
}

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
fn a_value_that_cannot_be_held_is_refused_and_the_old_one_goes() {
    let mut bench = Bench::new();
    bench.fill(0..2000);
    assert_eq!(bench.run(1999, SET, &vec![1; 900 << 10]).status, Status::TooLarge);
    assert_eq!(bench.run(0, SET, &vec![1; 400 << 10]).status, Status::Ok);
    assert_eq!([0, 1999].map(|key| bench.run(key, GET, &[]).status), [Status::Ok, Status::NotFound]);
}

impl Bench {
    fn purge(&mut self, prefix: &str) {
        let (keys, now) = (KeySet::with_prefix(prefix.as_bytes()).unwrap(), self.clock.now());
        self.rig().engines[0].purge(&keys, now);
    }

    fn list(&mut self) -> Vec<String> {
        let engines = &mut self.rig.as_mut().unwrap().engines;
        let mut listing = Listing::start(engines, 0);
        while !listing.go_on(engines) {
            engines[0].poll(self.clock.advance_ms(1), &mut |_, _| {});
        }
        listing.into_keys()
    }

    /// Starts a set under the hash of another key, or of its own, and says whether it has to wait.
    fn begin(&mut self, key: &str, hashed: &str, data: &[u8]) -> bool {
        let (now, rig) = (self.clock.now(), self.rig());
        let (key, hash, data) = (key.as_bytes(), rig.router.hash(hashed.as_bytes()), Cow::Borrowed(data));
        let mut request = Request { key, hash, action: SET, data, room_bytes: 0 };
        rig.engines[0].execute(&mut request, Token(0), now, |_| {}) != Outcome::Done
    }
}

#[test]
fn a_record_under_a_hash_that_is_not_its_keys_is_not_listed_but_is_purged() {
    let mut bench = Bench::new();
    bench.begin("left-behind", "another", VALUE);
    bench.fill(0..100);
    assert_eq!(bench.list().len(), 100);
    bench.purge("left");
    bench.idle(1);
    assert_eq!(bench.rig().stats().usage.objects, 100);
}

#[test]
fn a_key_whose_overwrite_waits_for_room_is_listed_and_a_purge_cancels_the_write() {
    let mut bench = Bench::new();
    bench.boot.tier_bytes = 64 << 10;
    bench.restart().unwrap();
    bench.fill(0..1);
    bench.device.set_faults(|faults| faults.health = Health::Hung);
    let waiting =
        (1..).find(|key| bench.begin(&format!("other{key}"), &format!("other{key}"), VALUE)).unwrap();
    assert!(bench.begin("0", "0", &[1; 19_000]), "the write found room");
    let listed = bench.list();
    assert!(listed.len() == waiting + 1 && listed.contains(&"0".to_owned()), "{listed:?}");
    bench.purge("0");
    bench.idle(1);
    assert_eq!(bench.rig().stats().pending_purges, 0);
    bench.device.set_faults(|faults| faults.health = Health::Working);
    bench.idle(1);
    assert!(bench.present(0..1).is_empty());
}

#[test]
fn damage_to_a_key_does_not_let_its_object_outlast_a_purge() {
    let mut bench = Bench::new();
    bench.fill(7000..7100);
    bench.idle(20);
    bench.restart().unwrap();
    bench.device.with_bytes(|bytes| {
        let at = memchr::memmem::find(bytes, b"7000\x07\x07").unwrap();
        bytes[at] = b'8';
    });
    bench.purge("7");
    bench.idle(1);
    let stats = bench.rig().stats();
    assert_eq!([stats.usage.objects, stats.evictions.purged, stats.evictions.corrupt], [0, 99, 1]);
}

#[test]
fn the_tombstones_of_a_purge_share_few_journal_writes() {
    let mut bench = Bench::new();
    (10_000..20_000).for_each(|key| _ = bench.run(key, SET, b"x"));
    bench.idle(20);
    let before = bench.rig().stats().device.journal_writes;
    bench.purge("1");
    bench.idle(2);
    let stats = bench.rig().stats();
    // They fill 45 pages.
    assert!(stats.evictions.purged == 10_000 && stats.device.journal_writes - before < 20, "{stats:?}");
}

#[test]
fn the_smallest_journal_keeps_as_many_purges_as_it_accepts() {
    let mut bench = Bench::new();
    bench.boot.settings.cache.scan_objects_per_second = 1;
    bench.restart().unwrap();
    bench.fill(0..1000);
    let mut accepted = 0;
    while let prefix = format!("{accepted:0>250}")
        && bench.rig().engines[0].has_room_for_purge(&KeySet::with_prefix(prefix.as_bytes()).unwrap())
    {
        bench.purge(&prefix);
        accepted += 1;
    }
    bench.idle(1);
    // The second start reads them from a checkpoint.
    (0..2).for_each(|_| bench.restart().unwrap());
    assert_eq!([accepted, bench.rig().stats().pending_purges], [(8 << 10) / 261; 2]);
}
