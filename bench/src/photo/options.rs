//! The flags that stand for the server's `[prefetch]` settings.

use std::time::Duration;

use ripcache::internals::config::duration;
use ripcache::internals::origin::{Destination, Heuristic, KeyPattern, PrefetchSettings};

pub fn key_pattern(text: &str) -> Result<KeyPattern, String> {
    KeyPattern::new(text, Destination::CommandLine)
}

#[derive(clap::Args, Clone, Debug)]
#[command(next_help_heading = "Prefetching")]
pub struct PrefetchOptions {
    /// The time between rounds of prefetching
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = duration)]
    prefetch_interval: Duration,
    /// Early eviction: off, time, logical-photo or both
    #[arg(long, value_name = "HEURISTIC", default_value_t = PrefetchSettings::default().eviction)]
    prefetch_eviction: Heuristic,
    /// The age at which the time heuristic judges a prefetched object [default: the server's]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    prefetch_eviction_age: Option<Duration>,
    /// Either heuristic spares an object with more hits than this
    #[arg(long, value_name = "HITS", default_value_t = PrefetchSettings::default().eviction_hits)]
    prefetch_eviction_hits: u8,
}

impl PrefetchOptions {
    pub fn settings(&self) -> anyhow::Result<PrefetchSettings> {
        let default = PrefetchSettings::default();
        let settings = PrefetchSettings {
            interval: self.prefetch_interval,
            eviction: self.prefetch_eviction,
            eviction_age: self.prefetch_eviction_age.unwrap_or(default.eviction_age),
            eviction_hits: self.prefetch_eviction_hits,
            ..default
        };
        settings.validate()?;
        Ok(settings)
    }
}
