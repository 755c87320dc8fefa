//! A device that stops answering in the middle of a run, and mostly comes back.

use std::io::ErrorKind;

use super::{Boot, PENDING_MAX, Run, pick};
use crate::device::simulated::Health;

impl Run<'_> {
    /// Returns false if the run is to end during the stall or during the return.
    pub(super) fn stall(&mut self, boot: &Boot) -> bool {
        let device = self.world.devices[0].clone();
        let [only_writes, folder_is_on_it] = [(); 2].map(|()| self.world.random.u8(..4) == 0);
        device.set_faults(|faults| match only_writes {
            true => faults.holds_writes = true,
            false => faults.health = Health::Hung,
        });
        if folder_is_on_it {
            self.rig.state_folder.hang();
        }
        for _ in 0..pick(&mut self.world.random, &[10, 60, 300]) {
            match self.world.random.u8(..100) {
                0 => device.reset(ErrorKind::Interrupted),
                1..10 => _ = self.poll(4000),
                _ if !folder_is_on_it => self.step(boot),
                // With no note, changes may have to wait for the return.
                _ if self.pending.len() < PENDING_MAX => self.ask_at_random(),
                _ => {}
            }
        }
        if !folder_is_on_it {
            self.wait_for(|run| run.pending.is_empty());
        }
        if self.world.random.u8(..3) == 0 {
            return false;
        }
        if self.world.random.bool() {
            device.reset(ErrorKind::Interrupted);
        }
        self.end_stall();
        if self.world.random.u8(..3) == 0 {
            for _ in 0..self.world.random.u8(..60) {
                if self.world.random.bool() { _ = self.poll(50) } else { self.step(boot) }
            }
            return false;
        }
        if !self.world.scenario.faulty {
            self.look_after_a_stall();
        }
        true
    }

    pub(super) fn end_stall(&mut self) {
        self.world.devices[0].set_faults(|faults| {
            faults.holds_writes = false;
            faults.health = if faults.health == Health::Hung { Health::Working } else { faults.health };
        });
        self.rig.state_folder.resume();
    }

    /// The model counts each value that is missing as a loss, which `end` holds against the cache.
    fn look_after_a_stall(&mut self) {
        (0..100).for_each(|_| _ = self.poll(10));
        self.wait_until_no_device_is_stalled();
        self.poll(1);
        let (withheld, hits) = (self.world.model.withheld, self.rig.stats().traffic.flash_hits);
        let stalls = |run: &Self| run.rig.store.devices().iter().map(|device| device.stalls).sum::<u64>();
        let stalls_before = stalls(self);
        self.get_every_key(false);
        // A long wait hurries the clock, and a slow device can then stall anew.
        let is_back = self.world.model.withheld == withheld || stalls(self) > stalls_before;
        assert!(is_back, "the device has not been taken back");
        assert_eq!(self.rig.stats().device.write_errors, 0, "a reset has counted as an error");
        let mut devices = self.rig.store.devices().into_iter().filter(|device| device.bytes > 0);
        assert!(
            devices.all(|device| device.stalls == 0 || device.failure.is_none()),
            "a stall has failed the device"
        );
        self.world.coverage.hits_after_stalls += self.rig.stats().traffic.flash_hits - hits;
    }

    /// Whether a kill would find every stall note's redo log whole.
    pub(super) fn stalls_are_logged(&mut self) -> bool {
        let mut files = self.world.state_dir.iter().flat_map(|it| it.path().read_dir().unwrap().flatten());
        !files.any(|file| file.file_name().as_encoded_bytes().starts_with(b"stalled-"))
            || self.rig.engines.iter_mut().all(|engine| engine.shards().all(|shard| shard.log_is_complete()))
    }
}
