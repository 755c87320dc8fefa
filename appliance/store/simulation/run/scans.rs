//! Purges and listings among a run's requests.

use super::*;

impl Run<'_> {
    pub(super) fn purge(&mut self) {
        let keys = match self.world.random.u8(..12) {
            0 => KeySet::of_pool("", ["key1", "key2"].into_iter()),
            1 => KeySet::of_pool("key1", ["key10", "key11"].into_iter()),
            2 => KeySet::with_prefix(name_of(16).as_bytes()).unwrap(),
            _ => KeySet::with_prefix(format!("key{}", self.world.random.u8(1..14)).as_bytes()).unwrap(),
        };
        assert!(self.rig.engines.iter_mut().all(|engine| engine.has_room_for_purge(&keys)));
        let now = self.world.clock.now();
        let fences: Vec<Fence> = self.rig.engines.iter_mut().map(|engine| engine.purge(&keys, now)).collect();
        let is_named = |key: usize| keys.contains(name_of(key).as_bytes());
        for key in (0..self.world.scenario.keys).filter(|&key| is_named(key)) {
            let home = self.route(key).1;
            self.world.model.keys[key].purge((home, fences[home]));
        }
        self.pending.iter_mut().for_each(|(_, (asked, _))| asked.spans_a_flush |= is_named(asked.key));
    }

    pub(super) fn start_listing(&mut self) {
        if self.listing.is_none() {
            self.world.model.keys.iter_mut().for_each(Key::start_watching);
            self.listing = Some(Listing::start(&mut self.rig.engines, self.world.clock.now().unix));
        }
    }

    /// Checks the listing if it has come to its end.
    pub(super) fn go_on_listing(&mut self) {
        let Some(mut listing) = self.listing.take_if(|listing| listing.go_on(&mut self.rig.engines)) else {
            return;
        };
        self.wait_for(|run| run.pending.is_empty());
        let (Scenario { colliding, faulty, roomy, .. }, now) =
            (self.world.scenario.clone(), self.world.clock.now());
        let keeps_all = roomy && self.rig.stats().evictions.stalled == 0;
        for key in 0..self.world.scenario.keys {
            let watch = self.world.model.keys[key].watch.take().expect("every key is watched");
            let is_listed = listing.check(&name_of(key), &watch, faulty);
            self.world.coverage.listed_keys += u64::from(is_listed);
            // The second key of a colliding pair is under a hash that is not its own, like one that has been left
            // behind in a shard. For want of room, or in a stall, a key may be evicted between two writes.
            let is_unchanged = watch.versions.len() == 1 && !watch.has_gap && !watch.has_unknown_version;
            if colliding && key % 2 == 1 {
                assert!(!is_listed || !is_unchanged, "key {key} was listed from under another hash");
            } else if !is_listed && watch.is_unbroken(now.unix) && (keeps_all || is_unchanged) {
                let withheld = self.world.model.withheld;
                self.ask(key, Action::Client(Command::Inspect), Rc::from([]), false);
                self.wait_for(|run| run.pending.is_empty());
                // A stalled device does not say whether the key is there.
                assert!(
                    self.world.model.keys[key].current.is_none() || self.world.model.withheld > withheld,
                    "key {key} was there and was not listed"
                );
            }
        }
        assert_eq!(listing.into_keys(), [""; 0], "keys were listed that were never stored");
    }

    /// Both a listing and the removal of what was purged come to an end.
    pub(super) fn finish_scans(&mut self) {
        self.end_stall();
        for polls in 0.. {
            if self.listing.is_none() && self.rig.stats().pending_purges == 0 {
                return;
            }
            assert!(polls < POLLS_MAX, "a scan is stuck: {:#?}", self.rig.stats());
            self.poll(if polls < 200 { 1 } else { 200 });
            self.go_on_listing();
        }
    }
}
