//! One worker's way into the shards and the devices.
//!
//! Any worker may run a request on any shard, under that shard's lock. The work that follows stays with it: the
//! shard's operations go to its own channels, and it polls the shard until that has nothing more to do. Each shard
//! also has a home worker, which recovers it, keeps its timers going, and writes it out at the end.

use std::os::fd::RawFd;
use std::sync::Arc;

use super::Router;
use super::awaited::AwaitedFences;
use super::channels::{Channels, DeviceLatency};
use super::disk::pause;
use super::lock_holder::{LockCounts, LockHolder};
use super::shared_shard::{Guard, ShardTable};
use crate::cache::command::{Command, UnixSeconds};
use crate::cache::{
    Action, CacheStats, Fence, IndexHint, KeyHash, Now, Outcome, Reconfiguration, Replies, Reply, Request,
    Shard, Token,
};

/// While the worker is awake, it polls its home shards this often even if it has not used them.
const HOME_POLL_NANOS: u64 = 10_000_000;
/// The last thing that a poll does can give the next one work.
const IDLE_POLLS_MAX: u8 = 2;

/// What the worker knows of one shard without its lock.
pub(super) struct ShardView {
    home: usize,
    hint: IndexHint,
    /// Its keys of the batch that is being parsed. While there are any, it is in `Engine::batched`.
    batch: Vec<KeyHash>,
    /// Polls that are left unless it moves. While there are any, it is in `Engine::active`.
    polls_left: u8,
    /// It waits for an operation on this worker's channel, and is in `Engine::awaiting`.
    awaits_channel: bool,
}

impl ShardView {
    pub fn new(home: usize) -> Self {
        Self { home, hint: IndexHint::default(), batch: Vec::new(), polls_left: 0, awaits_channel: false }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Serving,
    /// Other workers may still run requests.
    AwaitingOthers,
    WritingOut,
}

/// A call that takes a key leaves its shard locked. Call `release` or `poll` before anything that takes long.
pub struct Engine {
    worker: usize,
    locks: LockHolder,
    table: Arc<ShardTable>,
    views: Vec<ShardView>,
    homes: Vec<usize>,
    batched: Vec<usize>,
    active: Vec<usize>,
    awaiting: Vec<usize>,
    homes_due_nanos: u64,
    channels: Channels,
    fences: AwaitedFences,
    wakeups: Vec<usize>,
    evicted: Vec<Box<[u8]>>,
    router: Router,
    latency: DeviceLatency,
    phase: Phase,
}

impl Engine {
    pub(super) fn new(
        worker: usize,
        table: Arc<ShardTable>,
        views: Vec<ShardView>,
        channels: Channels,
        router: Router,
    ) -> Self {
        table.start_serving();
        Self {
            worker,
            locks: LockHolder::new(Arc::clone(&table), views.len(), worker),
            table,
            homes: (0..views.len()).filter(|&number| views[number].home == worker).collect(),
            fences: AwaitedFences::new(views.len(), worker),
            views,
            batched: Vec::new(),
            active: Vec::new(),
            awaiting: Vec::new(),
            homes_due_nanos: 0,
            channels,
            wakeups: Vec::new(),
            evicted: Vec::new(),
            router,
            latency: DeviceLatency::default(),
            phase: Phase::Serving,
        }
    }

    /// The home shards, each locked until its item is dropped. Hold only one at a time.
    pub(super) fn shards(&mut self) -> impl Iterator<Item = Guard> {
        self.release();
        self.poll_homes_soon();
        self.homes.iter().map(|&number| self.table.lock(number))
    }

    /// Starts loading the key's index entry. Call it for a batch, then `prefetch_objects`, then `execute`.
    #[inline]
    pub fn prefetch_index(&mut self, hash: KeyHash) {
        let number = self.router.shard(hash);
        let view = &mut self.views[number];
        view.hint.prefetch(hash.into());
        if view.batch.is_empty() {
            self.batched.push(number);
        }
        view.batch.push(hash);
    }

    /// Ends the batch. It goes shard by shard, so as to take each lock once, and leaves out a shard that is busy.
    #[inline]
    pub fn prefetch_objects(&mut self) {
        let is_spread = self.batched.len() > 1;
        for number in self.batched.drain(..) {
            let view = &mut self.views[number];
            // A lone request would only wait for the same cache miss twice.
            if (is_spread || view.batch.len() > 1) && self.locks.try_once(number) {
                let shard = self.locks.lock(number);
                view.batch.iter().for_each(|&hash| shard.prefetch_object(hash));
                view.hint = shard.index_hint();
            }
            view.batch.clear();
        }
    }

    #[inline]
    pub fn shard_of(&self, hash: KeyHash) -> usize {
        self.router.shard(hash)
    }

    /// Takes a shard's lock, so that `execute` need not wait for it. After `false`, try again soon.
    #[inline]
    pub fn try_lock(&mut self, shard: usize, now: Now) -> bool {
        self.locks.try_lock(shard, now.nanos)
    }

    #[inline]
    pub fn release(&mut self) {
        self.locks.release();
    }

