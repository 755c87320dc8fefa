//! One seed: several runs of random requests on the same devices, each ended by a crash or a stop.

mod churn;
mod restart;
mod scans;
mod stall;

use std::borrow::Cow;
use std::collections::HashSet;
use std::rc::Rc;
use std::sync::Arc;

use fastrand::Rng;
use slab::Slab;

use super::listing::Listing;
use super::machine::{Clock, SharedMemory};
use super::model::{Asked, Key, Model};
use super::rack::{Choice, File, Rack};
use super::requests::Requests;
use super::rig::{Boot, Rig};
use super::scenario::{Scenario, WORKERS_MAX, pick};
use crate::cache::command::Command;
use crate::cache::layout::PAGE_BYTES;
use crate::cache::{
    Action, CacheStats, Evictions, Fence, KeyHash, KeySet, Outcome, Recovery, Request, Token,
};
use crate::device::simulated::{Faults, Health, SimulatedDevice};
use crate::store::Engine;
use crate::store::layout::HEAD_BYTES;
use crate::store::shared_shard::Guard;
use crate::store::superblock::Head;

const PENDING_MAX: usize = 48;
const POLLS_MAX: usize = 100_000;

#[derive(Debug, Default)]
pub struct Coverage {
    pub crashes: u64,
    pub crashes_in_recovery: u64,
    pub orderly_stops: u64,
    pub hits_after_crashes: u64,
    pub hits_after_changes: u64,
    pub settled_hits_after_kills: u64,
    pub fills: u64,
    pub withheld: u64,
    pub hits_after_stalls: u64,
    pub reconfigurations: u64,
    pub listed_keys: u64,
    pub purges_across_starts: u64,
    pub stats: CacheStats,
}

impl Coverage {
    pub fn merge(&mut self, other: &Self) {
        self.crashes += other.crashes;
        self.crashes_in_recovery += other.crashes_in_recovery;
        self.orderly_stops += other.orderly_stops;
        self.hits_after_crashes += other.hits_after_crashes;
        self.settled_hits_after_kills += other.settled_hits_after_kills;
        self.hits_after_changes += other.hits_after_changes;
        self.fills += other.fills;
        self.withheld += other.withheld;
        self.hits_after_stalls += other.hits_after_stalls;
        self.reconfigurations += other.reconfigurations;
        self.listed_keys += other.listed_keys;
        self.purges_across_starts += other.purges_across_starts;
        self.stats.merge(&CacheStats { pools: Vec::new(), ..other.stats.clone() });
    }
}

/// What the next start must find.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kept {
    Anything,
    /// The keys that were left alone for a minute.
    Settled,
    All,
}

/// What lasts from run to run.
struct World {
    random: Rng,
    scenario: Scenario,
    devices: Vec<SimulatedDevice>,
    rack: Option<Rack>,
    /// Two flips in one page of the journal could defeat its two copies.
    flipped_pages: HashSet<(usize, usize)>,
    state_dir: Option<tempfile::TempDir>,
    requests: Requests,
    clock: Clock,
    /// The lead that the clock had, if objects are to be kept under it.
    lead_seconds: u32,
    memory: Arc<SharedMemory>,
    model: Model,
    /// Losses that the cache has owned up to.
    excused: u64,
    /// Those of them that stalls have caused.
    lost_to_stalls: u64,
    /// A delayed flush that was acknowledged.
    flush_at: Option<u32>,
    /// One that an immediate flush has replaced. It still holds if a crash comes before that is acknowledged.
    replaced_flush_at: Option<u32>,
    coverage: Coverage,
}

struct Run<'a> {
    world: &'a mut World,
    rig: Rig,
    pending: Slab<(Asked, u32)>,
    has_had_delayed_flush: bool,
    listing: Option<Listing>,
}

fn name_of(key: usize) -> String {
    format!("key{key}{}", if key.is_multiple_of(16) { "-".repeat(240) } else { String::new() })
}

