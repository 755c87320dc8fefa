//! The server's clock.
//!
//! Expiries are kept in the cache's time, which is the monotonic clock plus an offset. When the wall clock steps
//! forwards the offset follows, since that time may really have passed, as in a paused machine. When it steps back
//! the cache's time runs on, so nothing comes back to life, and the whole seconds between the two become its lead.
//! A step forwards that only undoes a step back is taken off the lead, and ages nothing.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::{Instant, SystemTime};

use crate::cache::Now;
use crate::cache::command::UnixSeconds;
use crate::store::Clock;

const SECOND_NANOS: u64 = 1_000_000_000;
const COMPARISON_INTERVAL_NANOS: u64 = 10_000_000;
/// The two clocks cannot be read at the same instant.
const TOLERANCE_NANOS: u64 = 5_000_000;

/// Any step forwards uses up a longer lead, so that the cache's time stays within its 32 bits.
const KEPT_LEAD_NANOS_MAX: u64 = 365 * 86_400 * SECOND_NANOS;

pub struct SystemClock {
    start: Instant,
    offset_nanos: AtomicU64,
    lead_seconds: AtomicU32,
    comparison_due_nanos: AtomicU64,
    /// Its lock is held for any adjustment.
    steps_back: Mutex<StepsBack>,
}

/// The parts of the lead that a step forwards may undo, in seconds.
#[derive(Default)]
struct StepsBack {
    last: u32,
    /// The true step was longer, by the downtime.
    while_down: u32,
}

impl StepsBack {
    /// How much of the lead a step forwards may use up.
    fn undone_by(&self, step_nanos: u64, lead_nanos: u64) -> u64 {
        let [last, while_down] = [self.last, self.while_down].map(|it| u64::from(it) * SECOND_NANOS);
        let is_about = |nanos: u64| step_nanos.abs_diff(nanos) <= nanos / 64 + SECOND_NANOS;
        if is_about(lead_nanos) || lead_nanos > KEPT_LEAD_NANOS_MAX {
            lead_nanos
        } else if last > 0 && is_about(last) {
            last
        } else if is_about(while_down) || step_nanos > while_down {
            while_down
        } else {
            0
        }
    }
}

fn wall_nanos() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64
}

impl SystemClock {
    pub fn start() -> Self {
        Self {
            start: Instant::now(),
            offset_nanos: wall_nanos().into(),
            lead_seconds: 0.into(),
            comparison_due_nanos: 0.into(),
            steps_back: Mutex::default(),
        }
    }

    #[inline]
    pub fn now(&self) -> Now {
        let nanos = self.nanos();
        if nanos >= self.comparison_due_nanos.load(Relaxed) {
            self.compare();
        }
        self.at(nanos)
    }

    #[inline]
    fn nanos(&self) -> u64 {
        self.start.elapsed().as_nanos() as u64
    }

    #[inline]
    fn at(&self, nanos: u64) -> Now {
        let unix = ((self.offset_nanos.load(Relaxed) + nanos) / SECOND_NANOS).try_into().unwrap_or(u32::MAX);
        Now { unix, lead_seconds: self.lead_seconds.load(Relaxed), nanos }
    }

    #[cold]
    fn compare(&self) {
        let Ok(mut steps_back) = self.steps_back.try_lock() else { return };
        let (before, wall, after) = (self.nanos(), wall_nanos(), self.nanos());
        if after.abs_diff(before) < TOLERANCE_NANOS / 2 {
            self.comparison_due_nanos.store(after + COMPARISON_INTERVAL_NANOS, Relaxed);
            self.follow(after, wall, &mut steps_back);
        }
    }

