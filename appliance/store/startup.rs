//! Builds a worker's engine: opens its channels and recovers its shards.

use std::sync::Arc;

use super::channels::Channels;
use super::disk::pause;
use super::engine::ShardView;
use super::open::ShardPlan;
use super::patience::{self, Patience};
use super::redo_files::{self, IfMissing};
use super::watch::Watch;
use super::{Engine, Store, StoreError};
use crate::cache::command::UnixSeconds;
use crate::cache::layout::Contents;
use crate::cache::{
    Commit, DevicePace, NoteChange, Noted, Now, Recovery, RedoLog, Shard, ShardId, ShardSetup,
};
use crate::device::{Allocator, Blocking, Channel};

const PROGRESS_NANOS: u64 = 1_000_000_000;

type OpenChannels = (Vec<Box<dyn Channel>>, Vec<Option<usize>>);

/// The time that all workers share.
pub trait Clock {
    fn now(&self) -> Now;
    /// Moves the cache's time on, so that at `nanos` it would have been `time` or later.
    fn catch_up(&self, time: UnixSeconds, nanos: u64);
    /// Takes in that the wall clock was set back, by this much or more, while the server was down.
    fn was_set_back(&self, _seconds: u32) {}
}

impl Store {
    /// Builds and recovers a worker's home shards, logging progress. Call it on the worker's thread, once pinned.
    pub fn engine(&self, worker: usize, clock: &dyn Clock) -> Result<Engine, StoreError> {
        let mut recovered = Vec::new();
        let (mut channels, places) = self.open_channels(worker)?;
        for (number, plan) in self.shards.iter().enumerate().filter(|(_, plan)| plan.worker == worker) {
            let io_error = StoreError::io(&plan.drive.summary.name);
            let mut shard = Shard::new(&self.setup(number)).map_err(&io_error)?;
            shard.set_locator(self.router().locator(number));
            match places[number] {
                Some(at) => {
                    let is_hung = plan.drive.failure().is_some();
                    match is_hung {
                        true => shard.start_without_device("it failed at start-up".to_owned(), clock.now()),
                        false => {
                            let redo_log = self.redo_log(plan);
                            let note = plan.drive.notes.read_stall(plan.geometry.salt);
                            note.into_iter().for_each(|note| shard.set_found_note(note));
                            recovered.push((plan, redo_log.clone(), note));
                            self.recover(number, &mut shard, channels[at].as_mut(), redo_log, clock)?;
                        }
                    }
                }
                None => shard.start_without_device(
                    "it is missing; a blank device can take its place".to_owned(),
                    clock.now(),
                ),
            }
            let watch = Watch::new(Arc::clone(&plan.drive), plan.geometry.salt);
            self.table().insert(number, shard, watch, worker);
        }
        let views = self.shards.iter().map(|plan| ShardView::new(plan.worker)).collect();
        let channels = Channels::new(channels, &places);
        let mut engine = Engine::new(worker, Arc::clone(self.table()), views, channels, self.router());
        engine.poll(clock.now(), &mut |_, _| {});
        engine.run_until(&|| clock.now(), |engine| {
            let is_given_up =
                |shard: &Shard| shard.own_pace() != DevicePace::default() && patience::stop_is_requested();
            engine.shards().all(|shard| shard.is_ready() || is_given_up(&shard))
        });
        if !engine.shards().all(|shard| shard.is_ready()) {
            return Err(StoreError::io(&format!("worker {worker}"))(patience::stopped()));
        }
        for (ShardPlan { drive, geometry, .. }, log, note) in recovered {
            if let Some(reason) = drive.failure() {
                // Its shards that were never loaded have not erased their journals.
                drive.note_failure(reason).wait();
                continue;
            }
            // The first checkpoint has taken in the last run's log. A note that stays must not lead to it again.
            if note.is_some()
                && drive.change_stall_note(geometry.salt, NoteChange::Remove).wait() == Noted::Failed
            {
                log.iter().for_each(RedoLog::spoil);
            }
            log.iter().for_each(RedoLog::clear_needed);
        }
        Ok(engine)
    }

    /// A delayed flush that some shards do not know of, as those of a device that has just joined do not. Call it once
    /// every engine has been built.
    pub fn partial_flush(&self, now: Now) -> Option<UnixSeconds> {
        let times: Vec<_> =
            (0..self.shards.len()).map(|number| self.table().lock(number).flush_at()).collect();
        times.iter().flatten().copied().filter(|&at| at > now.unix).min().filter(|_| times.contains(&None))
    }

