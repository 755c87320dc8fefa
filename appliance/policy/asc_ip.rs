//! ASC-IP: whether a new object goes to flash or has to earn its write on probation.
//!
//! Objects up to a size threshold go to flash, and larger ones with a chance that falls with their size. The
//! threshold falls when an admitted object leaves unread, and rises when one that was turned away comes back.

use super::history::History;

/// How far, in natural logarithms, a whole cache of evidence on one side moves the threshold.
fn knob(name: &str, default: f64) -> f64 {
    std::env::var(name).ok().and_then(|v| v.parse().ok()).unwrap_or(default)
}
static GAIN: std::sync::LazyLock<f64> = std::sync::LazyLock::new(|| knob("K_GAIN", 4.0));
static START: std::sync::LazyLock<f64> = std::sync::LazyLock::new(|| knob("K_START", 1.0));
static HIST: std::sync::LazyLock<f64> = std::sync::LazyLock::new(|| knob("K_HIST", 1.0));
static RISE: std::sync::LazyLock<f64> = std::sync::LazyLock::new(|| knob("K_RISE", 1.0));
static RET: std::sync::LazyLock<f64> = std::sync::LazyLock::new(|| knob("K_RET", 1.0));
/// Keeps the threshold where it can come back from quickly, as multiples of the mean size.
const RANGE: (f64, f64) = (1.0 / 64.0, 64.0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    Flash,
    /// It was turned away lately and is back.
    Returning,
    Probation,
}

pub struct AscIp {
    threshold_bytes: f64,
    mean_bytes: f64,
    step: f64,
    history: History,
    /// A moving mean of the sizes in the history.
    turned_away_bytes: f64,
    random: fastrand::Rng,
}

impl AscIp {
    pub fn new(seed: u64) -> Self {
        Self {
            threshold_bytes: 0.0,
            mean_bytes: 0.0,
            step: 0.0,
            history: History::default(),
            turned_away_bytes: 0.0,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Zero until the cache has been full.
    pub fn threshold_bytes(&self) -> f64 {
        self.threshold_bytes
    }

    pub fn history_bytes(&self) -> usize {
        self.history.bytes()
    }

    /// Fits the step and the history to what a full cache holds.
    pub fn fit(&mut self, objects: u64, bytes: u64) {
        let objects = objects.max(16) as f64;
        self.mean_bytes = (bytes as f64 / objects).max(1.0);
        self.step = *GAIN / objects;
        if self.threshold_bytes == 0.0 {
            self.threshold_bytes = self.mean_bytes * *START;
            self.turned_away_bytes = self.mean_bytes;
        }
        let wanted = ((*HIST * bytes as f64 / self.turned_away_bytes.max(1.0)).min(objects)) as usize;
        let capacity = self.history.capacity();
        if capacity < wanted * 2 / 3 || capacity > wanted + wanted / 8 + 4 {
            self.history.resize(wanted);
        }
    }

    pub fn place(&mut self, hash: u64, bytes: usize) -> Placement {
        if self.history.take(hash) {
            self.shift(1.0 + self.step * *RISE);
            if *RET > 0.0 {
                return Placement::Returning;
            }
        }
        let excess = bytes as f64 / self.threshold_bytes;
        if excess <= 1.0 || self.random.f64() < (-excess).exp() {
            Placement::Flash
        } else {
            Placement::Probation
        }
    }

    /// An object that `place` sent to flash was evicted without a hit.
    pub fn wasted_write(&mut self) {
        self.shift(1.0 / (1.0 + self.step));
    }

    /// An object left probation without a hit.
    pub fn turned_away(&mut self, hash: u64, bytes: usize) {
        self.turned_away_bytes +=
            (bytes as f64 - self.turned_away_bytes) * (self.step / *GAIN).min(1.0) * 4.0;
        self.history.add(hash);
    }

    fn shift(&mut self, factor: f64) {
        self.threshold_bytes =
            (self.threshold_bytes * factor).clamp(self.mean_bytes * RANGE.0, self.mean_bytes * RANGE.1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fitted() -> AscIp {
        let mut policy = AscIp::new(1);
        policy.fit(1000, 1_000_000);
        policy
    }

    #[test]
    fn small_objects_go_to_flash_and_large_ones_to_probation() {
        let mut policy = fitted();
        assert_eq!(policy.place(1 << 20, 10), Placement::Flash);
        assert_eq!(policy.place(2 << 20, 1_000_000), Placement::Probation);
    }

    #[test]
    fn the_threshold_rises_when_a_turned_away_object_returns() {
        let mut policy = fitted();
        let before = policy.threshold_bytes();
        policy.turned_away(0xabcd_ef01_2345, 50_000);
        assert_eq!(policy.place(0xabcd_ef01_2345, 50_000), Placement::Returning);
        assert!(policy.threshold_bytes() > before);
    }

    #[test]
    fn wasted_writes_lower_the_threshold_but_never_to_zero() {
        let mut policy = fitted();
        let before = policy.threshold_bytes();
        (0..1_000_000).for_each(|_| policy.wasted_write());
        assert!(policy.threshold_bytes() < before && policy.threshold_bytes() > 1.0);
    }
}
