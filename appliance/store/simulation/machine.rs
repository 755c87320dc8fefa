//! What a simulated store has of its machine besides the devices: a clock, shared memory, and a state folder.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use fastrand::Rng;

use crate::cache::{Now, RedoLog};
use crate::store::notes::Job;
use crate::store::redo_files::{IfMissing, RedoLogs};

const START_UNIX: u32 = 1_800_000_000;
const SECOND_NANOS: u64 = 1_000_000_000;
/// Few, so that logs fill and wrap.
const LOG_ENTRIES: usize = 32;

/// It moves only when it is told to, or is read by a store that is starting.
#[derive(Default)]
pub struct Clock {
    nanos: Cell<u64>,
    wall_steps: Cell<i32>,
    lead_seconds: Cell<u32>,
}

impl Clock {
    pub fn now(&self) -> Now {
        self.at(self.nanos.get())
    }

    fn at(&self, nanos: u64) -> Now {
        let lead_seconds = self.lead_seconds.get();
        let wall = (START_UNIX + (nanos / SECOND_NANOS) as u32).wrapping_add_signed(self.wall_steps.get());
        Now { unix: wall + lead_seconds, lead_seconds, nanos }
    }

    pub fn advance_ms(&self, milliseconds: u64) -> Now {
        self.nanos.set(self.nanos.get() + milliseconds * 1_000_000);
        self.now()
    }

    pub fn step_wall(&self, seconds: i32) {
        self.wall_steps.set(self.wall_steps.get() + seconds);
        let lead_seconds = self.lead_seconds.get().saturating_add_signed(-seconds);
        if seconds < 0 || self.lead_seconds.get().abs_diff(seconds.unsigned_abs()) <= 1 {
            self.lead_seconds.set(lead_seconds);
        }
    }

    /// A new process knows only the wall clock.
    pub fn forget_lead(&self) {
        self.lead_seconds.set(0);
    }
}

impl crate::store::Clock for Clock {
    fn now(&self) -> Now {
        self.advance_ms(10)
    }

    fn catch_up(&self, time: u32, nanos: u64) {
        self.lead_seconds.set(self.lead_seconds.get() + time.saturating_sub(self.at(nanos).unix));
    }
}

/// Makes the changes in the state folder at once, unless it has hung.
#[derive(Default)]
pub struct StateFolder {
    held: Mutex<Option<Vec<Job>>>,
}

impl StateFolder {
    pub fn run(&self, job: Job) {
        match &mut *self.held.lock().unwrap() {
            Some(held) => held.push(job),
            None => job(),
        }
    }

    pub fn hang(&self) {
        self.held.lock().unwrap().get_or_insert_default();
    }

    pub fn resume(&self) {
        self.held.lock().unwrap().take().into_iter().flatten().for_each(|job| job());
    }
}

#[derive(Default)]
pub struct SharedMemory {
    logs: Mutex<BTreeMap<u64, Arc<Vec<AtomicU64>>>>,
    boot: AtomicU64,
    has_full_size_logs: bool,
}

impl SharedMemory {
    pub fn with_full_size_logs() -> Self {
        Self { has_full_size_logs: true, ..Self::default() }
    }

    fn each_word(&self, mut change: impl FnMut(&AtomicU64)) {
        self.logs.lock().unwrap().values().for_each(|log| log.iter().for_each(&mut change));
    }

    pub fn clear(&self) {
        self.logs.lock().unwrap().clear();
    }

    /// The logs were on a disk, which has kept some of their words.
    pub fn reboot(&self, random: &mut Rng) {
        self.boot.fetch_add(1, Relaxed);
        self.each_word(|word| _ = word.fetch_and(if random.u8(..16) == 0 { 0 } else { u64::MAX }, Relaxed));
    }

    pub fn damage(&self, random: &mut Rng) {
        self.each_word(|word| {
            _ = word.fetch_xor(u64::from(random.u8(..16) == 0) << random.u8(..64), Relaxed)
        });
    }
}

impl RedoLogs for SharedMemory {
    fn open(&self, salt: u64, if_missing: IfMissing) -> io::Result<RedoLog> {
        let mut logs = self.logs.lock().unwrap();
        if if_missing == IfMissing::Create {
            let entries = if self.has_full_size_logs { RedoLog::ENTRIES } else { LOG_ENTRIES };
            let words = || (0..RedoLog::words_for(entries)).map(|_| AtomicU64::new(0)).collect();
            logs.entry(salt).or_insert_with(|| Arc::new(words()));
        }
        let memory = logs.get(&salt).ok_or(io::ErrorKind::NotFound)?.clone();
        Ok(RedoLog::new(memory, self.boot.load(Relaxed)).unwrap())
    }
}
