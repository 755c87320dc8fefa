//! Decides whether a worker that has run out of work looks for more before it sleeps.
//!
//! Spinning saves a wake-up if a request comes soon. It is a loss if none does, and it delays the requests themselves
//! if their sender is waiting for this very core.

use nix::sys::resource::{UsageWho, getrusage};
use nix::time::{ClockId, clock_gettime};

/// How long a worker looks for work.
const SPIN_NANOS: u64 = 50_000;
/// Spinning is judged after this long.
const TRIAL_NANOS: u64 = 10_000_000;
/// After a bad trial it stops for this long, and after each further one for twice as long as before.
const PAUSE_NANOS_MIN: u64 = 20_000_000;
const PAUSE_NANOS_MAX: u64 = 1_000_000_000;

/// The core counts as crowded after so many trials in a row in which a busy worker had to share it, and for so long.
const CROWDED_TRIALS_MIN: u32 = 3;
const CROWDED_NANOS: u64 = 10_000_000_000;

/// Whether other programs may want the worker's core.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tenancy {
    Dedicated,
    Shared,
}

/// What the kernel has counted for a thread.
#[derive(Clone, Copy, Default)]
pub struct ThreadUsage {
    cpu_nanos: u64,
    preemptions: u64,
}

impl ThreadUsage {
    pub fn of_this_thread() -> Self {
        let cpu_time = clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map(std::time::Duration::from);
        let usage = getrusage(UsageWho::RUSAGE_THREAD);
        Self {
            cpu_nanos: cpu_time.map_or(0, |time| time.as_nanos() as u64),
            preemptions: usage.map_or(0, |usage| usage.involuntary_context_switches() as u64),
        }
    }
}

struct Trial {
    started_nanos: u64,
    usage: ThreadUsage,
    slept_nanos: u64,
    /// Spins that found work, and those that did not.
    hits: u32,
    misses: u32,
}

impl Trial {
    fn new(started_nanos: u64, usage: ThreadUsage) -> Self {
        Self { started_nanos, usage, slept_nanos: 0, hits: 0, misses: 0 }
    }

    /// Whether other threads have taken much of the time that the worker was awake.
    fn was_crowded(&self, now_nanos: u64, usage: ThreadUsage) -> bool {
        let awake_nanos = (now_nanos - self.started_nanos).saturating_sub(self.slept_nanos);
        let lost_nanos = awake_nanos.saturating_sub(usage.cpu_nanos.saturating_sub(self.usage.cpu_nanos));
        // A hypervisor takes time too, but giving that up would help no client.
        usage.preemptions > self.usage.preemptions && lost_nanos > awake_nanos / 8
    }
}

pub struct Spin {
    tenancy: Tenancy,
    worked_at_nanos: u64,
    /// A round has found no work since the last that did, and the worker has not slept since.
    is_spinning: bool,
    /// Absent during a pause.
    trial: Option<Trial>,
    paused_until_nanos: u64,
    pause_nanos: u64,
    crowded_trials: u32,
    crowded_until_nanos: u64,
}

impl Spin {
    pub fn new(tenancy: Tenancy) -> Self {
        Self {
            tenancy,
            worked_at_nanos: 0,
            is_spinning: false,
            trial: None,
            paused_until_nanos: 0,
            pause_nanos: PAUSE_NANOS_MIN,
            crowded_trials: 0,
            crowded_until_nanos: 0,
        }
    }

    /// Whether other threads have lately kept the worker from its work, time after time.
    #[inline]
    pub fn is_crowded(&self, now_nanos: u64) -> bool {
        now_nanos < self.crowded_until_nanos
    }

    #[inline]
    pub fn is_on(&self, now_nanos: u64) -> bool {
        (self.tenancy == Tenancy::Dedicated || self.trial.is_some())
            && now_nanos < self.worked_at_nanos + SPIN_NANOS
    }

    #[inline]
    pub fn found_nothing(&mut self, now_nanos: u64) {
        self.is_spinning |= self.is_on(now_nanos);
    }

    #[inline]
    pub fn found_work(&mut self, now_nanos: u64, usage: impl FnOnce() -> ThreadUsage) {
        self.worked_at_nanos = now_nanos;
        let was_spinning = std::mem::take(&mut self.is_spinning);
        match &mut self.trial {
            Some(trial) if now_nanos < trial.started_nanos + TRIAL_NANOS => {
                trial.hits += u32::from(was_spinning)
            }
            None if now_nanos < self.paused_until_nanos || self.tenancy == Tenancy::Dedicated => {}
            _ => self.review(now_nanos, usage()),
        }
    }

