//! What happens between two runs: the end of a process, damage, and the next start.

use super::*;

impl World {
    /// Starts the store, perhaps after some starts that a power cut or an error ends. Says whether it was the
    /// first attempt and found every device as it was left.
    pub(super) fn start(&mut self, format: bool) -> (Rig, Boot, bool) {
        for attempt in 0.. {
            let mut boot = self.scenario.boot(&mut self.random);
            boot.settings.format = format;
            boot.settings.state_dir = self.state_dir.as_ref().map(|folder| folder.path().to_owned());
            let is_cut = attempt < 3 && self.random.u8(..4) == 0;
            for device in &self.devices {
                let faults =
                    if attempt < 4 { self.scenario.faults(&mut self.random) } else { Faults::default() };
                let most = if self.rack.is_some() { pick(&mut self.random, &[30, 60, 200]) } else { 40 };
                let operations_left = is_cut.then(|| self.random.u32(1..most));
                device.set_faults(|old| *old = Faults { operations_left, ..faults });
            }
            // A spare whose first superblock was torn is refused as foreign, until someone wipes it.
            for spare in self.devices.iter().skip(if self.rack.is_some() { 0 } else { 2 }) {
                spare.with_bytes(|bytes| {
                    if !matches!(Head::parse(&bytes[..HEAD_BYTES]), Head::Ours(_)) {
                        bytes.fill(0);
                    }
                });
            }
            let choices: &[&[usize]] = match self.devices.len() {
                1 => &[&[0]],
                _ if format => &[&[0, 1]],
                _ => &[&[0, 1], &[1, 0], &[0, 1], &[0, 2], &[0, 2], &[0], &[1]],
            };
            let whole = |&at: &usize| File::new(&self.devices[at], self.scenario.device_bytes[at]);
            let choice = if attempt < 4 { Choice::Any } else { Choice::Safe };
            let given: Vec<_> = match &mut self.rack {
                Some(rack) => rack.change(choice, &mut boot.settings, &self.scenario, &mut self.random),
                None => pick(&mut self.random, choices).iter().map(whole).collect(),
            };
            if boot.settings.cache.recovery == Recovery::Off {
                self.model.cas_issued.clear();
            }
            match Rig::start(&given, &boot, &self.clock, &self.memory) {
                Ok(rig) if !is_cut => {
                    let is_lossless = self.rack.as_mut().is_none_or(Rack::serve);
                    return (rig, boot, is_lossless && attempt == 0 && self.devices.len() == 1);
                }
                Ok(_) => {}
                Err(error) => assert!(attempt < 4, "cannot start: {error}"),
            }
            self.coverage.crashes_in_recovery += 1;
            self.end_process();
        }
        unreachable!("the fifth attempt has no faults")
    }

    pub(super) fn flip_a_bit(&mut self) {
        let at = self.random.usize(..self.devices.len());
        let offset = self.random.usize(..self.scenario.device_bytes[at]);
        // The two pages of the superblock are copies too, and a start that failed may have torn one.
        let is_intact = |copy: &[u8]| matches!(Head::parse(copy), Head::Ours(_));
        let is_last_copy = offset < HEAD_BYTES
            && !self.devices[at].with_bytes(|bytes| bytes[..HEAD_BYTES].chunks(PAGE_BYTES).all(is_intact));
        if !is_last_copy && self.flipped_pages.insert((at, (offset / PAGE_BYTES).max(1))) {
            self.devices[at].with_bytes(|bytes| bytes[offset] ^= 1 << self.random.u8(..8));
        }
    }

    /// Ends the process, and perhaps more. Says whether the redo logs are as it left them.
    pub(super) fn end_process(&mut self) -> bool {
        let kind = self.random.u8(..8);
        match kind {
            0..4 => {}
            4 => self.memory.damage(&mut self.random),
            5 | 6 => self.memory.clear(),
            _ => self.memory.reboot(&mut self.random),
        }
        self.devices.iter().for_each(if kind < 6 {
            SimulatedDevice::lose_process
        } else {
            SimulatedDevice::cut_power
        });
        self.clock.forget_lead();
        kind < 4
    }
}