pub fn simulate(seed: u64) -> Coverage {
    let mut random = Rng::with_seed(seed);
    let scenario = Scenario::new(&mut random);
    let device = |(at, &bytes): (usize, &usize)| {
        SimulatedDevice::new(&format!("d{at}"), vec![0; bytes], seed + at as u64)
    };
    let requests = Requests::new(&mut random);
    let folder =
        || tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).expect("a temporary folder");
    let devices: Vec<_> = scenario.device_bytes.iter().enumerate().map(device).collect();
    let needs_state =
        scenario.faulty || scenario.stalls || devices.len() > 1 && (!scenario.changing || random.bool());
    let mut world = World {
        rack: scenario.changing.then(|| Rack::new(&devices, &scenario, &mut random)),
        devices,
        model: Model { keys: vec![Key::default(); scenario.keys], ..Model::default() },
        state_dir: needs_state.then(folder),
        random,
        scenario,
        flipped_pages: HashSet::new(),
        requests,
        lead_seconds: 0,
        memory: Arc::default(),
        clock: Clock::default(),
        excused: 0,
        lost_to_stalls: 0,
        flush_at: None,
        replaced_flush_at: None,
        coverage: Coverage::default(),
    };
    let mut kept = Kept::Anything;
    for number in 0..world.random.usize(2..6) {
        let (rig, boot, is_plain) = world.start(number == 0);
        let (cache, faulty) = (&boot.settings.cache, world.scenario.faulty);
        let may_keep =
            is_plain && !faulty && cache.downtime_seconds_max.is_none() && cache.recovery != Recovery::Off;
        world.coverage.purges_across_starts += rig.stats().pending_purges;
        let mut run =
            Run { world: &mut world, rig, pending: Slab::new(), has_had_delayed_flush: false, listing: None };
        run.look_at_every_key(if may_keep { kept } else { Kept::Anything });
        if run.world.random.bool() {
            run.fill();
        }
        if run.world.random.u8(..4) == 0 || run.world.scenario.roomy {
            run.leave_alone();
        }
        if run.world.random.bool() {
            run.start_deferring();
        }
        if !run.world.scenario.roomy && run.world.random.bool() {
            run.reclaim_in_batches();
        }
        for _ in 0..pick(&mut run.world.random, &[3, 30, 300, 1000, 1500]) {
            run.step(&boot);
        }
        while run.world.scenario.stalls && run.world.random.bool() && run.stall(&boot) {}
        if run.world.scenario.roomy && run.world.random.u8(..4) == 0 {
            run.end_stall();
            run.churn();
        }
        kept = run.end(&boot);
    }
    Coverage { fills: world.model.fills, withheld: world.model.withheld, ..world.coverage }
}

