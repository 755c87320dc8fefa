//! Brings the devices to what a blueprint says, in an order that no crash can upset:
//!
//! 1. A device's superblock claims any new room, and then its file grows.
//! 2. The state folder gets the epochs. Then come the current devices, and only after them those that take a place,
//!    so that none has a place that the others do not know of.
//! 3. A device's objects are carried to the new layout, its new journals are written, and its superblock switches.
//!    If the new journals cannot avoid the old ones, the switch comes first, and a crash then empties the device.
//! 4. Its file is cut, and only then does its superblock give up the room.

use std::time::{Duration, Instant};
use std::{fs, io};

use super::blueprint::{Blueprint, Fate, Target};
use super::discovery::Discovery;
use super::drive::marker;
use super::members::Standing;
use super::notices::Notice;
use super::redo_files::IfMissing;
use super::router::Router;
use super::set::RangeMap;
use super::superblock::Superblock;
use super::{StoreError, notes, power_cut, state_files};
use crate::cache::command::UnixSeconds;
use crate::cache::counter_by_clock;
use crate::cache::relayout::{Checkpoints, Copying, Counters, Relayout};
use crate::size::human;

/// What is asked of systemd for the rest of the start.
const RECOVERY_MICROS: u32 = 30 * 60 * 1_000_000;

pub struct Conversion<'a, 'b> {
    discovery: &'a mut Discovery<'b>,
    /// What each device has now.
    written: Vec<Option<Superblock>>,
    now: UnixSeconds,
    random: &'a mut fastrand::Rng,
}

/// What becomes of a device's objects when they are carried.
pub fn describe(name: &str, Counters { copied_bytes, no_room, device_error }: Counters) -> Vec<Notice> {
    let notices = [
        (copied_bytes > 0).then(|| Notice::Fact(format!("{name}: copies {}", human(copied_bytes)))),
        (no_room > 0).then(|| {
            Notice::Loss(format!("{name}: drops its {no_room} lowest-ranked records, for want of room"))
        }),
        (device_error > 0).then(|| {
            Notice::Loss(format!("{name}: drops {device_error} records that cannot be read or written"))
        }),
    ];
    notices.into_iter().flatten().collect()
}

impl Discovery<'_> {
    /// The plan for carrying a device's objects, and what its journals have lost.
    pub fn relayout(&mut self, at: usize, to: &Superblock, copying: Copying) -> Result<Relayout, StoreError> {
        let (journals, info) = (self.take_journals(at), &self.given[at].info);
        let journals = journals
            .ok_or_else(|| StoreError::io(&info.name)(io::Error::other("cannot read its journals")))?;
        Ok(Relayout::new(journals, to.geometries(info.sector_bytes), copying))
    }
}

impl<'a, 'b> Conversion<'a, 'b> {
    pub fn new(discovery: &'a mut Discovery<'b>, now: UnixSeconds, random: &'a mut fastrand::Rng) -> Self {
        Self {
            written: discovery.given.iter().map(|given| given.found.clone()).collect(),
            discovery,
            now,
            random,
        }
    }

    pub fn run(mut self, blueprint: &mut Blueprint) -> Result<(), StoreError> {
        // A device that served without the others may have used the counters from its floor up.
        let floors_differ =
            self.written.iter().flatten().any(|it| it.set.cas_floor != blueprint.set.cas_floor);
        if blueprint.changes_shares() || floors_differ {
            let limits: Vec<_> = (0..self.written.len()).map(|at| self.cas_limit(at, blueprint)).collect();
            let is_whole = (blueprint.before.iter().enumerate().filter(|(_, share)| share.shards > 0))
                .all(|(member, _)| blueprint.targets.iter().any(|target| target.superblock.member == member));
            let floor = limits.into_iter().fold(blueprint.set.cas_floor, u64::max);
            blueprint.set.cas_floor = if is_whole { floor } else { self.past_any_counter(floor) };
            blueprint.targets.iter_mut().for_each(|it| it.superblock.set.cas_floor = blueprint.set.cas_floor);
        }
        (blueprint.targets.iter().enumerate()).try_for_each(|(at, target)| self.make_room(at, target))?;
        if let Some(folder) = &self.discovery.settings.state_dir {
            state_files::keep_epochs(folder, &blueprint.set);
        }
        let mut order: Vec<usize> = (0..self.written.len()).collect();
        order.sort_by_key(|&at| blueprint.targets[at].standing != Standing::Current);
        order.into_iter().try_for_each(|at| self.switch(at, blueprint))
    }

    /// For when some counters are unknown. It is scattered, in case the clock has been set back.
    fn past_any_counter(&mut self, known: u64) -> u64 {
        counter_by_clock(self.now).max(known).saturating_add(self.random.u64(1 << 20..1 << 21))
    }

    /// No shard in the device's place has used a CAS counter at or above this.
    fn cas_limit(&mut self, at: usize, blueprint: &Blueprint) -> u64 {
        let target = &blueprint.targets[at];
        let limits = match target.fate {
            // One that joins again may have served without the others, under a floor that they never saw it pass.
            Fate::Blank if target.standing == Standing::Joining => return 0,
            Fate::Kept | Fate::Carried(_) => self.discovery.journals(at).map(|it| it.cas_limits().to_vec()),
            Fate::Blank | Fate::Dropped(_) => None,
        };
        let limits = limits.unwrap_or_else(|| vec![None]);
        let known = limits.iter().flatten().copied().fold(blueprint.set.cas_floor, u64::max);
        if limits.contains(&None) { self.past_any_counter(known) } else { known }
    }