    #[inline]
    pub fn slept(&mut self, nanos: u64) {
        let was_spinning = std::mem::take(&mut self.is_spinning);
        if let Some(trial) = &mut self.trial {
            trial.misses += u32::from(was_spinning);
            trial.slept_nanos += nanos;
        }
    }

    #[cold]
    fn review(&mut self, now_nanos: u64, usage: ThreadUsage) {
        let Some(trial) = self.trial.replace(Trial::new(now_nanos, usage)) else { return };
        let was_crowded = trial.was_crowded(now_nanos, usage);
        if !was_crowded && trial.hits >= trial.misses / 2 {
            self.pause_nanos = (self.pause_nanos / 2).max(PAUSE_NANOS_MIN);
        } else {
            (self.trial, self.paused_until_nanos) = (None, now_nanos + self.pause_nanos);
            self.pause_nanos = (2 * self.pause_nanos).min(PAUSE_NANOS_MAX);
        }
        let was_busy =
            usage.cpu_nanos.saturating_sub(trial.usage.cpu_nanos) > (now_nanos - trial.started_nanos) / 8;
        self.crowded_trials = if was_busy && was_crowded { self.crowded_trials.saturating_add(1) } else { 0 };
        if self.crowded_trials >= CROWDED_TRIALS_MIN {
            self.crowded_until_nanos = now_nanos + CROWDED_NANOS;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of gaps that begin with a spin, over ten seconds of requests `gap_nanos` apart. Other threads take
    /// `lost_nanos` before each, with a preemption or without.
    fn share_spun(tenancy: Tenancy, gap_nanos: u64, lost_nanos: u64, preemptions: u64) -> f64 {
        let (mut spin, mut usage, mut now) = (Spin::new(tenancy), ThreadUsage::default(), 0);
        let (gaps, mut spun) = (10_000_000_000 / (gap_nanos + lost_nanos), 0);
        for _ in 0..gaps {
            (now, usage.preemptions) = (now + lost_nanos, usage.preemptions + preemptions);
            spin.found_work(now, || usage);
            spin.found_nothing(now);
            let spin_nanos = if spin.is_on(now) { gap_nanos.min(SPIN_NANOS) } else { 0 };
            if spin_nanos < gap_nanos {
                spin.slept(gap_nanos - spin_nanos);
            }
            (now, usage.cpu_nanos, spun) =
                (now + gap_nanos, usage.cpu_nanos + spin_nanos, spun + spin_nanos.min(1));
        }
        spun as f64 / gaps as f64
    }

    #[test]
    fn it_spins_while_requests_come_soon_and_nobody_else_wants_the_core() {
        assert_eq!(share_spun(Tenancy::Shared, 20_000, 0, 0), 1.0);
        assert_eq!(share_spun(Tenancy::Shared, 20_000, 100, 1), 1.0, "brief preemptions");
        assert_eq!(share_spun(Tenancy::Shared, 20_000, 20_000, 0), 1.0, "time that a hypervisor took");
    }

    #[test]
    fn it_all_but_stops_on_a_crowded_core_and_between_rare_requests() {
        assert!(share_spun(Tenancy::Shared, 20_000, 20_000, 1) < 0.02);
        assert!(share_spun(Tenancy::Shared, 500_000, 0, 0) < 0.02);
    }

    #[test]
    fn a_core_counts_as_crowded_for_a_while_after_a_busy_worker_has_kept_losing_it() {
        let is_crowded_after = |tenancy, cpu_nanos: u64, quiet_nanos: u64| {
            let (mut spin, end) = (Spin::new(tenancy), 1000);
            for step in 0..end {
                spin.found_work(step * 1_000_000, || ThreadUsage {
                    cpu_nanos: step * cpu_nanos,
                    preemptions: step,
                });
            }
            spin.is_crowded(end * 1_000_000 + quiet_nanos)
        };
        assert!(is_crowded_after(Tenancy::Shared, 500_000, 0));
        assert!(!is_crowded_after(Tenancy::Shared, 500_000, CROWDED_NANOS));
        assert!(!is_crowded_after(Tenancy::Shared, 950_000, 0), "it kept its core");
        assert!(!is_crowded_after(Tenancy::Shared, 10_000, 0), "it had little to do");
        assert!(!is_crowded_after(Tenancy::Dedicated, 500_000, 0));
    }

    #[test]
    fn a_dedicated_core_always_spins() {
        assert_eq!(share_spun(Tenancy::Dedicated, 500_000, 20_000, 1), 1.0);
    }
}
