//! What is measured: `[curves]` and `[[flow]]`.

use crate::cache::{DEFAULT_POOL, KEY_BYTES_MAX, PoolSettings};

/// The most flows, not counting the one that each pool has for the rest of its keys.
pub const FLOWS_MAX: usize = 16;

/// Keys that are measured apart, wherever they are stored. The longest matching prefix wins.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlowSettings {
    /// `flow.name`
    pub name: String,
    /// `flow.prefix`
    pub prefix: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct CurveSettings {
    /// `curves.enabled`
    pub enabled: bool,
    /// `curves.samples`: about how many keys are followed, over all flows.
    pub samples: usize,
    /// `curves.half_life`: a request this old counts half. Zero never forgets.
    pub half_life_seconds: u64,
    /// `[[flow]]`
    pub flows: Vec<FlowSettings>,
}

impl Default for CurveSettings {
    fn default() -> Self {
        Self { enabled: true, samples: 32_000, half_life_seconds: 24 * 3600, flows: Vec::new() }
    }
}

impl CurveSettings {
    pub const SAMPLES: std::ops::RangeInclusive<usize> = 1000..=4_000_000;

    pub fn validate(&self, pools: &[PoolSettings]) -> Result<(), String> {
        if !Self::SAMPLES.contains(&self.samples) {
            let (least, most) = Self::SAMPLES.into_inner();
            return Err(format!("curves.samples is {}; it must be from {least} to {most}", self.samples));
        }
        if self.flows.len() > FLOWS_MAX {
            return Err(format!("there are {} flows; the most is {FLOWS_MAX}", self.flows.len()));
        }
        for (place, FlowSettings { name, prefix }) in self.flows.iter().enumerate() {
            if name.is_empty() {
                return Err(format!("the flow with the prefix {prefix:?} needs a name"));
            }
            if prefix.is_empty() || prefix.len() > KEY_BYTES_MAX {
                return Err(format!("flow {name:?} needs a prefix of 1 to {KEY_BYTES_MAX} bytes"));
            }
            for earlier in &self.flows[..place] {
                if earlier.name == *name {
                    return Err(format!("two flows are named {name:?}"));
                }
                if earlier.prefix == *prefix {
                    return Err(format!("flows {:?} and {name:?} have the same prefix", earlier.name));
                }
            }
            if name == DEFAULT_POOL || pools.iter().any(|pool| pool.name == *name && pool.prefix != *prefix) {
                return Err(format!("flow {name:?} has the name of a pool with other keys; rename it"));
            }
        }
        Ok(())
    }
}
