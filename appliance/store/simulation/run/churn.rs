//! Overwrites that make a roomy cache compact its blocks, so that a crash may find settled objects on the move.

use super::{Action, Command, Run};

/// The first keys are overwritten, in turn. Together they outgrow a small memory tier.
const CHURNED_KEYS: usize = 20;

impl Run<'_> {
    pub(super) fn churn(&mut self) {
        let keys = self.world.scenario.keys;
        let mut churned = (0..CHURNED_KEYS.min(keys)).cycle();
        let mut overwrite = |run: &mut Self, count: usize| {
            for key in churned.by_ref().take(count) {
                let len = run.world.random.usize(2500..3500);
                run.set(key, len);
                run.poll(1);
            }
        };
        // Each block is left with a few lasting objects among dead ones.
        let (lasting, overwrites) = (CHURNED_KEYS..keys, self.world.scenario.device_bytes[0] / 4000);
        let mut done = 0;
        for (at, key) in lasting.clone().enumerate() {
            let len = self.world.random.usize(..self.world.scenario.value_bytes);
            self.set(key, len);
            let due = (at + 1) * overwrites.min(300) / lasting.len();
            overwrite(self, due - std::mem::replace(&mut done, due));
        }
        self.wait_until_no_device_is_stalled();
        self.leave_alone();
        // A stall that was ending may have cost some, which must not be put down to the crash.
        self.get_every_key(false);
        let count = self.world.random.usize(20..150);
        overwrite(self, count);
    }

    pub(super) fn set(&mut self, key: usize, len: usize) {
        let value = self.world.requests.value(&mut self.world.random, len);
        self.ask(key, Action::Client(Command::Set { flags: 0, expires_at: 0 }), value, false);
    }
}