    /// Takes in that the wall clock read `wall_nanos` at `nanos`.
    fn follow(&self, nanos: u64, wall_nanos: u64, steps_back: &mut StepsBack) {
        let (cache_nanos, old_lead) =
            (self.offset_nanos.load(Relaxed) + nanos, self.lead_seconds.load(Relaxed));
        let lead_nanos = u64::from(old_lead) * SECOND_NANOS;
        let step_nanos = (wall_nanos + lead_nanos).saturating_sub(cache_nanos);
        let lead_seconds = (cache_nanos.saturating_sub(wall_nanos + TOLERANCE_NANOS))
            .max(lead_nanos.saturating_sub(steps_back.undone_by(step_nanos, lead_nanos)))
            .div_ceil(SECOND_NANOS);
        let behind_nanos = (wall_nanos + lead_seconds * SECOND_NANOS).saturating_sub(cache_nanos);
        let lead_seconds = lead_seconds.try_into().unwrap_or(u32::MAX);
        if behind_nanos > TOLERANCE_NANOS || lead_seconds != old_lead {
            self.offset_nanos.fetch_add(behind_nanos, Relaxed);
            self.lead_seconds.store(lead_seconds, Relaxed);
        }
        if lead_seconds > old_lead {
            steps_back.last = lead_seconds - old_lead;
        } else if lead_seconds < old_lead {
            *steps_back = StepsBack::default();
        }
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Now {
        Self::now(self)
    }

    fn catch_up(&self, time: UnixSeconds, nanos: u64) {
        let _adjusting = self.steps_back.lock();
        let seconds = time.saturating_sub(self.at(nanos).unix);
        self.lead_seconds.fetch_add(seconds, Relaxed);
        self.offset_nanos.fetch_add(u64::from(seconds) * SECOND_NANOS, Relaxed);
    }

    fn was_set_back(&self, seconds: u32) {
        let mut steps_back = self.steps_back.lock().unwrap_or_else(PoisonError::into_inner);
        steps_back.while_down = steps_back.while_down.max(seconds);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = 1_800_000_000;

    /// The cache's time and its lead after each reading of the wall clock, in milliseconds from `START`. They are
    /// a second apart.
    fn times(lead_seconds: u32, readings: &[i64]) -> Vec<(u64, u32)> {
        times_after_a_step_while_down(lead_seconds, 0, readings)
    }

    fn times_after_a_step_while_down(lead_seconds: u32, step: u32, readings: &[i64]) -> Vec<(u64, u32)> {
        let clock = SystemClock { offset_nanos: (START * SECOND_NANOS).into(), ..SystemClock::start() };
        clock.catch_up(START as u32 + lead_seconds, 0);
        clock.was_set_back(step);
        let time = |(&milliseconds, second): (&i64, u64)| {
            clock.follow(
                second * SECOND_NANOS,
                (START * SECOND_NANOS).saturating_add_signed(milliseconds * 1_000_000),
                &mut clock.steps_back.lock().unwrap(),
            );
            let now = clock.at(second * SECOND_NANOS);
            (u64::from(now.unix) - START, now.lead_seconds)
        };
        readings.iter().zip(1..).map(time).collect()
    }

    #[test]
    fn it_follows_a_step_forwards_and_ignores_jitter() {
        assert_eq!(times(0, &[998, 2002, 60_000, 61_000]), [(1, 0), (2, 0), (60, 0), (61, 0)]);
    }

    #[test]
    fn a_step_back_becomes_a_lead_that_the_same_step_forwards_ends() {
        let readings = [-3_598_400, -3_597_400, 3600, 9000];
        assert_eq!(times(0, &readings), [(1, 3600), (2, 3600), (3, 0), (9, 0)]);
    }

    #[test]
    fn any_other_step_forwards_ages_objects_by_all_of_it() {
        assert_eq!(times(3600, &[1000, 1_802_000, 1_803_000]), [(3601, 3600), (5402, 3600), (5403, 3600)]);
        assert_eq!(times(60, &[1000, 7_202_000]), [(61, 60), (7262, 60)]);
    }

    #[test]
    fn undoing_the_last_step_back_ages_nothing_whatever_lead_there_was_before() {
        assert_eq!(times(600, &[-3_599_000, 2000]), [(601, 4200), (602, 600)]);
    }

    #[test]
    fn correcting_a_clock_that_was_slow_at_the_start_ages_objects_by_the_downtime() {
        // It was down for 180 s, and the clock is 7,200 s slow.
        let times = times_after_a_step_while_down(7020, 7020, &[1000, 7_202_000, 9_003_000]);
        assert_eq!(times, [(7021, 7020), (7202, 0), (9003, 0)]);
    }

    #[test]
    fn a_lead_of_years_is_used_up_by_any_step_forwards() {
        assert_eq!(
            times(900_000_000, &[1000, 300_000_002_000]),
            [(900_000_001, 900_000_000), (900_000_002, 600_000_000)]
        );
    }

    #[test]
    fn the_lead_of_an_earlier_run_is_kept() {
        assert_eq!(times(50, &[1000, 2000]), [(51, 50), (52, 50)]);
    }
}