    /// Runs a request. Requests on one key take effect in the order of these calls, on whichever workers.
    /// Owned data is taken out of the request if it has to wait, and its reply may then come from any worker's poll.
    #[inline]
    pub fn execute(
        &mut self,
        request: &mut Request<'_>,
        token: Token,
        now: Now,
        reply: impl FnOnce(Reply<'_>),
    ) -> Outcome {
        let (number, data_bytes) = (self.router.shard(request.hash), request.data.len());
        let guarded = self.locks.lock(number);
        let now = guarded.advance_clock(now);
        let (shard, waiters) = guarded.parts();
        let mut may_leave_work = true;
        let is_get =
            matches!(request.action, Action::Client(Command::Get) | Action::ClientOrLease(Command::Get));
        let outcome = shard.execute(request, data_bytes, token, now, |answer| {
            may_leave_work = !is_get || answer.fence != Fence::NONE;
            reply(self.fences.adopt_reply(number, answer, waiters));
        });
        if may_leave_work {
            if self.submit(number) {
                self.note_awaiting(number);
            }
            self.activate(number);
        }
        outcome
    }

    /// Takes the operations of the shard that is locked, and returns whether it had any.
    #[inline]
    fn submit(&mut self, number: usize) -> bool {
        let shard = self.locks.lock(number);
        let has_submissions = shard.has_submissions();
        if has_submissions && !self.channels.submit(number, shard) {
            wake(&mut self.wakeups, self.views[number].home, self.worker);
            return false;
        }
        has_submissions
    }

    #[inline]
    fn activate(&mut self, number: usize) {
        activate(&mut self.views, &mut self.active, number);
    }

    /// Makes the next `poll` look at the home shards. Call it when another worker has woken this one.
    pub fn poll_homes_soon(&mut self) {
        self.homes_due_nanos = 0;
    }

    /// Moves device work on by a small step and gives the replies that are ready, to any worker's requests.
    /// Returns whether it did anything. Call it after `execute`, while `may_sleep` is false, and once a second.
    pub fn poll(&mut self, now: Now, replies: Replies<'_>) -> bool {
        self.release();
        if now.nanos >= self.homes_due_nanos {
            self.homes_due_nanos = now.nanos + HOME_POLL_NANOS;
            for &number in self.homes.iter().chain(&self.awaiting) {
                activate(&mut self.views, &mut self.active, number);
            }
        }
        let (mut moved, has_submitted) = self.poll_active(now, replies, Visit::All);
        if has_submitted {
            self.poll_active(now, replies, Visit::Completions);
            moved = true;
        }
        self.fences.advance(&self.table);
        moved
    }

    /// Returns whether anything moved, and whether there are operations to start.
    fn poll_active(&mut self, now: Now, replies: Replies<'_>, visit: Visit) -> (bool, bool) {
        self.channels.poll(|number| activate(&mut self.views, &mut self.active, number));
        let (mut moved, mut has_submitted, mut at) = (false, false, 0);
        while let Some(&number) = self.active.get(at) {
            let is_wanted = visit == Visit::All || self.channels.has_finished(number);
            if is_wanted && self.locks.try_lock(number, now.nanos) {
                let has_moved = self.poll_shard(number, now, replies, visit);
                let submitted = self.submit(number);
                self.note_awaiting(number);
                self.locks.hand_on();
                let polls_left = &mut self.views[number].polls_left;
                *polls_left = if has_moved || submitted { IDLE_POLLS_MAX } else { *polls_left - 1 };
                (moved, has_submitted) = (moved || has_moved, has_submitted || submitted);
            }
            match self.views[number].polls_left {
                0 => _ = self.active.swap_remove(at),
                _ => at += 1,
            }
        }
        (moved, has_submitted)
    }

    /// Hands the shard what has finished, and lets it take a step.
    fn poll_shard(&mut self, number: usize, now: Now, replies: Replies<'_>, visit: Visit) -> bool {
        let (guarded, view) = (self.locks.lock(number), &mut self.views[number]);
        let now = guarded.advance_clock(now);
        let (shard, waiters) = guarded.parts();
        let replies: Replies<'_> =
            &mut |token, reply| replies(token, self.fences.adopt_reply(number, reply, waiters));
        let mut moved = false;
        for completion in self.channels.take_finished(number) {
            let (kind, nanos) = shard.complete(completion, now, replies);
            self.latency.record(kind, nanos);
            moved = true;
        }
        moved |= visit == Visit::All && shard.poll(now, replies);
        view.hint = shard.index_hint();
        self.evicted.append(&mut shard.take_evicted());
        moved |= guarded.watch_drive();
        self.table.pass_fences(number, guarded, |worker| wake(&mut self.wakeups, worker, self.worker));
        moved
    }

    fn note_awaiting(&mut self, number: usize) {
        let awaits = self.channels.has_in_flight(number) && self.locks.lock(number).awaits_device();
        match (std::mem::replace(&mut self.views[number].awaits_channel, awaits), awaits) {
            (false, true) => self.awaiting.push(number),
            (true, false) => self.awaiting.retain(|&other| other != number),
            _ => {}
        }
    }

    /// The latest fence that has been passed. It moves only in `poll`.
    #[inline]
    pub fn passed(&self) -> Fence {
        self.fences.passed()
    }

    /// The workers that have to poll because of what this one did: a fence of theirs is passed, or a home shard of
    /// theirs has operations for a device that this worker has no channel to.
    #[inline]
    pub fn take_wakeups(&mut self) -> impl Iterator<Item = usize> {
        self.wakeups.drain(..)
    }

    /// Register these for reading, to sleep while the device works.
    pub fn wake_fds(&self) -> Vec<RawFd> {
        self.channels.wake_fds()
    }

    /// False while a shard may have more to do, or a device without a wake descriptor has work in flight.
    pub fn may_sleep(&self) -> bool {
        self.active.is_empty()
            && self.homes_due_nanos > 0
            && !self.awaiting.iter().any(|&number| self.channels.is_silent(number))
    }

    /// Empties the home shards at the given time, or now. Replaces an earlier delayed flush. It takes effect ahead
    /// of pending requests, so a connection first waits for its own.
    pub fn flush_all(&mut self, at: Option<UnixSeconds>, now: Now) -> Fence {
        self.fence_homes(now, |shard, now| shard.flush_all(at, now))
    }

    /// Makes a change to each home shard, and returns a fence that follows all of theirs.
    pub(super) fn fence_homes(
        &mut self,
        now: Now,
        mut change: impl FnMut(&mut Shard, Now) -> Fence,
    ) -> Fence {
        let mut last = Fence::NONE;
        for &number in &self.homes {
            let guarded = self.locks.lock(number);
            let now = guarded.advance_clock(now);
            let (shard, waiters) = guarded.parts();
            last = last.max(self.fences.adopt(number, change(shard, now), waiters));
        }
        self.release();
        self.poll_homes_soon();
        last
    }

    pub fn reconfigure(&mut self, new: &Reconfiguration) -> std::io::Result<()> {
        self.shards().try_for_each(|mut shard| shard.reconfigure(new))
    }

    /// Takes the keys evicted since the last call, under `report_evictions`. Past a bound, keys are skipped.
    pub fn take_evicted(&mut self) -> Vec<Box<[u8]>> {
        std::mem::take(&mut self.evicted)
    }

    /// Of the home shards.
    pub fn stats(&self) -> CacheStats {
        let mut stats = CacheStats::default();
        self.homes.iter().for_each(|&number| stats.merge(&self.locks.inspect(number, |shard| shard.stats())));
        stats
    }

    pub fn latency(&self) -> &DeviceLatency {
        &self.latency
    }

    pub fn lock_counts(&self) -> LockCounts {
        self.locks.counts()
    }

    /// Zeroes the counters and latencies.
    pub fn reset_stats(&mut self) {
        self.shards().for_each(|mut shard| shard.reset_stats());
        self.latency = DeviceLatency::default();
        self.locks.reset_counts();
    }

    /// Finishes pending requests without replying, and writes out what the home shards have only in memory. Blocks
    /// until that is done, which it is only after every worker has called this or dropped its engine.
    pub fn stop(mut self, clock: &dyn Fn() -> Now) {
        self.run_until(clock, Self::go_on_stopping);
    }

    /// Takes the next step of a stop, and returns whether it is over. Poll in between.
    pub(super) fn go_on_stopping(&mut self) -> bool {
        self.stop_serving();
        if self.phase == Phase::AwaitingOthers && !self.table.is_served() && !self.table.is_abandoned() {
            self.phase = Phase::WritingOut;
            self.shards().for_each(|mut shard| shard.stop());
        }
        let is_done = self.phase == Phase::WritingOut
            && self.shards().all(|shard| shard.is_stopped())
            && self.awaiting.iter().all(|&number| self.locks.inspect(number, |shard| shard.is_stopped()));
        is_done || self.table.is_abandoned()
    }

    fn stop_serving(&mut self) {
        if self.phase == Phase::Serving {
            self.phase = Phase::AwaitingOthers;
            self.table.stop_serving();
        }
    }

    /// Polls until it is done. A shard does not wait for ever for a device that hangs.
    pub(super) fn run_until(&mut self, clock: &dyn Fn() -> Now, is_done: fn(&mut Self) -> bool) {
        let mut idle = 0;
        while !is_done(self) {
            pause(idle);
            idle = if self.poll(clock(), &mut |_, _| {}) { 0 } else { idle + 1 };
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.table.abandon();
        }
        self.stop_serving();
    }
}

/// Which of the active shards a pass looks at.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Visit {
    All,
    /// Only to hand over operations that finished as soon as they were started.
    Completions,
}

#[inline]
fn activate(views: &mut [ShardView], active: &mut Vec<usize>, number: usize) {
    if std::mem::replace(&mut views[number].polls_left, IDLE_POLLS_MAX) == 0 {
        active.push(number);
    }
}

fn wake(wakeups: &mut Vec<usize>, worker: usize, this_worker: usize) {
    if worker != this_worker && !wakeups.contains(&worker) {
        wakeups.push(worker);
    }
}
