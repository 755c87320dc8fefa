//! Listings and purges.

use super::*;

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

#[test]
fn a_miss_waits_for_a_purge_to_be_durable_and_a_hit_does_not() {
    let mut bench = Bench::new();
    bench.fill(10..30);
    bench.idle(20);
    bench.device.set_faults(|faults| faults.health = Health::Hung);
    bench.purge("1");
    let get = Action::Client(Command::Get);
    // The first finds the record, and the second no entry.
    for action in [get, get, Action::Client(Command::Inspect), Action::Lease] {
        let got = bench.run(19, action, &[]);
        assert!(got.status == Status::NotFound && got.fence > bench.rig().engines[0].passed(), "{action:?}");
    }
    let hit = bench.run(29, get, &[]);
    assert!(hit.status == Status::Ok && hit.fence == Fence::NONE);
}

#[test]
fn a_crash_undoes_no_change_that_a_listing_has_shown() {
    let changes: [fn(&mut Bench); 3] = [
        |bench| _ = bench.run(1, DELETE, &[]),
        |bench| bench.purge("1"),
        |bench| {
            let now = bench.clock.now();
            bench.rig().engines[0].flush_all(None, now);
        },
    ];
    for (number, change) in changes.into_iter().enumerate() {
        let mut bench = Bench::new();
        bench.fill(0..3);
        bench.idle(20);
        bench.device.set_faults(|faults| faults.health = Health::Hung);
        change(&mut bench);
        assert!(!bench.list().contains(&"1".to_owned()));
        bench.crash();
        bench.device.set_faults(|faults| faults.health = Health::Working);
        bench.start().unwrap();
        assert!(bench.present(1..2).is_empty(), "change {number}");
    }
}