    /// Gives both copies this superblock, under a new revision if it differs.
    fn write(&mut self, at: usize, mut superblock: Superblock) -> Result<(), StoreError> {
        if let Some(old) = &self.written[at] {
            superblock.revision = old.revision;
            superblock.revision = old.revision.saturating_add((superblock != *old).into());
        }
        self.discovery
            .with_disk(self.discovery.devices[at].device.as_ref(), |disk| superblock.write(disk))?;
        self.written[at] = Some(superblock);
        Ok(())
    }

    fn make_room(&mut self, at: usize, target: &Target) -> Result<(), StoreError> {
        if let Some(mut old) = self.written[at].clone().filter(|_| target.fate != Fate::Kept) {
            old.claimed_bytes = old.claimed_bytes.max(target.superblock.claimed_bytes);
            if matches!(target.fate, Fate::Dropped(_)) {
                // A journal that was cut off would seem whole once its file has grown again.
                old.salt = self.random.u64(..);
            }
            self.write(at, old)?;
        }
        let discovered = &self.discovery.devices[at];
        Ok(if discovered.may_resize { discovered.device.extend() } else { Ok(()) }?)
    }

    fn switch(&mut self, at: usize, blueprint: &Blueprint) -> Result<(), StoreError> {
        let Target { superblock, fate, .. } = &blueprint.targets[at];
        let (device, settings) = (self.discovery.devices[at].device.clone(), self.discovery.settings);
        let claimed_bytes = self.written[at].as_ref().map_or(0, |old| old.claimed_bytes);
        let switched =
            Superblock { claimed_bytes: claimed_bytes.max(superblock.claimed_bytes), ..superblock.clone() };
        if let Fate::Carried(copying) = *fate {
            let cas_limit = self.cas_limit(at, blueprint);
            let checkpoints = self.carry(at, superblock, &blueprint.map, copying, cas_limit)?;
            if checkpoints.overwrite_old_journals() {
                self.write(at, switched.clone())?;
            }
            self.discovery.with_disk(device.as_ref(), |disk| checkpoints.write(disk))?;
        }
        self.write(at, switched)?;
        if self.discovery.devices[at].may_resize {
            device.truncate()?;
        }
        if claimed_bytes > superblock.claimed_bytes {
            self.write(at, superblock.clone())?;
        }

        let found = self.discovery.given[at].found.as_ref();
        power_cut::note_boot(device.as_ref(), found, superblock, settings);
        if let Some(found) = found.filter(|found| found.salt != superblock.salt) {
            // These name a salt that the device no longer has, so they are harmless if they stay.
            marker(settings, found).into_iter().for_each(|marker| _ = fs::remove_file(marker));
            for geometry in found.geometries(device.info().sector_bytes) {
                let logs =
                    self.discovery.redo_logs.iter().map(|logs| logs.open(geometry.salt, IfMissing::Fail));
                logs.flatten().for_each(|log| log.clear_needed());
                settings.state_dir.iter().for_each(|folder| _ = notes::remove_stall(folder, geometry.salt));
            }
        }
        Ok(())
    }

    fn carry(
        &mut self,
        at: usize,
        to: &Superblock,
        map: &RangeMap,
        copying: Copying,
        cas_limit: u64,
    ) -> Result<Checkpoints, StoreError> {
        let name = self.discovery.given[at].info.name.clone();
        let losses = self.discovery.journals(at).map(|journals| journals.losses()).unwrap_or_default();
        losses.iter().for_each(|loss| tracing::warn!("{name}: {loss}"));
        let relayout = self.discovery.relayout(at, to, copying)?;
        let router = Router::new(to.set.hash_key, map, &vec![0; map.shards_most()]);
        let route = |key: &[u8]| {
            let hash = router.hash(key);
            let owner = map.owners()[Router::range(hash)];
            (owner.member == to.member).then_some((hash, owner.shard as usize))
        };
        let (expected, mut reported_at) = (relayout.estimate().copied_bytes, Instant::now());
        let mut progress = |bytes: u64| {
            if reported_at.elapsed() >= Duration::from_secs(1) {
                reported_at = Instant::now();
                // systemd must not take a long copy for a start that hangs.
                _ = sd_notify::notify(false, &[sd_notify::NotifyState::ExtendTimeoutUsec(RECOVERY_MICROS)]);
                tracing::info!("{name}: copying, {} of {}", human(bytes), human(expected.max(bytes)));
            }
        };
        let (device, generation) = (self.discovery.devices[at].device.as_ref(), self.random.u64(..));
        let (checkpoints, counters) = self
            .discovery
            .with_disk(device, |disk| relayout.run(disk, &route, (cas_limit, generation), &mut progress))?;
        describe(&name, counters).iter().for_each(Notice::log);
        Ok(checkpoints)
    }
}
