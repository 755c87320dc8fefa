//! The distributions behind the photo workload. Each constant says which figure it comes from; `fit` tests them.

use std::f64::consts::TAU;

use fastrand::Rng;

use super::{DAY_SECONDS, HOUR_SECONDS};

pub struct Variant {
    pub name: &'static str,
    pub request_share: f64,
    pub median_bytes: f64,
    /// The standard deviation of the size's logarithm.
    pub spread: f64,
}

const fn variant(name: &'static str, request_share: f64, median_bytes: f64, spread: f64) -> Variant {
    Variant { name, request_share, median_bytes, spread }
}

/// Names, order and sizes are those in 10,000 requests of Tencent's public trace. The first four shares are
/// the paper's, and the other four divide the rest as that sample does.
pub const VARIANTS: [Variant; 8] = [
    variant("5m", 0.348, 10_042.0, 0.52),
    variant("5c", 0.150, 29_443.0, 0.63),
    variant("0m", 0.140, 14_420.0, 0.59),
    variant("5b", 0.130, 48_574.0, 0.81),
    variant("0c", 0.093, 38_619.0, 0.93),
    variant("0b", 0.050, 88_828.0, 1.12),
    variant("0a", 0.045, 3_457.0, 0.35),
    variant("5a", 0.044, 3_251.0, 0.37),
];

/// Within the server's default size limit.
const OBJECT_BYTES_MAX: f64 = 1e6;

/// Over a photo's whole life. Nine days of it then show the 1.89 of the paper's Table 1.
const VARIANTS_PER_PHOTO: f64 = 2.17;

/// The paper's Table 3: fewest, most and mean requests, and the share of objects. The shares here are over an
/// object's whole life, set so that nine days of it show the paper's.
const REQUEST_COUNTS: [(u32, u32, f64, f64); 8] = [
    (1, 1, 1.0, 0.5825),
    (2, 2, 2.0, 0.1435),
    (3, 5, 3.69, 0.1335),
    (6, 10, 7.53, 0.0616),
    (11, 100, 24.25, 0.0768),
    (101, 1_000, 240.0, 0.001_98),
    (1_001, 10_000, 2_007.0, 0.000_098),
    (10_001, 100_000, 32_900.0, 0.000_007_2),
];

/// Nothing is requested longer than this after it first draws attention.
pub const LIFE_SECONDS: f64 = 30.0 * DAY_SECONDS;

/// The share of photos first requested within each time of their upload. The middle three are the paper's.
const FIRST_REQUEST: [(f64, f64); 5] =
    [(0.0, 5.0), (0.30, 600.0), (0.52, 6.0 * HOUR_SECONDS), (0.90, DAY_SECONDS), (1.0, 7.0 * DAY_SECONDS)];

/// Interest falls with age as a Pareto curve. The paper prints no values for it, so the scale is set to give
/// its 67.7% for LRU without prefetching.
const DECAY_SHAPE: f64 = 1.0;
const DECAY_SCALE_SECONDS: f64 = 11.0 * HOUR_SECONDS;

/// The paper's uploads peak in the late afternoon. The depth of the cycle is assumed.
const PEAK_HOUR: f64 = 17.0;
pub const CYCLE_DEPTH: f64 = 0.6;

/// Activity at a time of day, as a share of the peak's.
pub fn activity(seconds: f64) -> f64 {
    (1.0 + CYCLE_DEPTH * (TAU * (seconds - PEAK_HOUR * HOUR_SECONDS) / DAY_SECONDS).cos())
        / (1.0 + CYCLE_DEPTH)
}

pub fn exponential(random: &mut Rng, mean: f64) -> f64 {
    -mean * (1.0 - random.f64()).ln()
}

impl Variant {
    pub fn draw_bytes(&self, random: &mut Rng) -> u32 {
        let normal = exponential(random, 2.0).sqrt() * (TAU * random.f64()).cos();
        (self.median_bytes * (self.spread * normal).exp()).clamp(1.0, OBJECT_BYTES_MAX) as u32
    }
}

/// Seconds from upload to first request, spread evenly over the logarithm of time between the known points.
pub fn first_request_delay(random: &mut Rng) -> f64 {
    let share = random.f64();
    let after = FIRST_REQUEST.partition_point(|point| point.0 <= share);
    let (low, high) = (FIRST_REQUEST[after - 1], FIRST_REQUEST[after]);
    low.1 * (high.1 / low.1).powf((share - low.0) / (high.0 - low.0))
}

/// The time of a further request for an object.
pub fn repeat_time(random: &mut Rng, first_seconds: f64) -> f64 {
    loop {
        let age = DECAY_SCALE_SECONDS * ((1.0 - random.f64()).powf(-1.0 / DECAY_SHAPE) - 1.0);
        if age < LIFE_SECONDS && random.f64() < activity(first_seconds + age) {
            return first_seconds + age;
        }
    }
}

/// Which variants of a photo are requested, and how often.
pub struct Demand {
    chances: [f64; VARIANTS.len()],
    /// Item `n` is the share of objects with at most `n + 1` requests.
    count_shares: Vec<f64>,
    /// One a variant. Steps of the golden ratio cover the shares evenly, where chance would let the few objects
    /// with 5% of all requests move every result.
    cursors: [f64; VARIANTS.len()],
}

impl Demand {
    pub fn new(random: &mut Rng) -> Self {
        // A photo with no variant is drawn again, which raises every chance by the same factor.
        let wanted = VARIANTS.map(|variant| variant.request_share * VARIANTS_PER_PHOTO);
        let mut chances = wanted;
        for _ in 0..50 {
            let any = 1.0 - chances.iter().map(|chance| 1.0 - chance).product::<f64>();
            chances = wanted.map(|chance| chance * any);
        }
        let total: f64 = REQUEST_COUNTS.iter().map(|band| band.3).sum();
        let shares = REQUEST_COUNTS.iter().flat_map(|&(fewest, most, mean, share)| {
            power_law(fewest, most, mean).into_iter().map(move |weight| weight * share / total)
        });
        let count_shares =
            shares.scan(0.0, |sum, share| Some(*sum + share).inspect(|next| *sum = *next)).collect();
        Self { chances, count_shares, cursors: VARIANTS.map(|_| random.f64()) }
    }

    /// The requests for each variant of one photo, at least one in all.
    pub fn draw(&mut self, random: &mut Rng) -> [usize; VARIANTS.len()] {
        let mut counts = [0; VARIANTS.len()];
        while counts.iter().all(|&count| count == 0) {
            for ((count, cursor), chance) in counts.iter_mut().zip(&mut self.cursors).zip(self.chances) {
                if random.f64() < chance {
                    *cursor = (*cursor + 0.618_033_988_749_895).fract();
                    *count = 1 + self.count_shares.partition_point(|share| share < cursor);
                }
            }
        }
        counts
    }
}

/// Weights for `fewest..=most` that add up to 1 and fall as the power that gives this mean.
fn power_law(fewest: u32, most: u32, mean: f64) -> Vec<f64> {
    let (mut low, mut high) = (0.0, 8.0);
    let mut weights = Vec::new();
    for _ in 0..16 {
        let power: f64 = (low + high) / 2.0;
        weights = (fewest..=most).map(|count| f64::from(count).powf(-power)).collect();
        let total: f64 = weights.iter().sum();
        weights.iter_mut().for_each(|weight| *weight /= total);
        let found: f64 = (fewest..).zip(&weights).map(|(count, weight)| f64::from(count) * weight).sum();
        *(if found > mean { &mut low } else { &mut high }) = power;
    }
    weights
}
