//! One cache at one size.

use ripcache::internals::cache::Evictions;
use serde::Serialize;

use super::{Cache, Model, Names, Request, Tally};
use crate::units::ratio;

/// How many requests ahead the cache hears of a key, to hide the index's memory latency.
const LOOK_AHEAD: usize = 8;

pub struct Run {
    cache: Box<dyn Cache>,
    label: Label,
    tally: Tally,
}

#[derive(Clone, Debug, Serialize)]
pub struct Label {
    pub trace: String,
    #[serde(flatten)]
    pub names: Names,
    pub size_bytes: u64,
    pub sample: f64,
}

/// Counts are of the sampled reads after the warm-up. What only the shard has is `None` for a reference.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    #[serde(flatten)]
    pub label: Label,
    pub requests: u64,
    pub hits: u64,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    pub requested_bytes: u64,
    pub missed_bytes: u64,
    pub flash_bytes_written: Option<u64>,
    pub flash_bytes_per_missed_byte: Option<f64>,
    pub write_amplification: Option<f64>,
    pub threshold_bytes: Option<f64>,
    pub evictions: Option<Evictions>,
}

impl Run {
    pub fn new(cache: Box<dyn Cache>, label: Label) -> Self {
        Self { cache, label, tally: Tally::default() }
    }
}

impl Model for Run {
    type Outcome = Outcome;

    fn replay(&mut self, requests: &[Request]) -> anyhow::Result<()> {
        for (place, request) in requests.iter().enumerate() {
            if let Some(coming) = requests.get(place + LOOK_AHEAD) {
                self.cache.expect(coming);
            }
            self.tally.add(request, self.cache.request(request));
        }
        Ok(())
    }

    fn end_warm_up(&mut self) {
        self.tally = Tally::default();
        self.cache.reset_stats();
    }

    fn finish(self) -> Outcome {
        let (tally, stats) = (self.tally, self.cache.stats());
        let device = stats.as_ref().map(|stats| stats.device);
        let missed_bytes = tally.requested_bytes - tally.hit_bytes;
        Outcome {
            label: self.label,
            requests: tally.requests,
            hits: tally.hits,
            hit_ratio: tally.hit_ratio(),
            byte_hit_ratio: tally.byte_hit_ratio(),
            requested_bytes: tally.requested_bytes,
            missed_bytes,
            flash_bytes_written: device.map(|device| device.written_bytes),
            flash_bytes_per_missed_byte: device.map(|device| ratio(device.written_bytes, missed_bytes)),
            write_amplification: device.map(|device| device.write_amplification()),
            threshold_bytes: stats.as_ref().and_then(|stats| stats.pools.first()?.threshold_bytes),
            evictions: stats.map(|stats| stats.evictions),
        }
    }
}