    /// Opens a channel to each device, and says which is each shard's. A device that has no queue left leaves its
    /// operations to the shards' homes.
    fn open_channels(&self, worker: usize) -> Result<OpenChannels, StoreError> {
        let (mut channels, mut places) = (Vec::new(), vec![None; self.shards.len()]);
        for (number, ShardPlan { drive, .. }) in self.shards.iter().enumerate() {
            let on_drive = || self.shards.iter().zip(0..).filter(|(plan, _)| Arc::ptr_eq(&plan.drive, drive));
            let is_first = on_drive().next().is_some_and(|(_, first)| first == number);
            let Some(device) = drive.device.as_ref().filter(|_| is_first) else { continue };
            match device.channel() {
                Ok(channel) => {
                    on_drive().for_each(|(_, number)| places[number] = Some(channels.len()));
                    channels.push(channel);
                }
                Err(error) if on_drive().any(|(plan, _)| plan.worker == worker) => {
                    return Err(StoreError::io(&drive.summary.name)(error));
                }
                Err(error) => tracing::warn!(
                    "{}: {error}; other workers will read for worker {worker}",
                    drive.summary.name
                ),
            }
        }
        Ok((channels, places))
    }

    /// Even a shard that will write no log reads the one that the last run left.
    fn redo_log(&self, plan: &ShardPlan) -> Option<RedoLog> {
        let is_wanted = self.settings.commit == Commit::Adaptive && self.settings.recovery == Recovery::Crash;
        if plan.drive.device.as_ref().is_some_and(|device| device.info().volatile) {
            return redo_files::private_log();
        }
        let if_missing = if is_wanted { IfMissing::Create } else { IfMissing::Fail };
        let log = self.redo_logs.as_ref()?.open(plan.geometry.salt, if_missing);
        if let (Err(error), true) = (&log, is_wanted) {
            tracing::warn!(
                "{error}; with no redo log, each change of an object on flash waits for the device (see shm_dir)"
            );
        }
        log.ok()
    }

    fn setup(&self, number: usize) -> ShardSetup<'_> {
        let ShardPlan { drive, geometry, memory, hash_ranges, .. } = &self.shards[number];
        ShardSetup {
            id: ShardId::new(number, self.cas_numbering.0).counting_from(self.cas_numbering.1),
            geometry: *geometry,
            memory: *memory,
            settings: &self.settings,
            share: f64::from(*hash_ranges)
                / self.shards.iter().map(|plan| f64::from(plan.hash_ranges)).sum::<f64>(),
            seed: xxhash_rust::xxh3::xxh3_64_with_seed(&number.to_le_bytes(), self.seed),
            allocator: drive.device.as_ref().map_or(Allocator::HEAP, |device| device.allocator()),
            contents: Contents::Full,
        }
    }

    fn recover(
        &self,
        number: usize,
        shard: &mut Shard,
        channel: &mut dyn Channel,
        redo_log: Option<RedoLog>,
        clock: &dyn Clock,
    ) -> Result<(), StoreError> {
        let drive = &self.shards[number].drive;
        let name = format!("{}, shard {number}", drive.summary.name);
        let start = clock.now();
        let mut patience = Patience::new(&name, self.settings.device_timeout_ms);
        let mut wait = |idle| {
            pause(idle);
            patience.holds(idle, clock.now().nanos)
        };
        let mut report_at = start.nanos + PROGRESS_NANOS;
        let mut progress = |loaded: usize, expected: usize| {
            if clock.now().nanos >= report_at {
                report_at += PROGRESS_NANOS;
                tracing::info!("{name}: recovering, {loaded} of {expected} records");
            }
        };
        let mut disk = Blocking::new(channel, self.setup(number).allocator, &mut wait);
        let recovered = shard.recover(&mut disk, redo_log, drive.start, start, &mut progress);
        let recovered =
            recovered.map_err(|_| StoreError::CannotKeep(format!("{name}: no memory for block buffers")))?;
        if disk.timed_out() && patience::stop_is_requested() {
            return Err(StoreError::io(&name)(patience::stopped()));
        }
        recovered.losses.iter().for_each(|loss| tracing::warn!("{name}: {loss}"));
        clock.catch_up(recovered.time, start.nanos);
        clock.was_set_back(recovered.set_back_seconds);
        if disk.timed_out() {
            // Late completions could be taken for another shard's, so the channel is not used again.
            drive.note_failure("no answer at start-up").wait();
        }
        let objects = shard.stats().usage.recovered_objects;
        if objects > 0 {
            tracing::info!(
                "{name}: recovered {objects} objects in {:.3} s",
                (clock.now().nanos - start.nanos) as f64 / 1e9
            );
        }
        Ok(())
    }
}