impl Run<'_> {
    fn route(&self, key: usize) -> (KeyHash, usize) {
        let hashed = if self.world.scenario.colliding { key / 2 * 2 } else { key };
        let hash = self.rig.router.hash(name_of(hashed).as_bytes());
        (hash, self.rig.router.worker(hash))
    }

    fn ask(&mut self, key: usize, action: Action, data: Rc<[u8]>, is_first_look: bool) {
        self.wait_for(|run| run.pending.len() < PENDING_MAX);
        let (hash, now) = (self.route(key).0, self.world.clock.now());
        let worker = self.world.random.usize(..self.rig.engines.len());
        let mut asked = Asked {
            key,
            action,
            data: Rc::clone(&data),
            reply_bytes: usize::MAX,
            spans_a_flush: false,
            is_first_look,
        };
        let name = name_of(key);
        let mut request = Request {
            key: name.as_bytes(),
            hash,
            action,
            data: Cow::Borrowed(&data),
            room_bytes: usize::MAX,
        };
        let (token, model) = (Token(self.pending.vacant_key() as u64), &mut self.world.model);
        let outcome = self.rig.engines[worker].execute(&mut request, token, now, |reply| {
            model.check(&asked, &reply, worker, now.unix, now.unix)
        });
        self.rig.engines[worker].release();
        if let Outcome::Pending { reply_bytes } = outcome {
            asked.reply_bytes = reply_bytes;
            self.pending.insert((asked, now.unix));
        }
    }

    /// Returns whether any worker did anything.
    fn poll(&mut self, milliseconds: u64) -> bool {
        let (now, mut has_moved) = (self.world.clock.advance_ms(milliseconds), false);
        self.flush_if_due();
        for (worker, engine) in self.rig.engines.iter_mut().enumerate() {
            has_moved |= engine.poll(now, &mut |token, reply| {
                let (asked, asked_at) = self.pending.remove(token.0 as usize);
                self.world.model.check(&asked, &reply, worker, asked_at, now.unix);
            });
            engine.take_evicted();
            if self.world.random.u8(..64) == 0 {
                engine.shards().for_each(|shard| shard.check_invariants());
            }
        }
        has_moved
    }

    fn wait_for(&mut self, condition: impl Fn(&Self) -> bool) {
        for polls in 0..POLLS_MAX {
            if condition(self) {
                return;
            }
            self.poll(if polls < 200 { 1 } else { 200 });
        }
        panic!("stuck, with {} requests pending: {:#?}", self.pending.len(), self.rig.stats());
    }

    fn wait_until_no_device_is_stalled(&mut self) {
        self.wait_for(|run| run.rig.store.devices().iter().all(|device| !device.stalled));
    }

    fn flushed(&mut self, fences: &[Fence]) {
        for key in 0..self.world.scenario.keys {
            let home = self.route(key).1;
            self.world.model.keys[key].flush((home, fences[home]));
        }
        self.pending.iter_mut().for_each(|(_, (asked, _))| asked.spans_a_flush = true);
    }

    fn flush_if_due(&mut self) {
        if self.world.flush_at.take_if(|at| *at <= self.world.clock.now().unix).is_some() {
            self.has_had_delayed_flush = true;
            self.flushed(&[Fence::NONE; WORKERS_MAX]);
        }
    }

    fn flush(&mut self, delay_seconds: u32) {
        let now = self.world.clock.now();
        let at = (delay_seconds > 0).then_some(now.unix + delay_seconds);
        let fences: Vec<Fence> =
            self.rig.engines.iter_mut().map(|engine| engine.flush_all(at, now)).collect();
        let replaced = std::mem::replace(&mut self.world.flush_at, at).or(self.world.replaced_flush_at);
        self.world.replaced_flush_at = replaced.filter(|_| at.is_none());
        match at {
            Some(_) => self.wait_for(|run| {
                run.rig.engines.iter().zip(&fences).all(|(engine, &fence)| engine.passed() >= fence)
            }),
            None => self.flushed(&fences),
        }
    }

    fn get_every_key(&mut self, is_first_look: bool) {
        let get = Action::Client(Command::Get);
        (0..self.world.scenario.keys).for_each(|key| self.ask(key, get, Rc::from([]), is_first_look));
        self.wait_for(|run| run.pending.is_empty());
    }

    fn look_at_every_key(&mut self, kept: Kept) {
        let (lead_seconds, objects) = (self.world.clock.now().lead_seconds, self.rig.stats().usage.objects);
        assert!(objects == 0 || lead_seconds >= self.world.lead_seconds, "the cache's time has gone back");
        // A cache that the flush has emptied has dropped its lead too.
        let time = self.world.clock.now().wall() + self.world.lead_seconds;
        let kept = if self.world.flush_at.is_some_and(|at| at <= time) { Kept::Anything } else { kept };
        self.flush_if_due();
        for key in &mut self.world.model.keys {
            key.current.take_if(|_| kept == Kept::Anything || kept == Kept::Settled && !key.is_settled);
        }
        // Long steps of the clock can make the device seem stalled, and a miss then tells nothing.
        let (mut withheld, began_at) = (None, self.world.clock.now().unix);
        while withheld.replace(self.world.model.withheld) != Some(self.world.model.withheld) {
            self.wait_until_no_device_is_stalled();
            self.get_every_key(true);
            self.poll(1);
        }
        let (coverage, hits) = (&mut self.world.coverage, self.rig.stats().traffic.hits());
        coverage.hits_after_changes += if self.world.scenario.changing { hits } else { 0 };
        match kept {
            Kept::Anything => coverage.hits_after_crashes += hits,
            Kept::Settled => coverage.settled_hits_after_kills += hits,
            Kept::All => {}
        }
        self.world.model.keys.iter_mut().for_each(|key| key.is_settled = false);
        if self.world.replaced_flush_at.is_some_and(|at| began_at < at && at <= self.world.clock.now().unix) {
            self.world.model.keys.iter_mut().for_each(Key::doubt);
        }
        // A delayed flush may or may not have outlived the last run. This one settles it.
        self.flush(1_000_000);
    }

    /// Writes every key that has no value, so that what follows happens to a full cache.
    fn fill(&mut self) {
        for key in 0..self.world.scenario.keys {
            if self.world.model.keys[key].current.is_none() {
                let len = self.world.random.usize(..self.world.scenario.value_bytes);
                self.set(key, len);
                self.poll(0);
            }
        }
    }

    /// A minute without requests, in which the device keeps up.
    fn leave_alone(&mut self) {
        self.wait_for(|run| run.pending.is_empty());
        for _ in 0..60 {
            self.poll(1000);
            // A write that a reset has ended waits for the clock, so this is bounded.
            for _ in 0..POLLS_MAX / 10 {
                let awaits_device = |shard: Guard| shard.awaits_device() && shard.failure().is_none();
                let is_busy =
                    self.poll(0) || self.rig.engines.iter_mut().flat_map(Engine::shards).any(awaits_device);
                if !is_busy || !self.world.scenario.roomy {
                    break;
                }
            }
        }
        self.world.model.keys.iter_mut().for_each(|key| key.is_settled = true);
    }

    /// A few hundred keys seldom keep up the changes that start this.
    fn start_deferring(&mut self) {
        self.rig.engines.iter_mut().flat_map(Engine::shards).for_each(|mut shard| shard.start_deferring());
    }

    /// Only devices of hundreds of slots do so by themselves.
    fn reclaim_in_batches(&mut self) {
        let slots = self.world.random.usize(2..7);
        self.rig
            .engines
            .iter_mut()
            .flat_map(Engine::shards)
            .for_each(|mut shard| shard.set_slots_ahead(slots));
    }

    fn step_clock(&mut self) {
        self.world.clock.step_wall(pick(&mut self.world.random, &[-3600, -5, 5, 3600]));
        self.poll(1);
        // This waits for the journal, which takes a moment to learn of a step.
        self.flush(1_000_000);
    }

    fn reconfigure(&mut self, boot: &Boot) {
        let objects = self.rig.stats().usage.objects;
        self.rig.reconfigure(&self.world.scenario.reload(boot, &mut self.world.random));
        assert_eq!(self.rig.stats().usage.objects, objects, "new settings have cost objects");
        self.world.coverage.reconfigurations += 1;
    }

    fn step(&mut self, boot: &Boot) {
        let (random, faulty) = (&mut self.world.random, self.world.scenario.faulty);
        match random.u32(..3000) {
            0 => {
                let delay_seconds = pick(random, &[0, 0, 3]);
                self.flush(delay_seconds);
            }
            1 | 2 => _ = self.poll(31_000),
            1100..1110 => self.start_deferring(),
            1110..1112 => self.step_clock(),
            1120..1126 => self.reconfigure(boot),
            1200..1208 => self.purge(),
            1208..1216 => self.start_listing(),
            1216 => self.finish_scans(),
            3..20 => _ = self.poll(700),
            20..30 if faulty => self.world.flip_a_bit(),
            30 if faulty => {
                let health = pick(random, &[Health::Dead, Health::Hung]);
                self.world.devices[0].set_faults(|faults| faults.health = health);
            }
            31..36 => self.world.devices[0].set_faults(|faults| faults.health = Health::Working),
            36..1100 => _ = self.poll(1),
            _ => self.ask_at_random(),
        }
        self.go_on_listing();
    }

    fn ask_at_random(&mut self) {
        let World { requests, random, scenario, model, clock, .. } = &mut *self.world;
        let keys = pick(random, &[scenario.keys.div_ceil(10), scenario.keys, scenario.keys, scenario.keys]);
        let key = random.usize(..keys);
        let (action, data) = requests.next(random, scenario, &model.keys[key], clock.now().unix);
        self.ask(key, action, data, false);
    }

    fn end(mut self, boot: &Boot) -> Kept {
        let is_orderly = self.world.random.u8(..4) == 0;
        if is_orderly {
            self.rig.state_folder.resume();
            self.wait_for(|run| run.pending.is_empty());
            self.rig.stop(&self.world.clock);
        }
        self.rig.engines.iter_mut().flat_map(Engine::shards).for_each(|shard| shard.check_invariants());
        for key in 0..self.world.scenario.keys {
            let passed = self.rig.engines.iter().map(Engine::passed).enumerate();
            passed.for_each(|passed| self.world.model.keys[key].acknowledge(passed));
            self.world.model.keys[key].end_run();
        }
        self.pending.iter().for_each(|(_, (asked, _))| self.world.model.keys[asked.key].is_settled = false);
        let stalls_are_logged = self.stalls_are_logged();
        let (stats, Self { world, rig, has_had_delayed_flush, .. }) = (self.rig.stats(), self);
        let counted = stats.evictions.list().iter().map(|(_, _, count)| count).sum::<u64>()
            - stats.evictions.flushed
            - stats.evictions.purged;
        world.excused += counted;
        let uncounted = world.model.losses.saturating_sub(world.excused);
        // A set cannot tell another key's flash copy from an older value of its own.
        assert!(uncounted == 0 || world.scenario.colliding, "{uncounted} values went missing uncounted");
        if world.scenario.roomy {
            // A crash explains the last three. One in the middle of a flush leaves blocks that seem damaged.
            let Evictions { expired, incomplete, lost_log, corrupt, stalled, .. } = stats.evictions;
            assert!(stalled == 0 || rig.store.devices()[0].stalls > 0, "a busy device has cost objects");
            world.lost_to_stalls += stalled;
            let refusals = if world.lost_to_stalls > 0 { 0 } else { world.model.refusals };
            let for_room = counted - expired - incomplete - lost_log - corrupt - stalled + refusals;
            assert!(for_room == 0, "objects were dropped though there is room: {:?}", stats.evictions);
            // Expiry is no loss, so it excuses none.
            assert!(world.model.losses <= world.lost_to_stalls, "values went missing though there is room");
        }
        if !is_orderly {
            (world.model.losses, world.excused) = (0, 0);
        }
        let is_whole = rig.store.devices().iter().all(|device| device.failure.is_none() && !device.stalled);
        drop(rig);
        let recovery = boot.settings.cache.recovery;
        world.lead_seconds = world.clock.now().lead_seconds;
        let has_logs = world.end_process();
        world.coverage.merge(&Coverage {
            crashes: (!is_orderly).into(),
            orderly_stops: is_orderly.into(),
            stats,
            ..Coverage::default()
        });
        world.clock.advance_ms(pick(&mut world.random, &[0, 1000, 10_000]));
        if !has_had_delayed_flush && world.random.u8(..10) == 0 {
            // Nobody sees this step, so an object may outlive its expiry. It must still be the key's last.
            world.clock.step_wall(-15);
            world.clock.forget_lead();
            world.lead_seconds = 0;
            world.model.keys.iter_mut().for_each(|key| key.current = None);
        }
        if recovery == Recovery::Off {
            world.model.cas_issued.clear();
        }
        match recovery {
            Recovery::Crash | Recovery::Clean if is_orderly && is_whole => Kept::All,
            Recovery::Crash if has_logs && world.scenario.roomy && stalls_are_logged => Kept::Settled,
            _ => Kept::Anything,
        }
    }
}
