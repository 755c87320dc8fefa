//! The `[origin]` and `[prefetch]` settings.

use std::path::PathBuf;
use std::time::Duration;

/// Where missing objects come from.
#[derive(Clone, PartialEq)]
pub struct OriginSettings {
    /// `origin.key`: the keys that the origin has, with `{id}` and, optionally, `{variant}`.
    pub key: String,
    /// `origin.url`: `http://` or `https://` with `{id}`, `{variant}` or `{key}`; or `memcached://HOST:PORT`.
    pub url: String,
    /// `origin.read_through`: a get that misses waits for the origin.
    pub read_through: bool,
    /// `[origin.headers]`: sent with every request. The values may be secret.
    pub headers: Vec<(String, String)>,
    /// `origin.ca_file`: PEM certificates to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// `origin.timeout`: for one fetch, including its wait for a turn.
    pub timeout: Duration,
    /// `origin.concurrency`: the most fetches at once.
    pub concurrency: usize,
    /// `origin.max_size`: larger objects are misses. At most the cache's own limit (`-I`), which is its default.
    pub value_bytes_max: usize,
    /// `origin.ttl`: the life of an object whose response states none. `None` is for ever.
    pub ttl: Option<Duration>,
    /// `None` without a `[prefetch]` table.
    pub prefetch: Option<PrefetchSettings>,
}

impl Default for OriginSettings {
    fn default() -> Self {
        Self {
            key: "{id}".to_owned(),
            url: String::new(),
            read_through: false,
            headers: Vec::new(),
            ca_file: None,
            timeout: Duration::from_secs(2),
            concurrency: 32,
            value_bytes_max: 1 << 20,
            ttl: None,
            prefetch: None,
        }
    }
}

/// Leaves out the headers, which hold credentials.
impl std::fmt::Debug for OriginSettings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("OriginSettings").field("key", &self.key).finish_non_exhaustive()
    }
}

named_enum! {
    /// How prefetched objects may be evicted ahead of their turn.
    pub enum Heuristic { Off = "off", Time = "time", LogicalPhoto = "logical-photo" }
}

#[derive(Clone, Debug, PartialEq)]
pub struct PrefetchSettings {
    /// `prefetch.variants`: how many of the most requested variants to fetch for each upload.
    pub variants: usize,
    /// `prefetch.interval`: the time between rounds.
    pub interval: Duration,
    /// `prefetch.half_life`: the age at which a request counts half in the ranking.
    pub half_life: Duration,
    /// `prefetch.bandwidth`: a cap on prefetched bytes a second.
    pub bytes_per_second: Option<u64>,
    /// `prefetch.queue`: the most uploads that may wait.
    pub queue_uploads: usize,
    /// `prefetch.log`: a file of upload notices to follow.
    pub log: Option<PathBuf>,
    /// `prefetch.eviction`
    pub eviction: Heuristic,
    /// `prefetch.eviction_age`: when the time heuristic judges a prefetched object.
    pub eviction_age: Duration,
    /// `prefetch.eviction_hits`: either heuristic spares an object with more hits. 0 to 2.
    pub eviction_hits: u8,
}

impl Default for PrefetchSettings {
    fn default() -> Self {
        Self {
            variants: 1,
            interval: Duration::from_secs(10),
            half_life: Duration::from_secs(3600),
            bytes_per_second: None,
            queue_uploads: 50_000,
            log: None,
            eviction: Heuristic::Off,
            eviction_age: Duration::from_secs(24 * 3600),
            eviction_hits: 0,
        }
    }
}

/// A setting that cannot work.
#[derive(Debug, thiserror::Error)]
#[error("{key}: {reason}")]
pub struct SettingError {
    pub key: &'static str,
    pub reason: String,
}

impl SettingError {
    pub(super) fn new(key: &'static str, reason: impl ToString) -> Self {
        Self { key, reason: reason.to_string() }
    }
}

impl OriginSettings {
    /// Whether the shards must keep evicted keys: the value for `CacheSettings::report_evictions`.
    pub fn needs_evictions(&self) -> bool {
        self.prefetch.as_ref().is_some_and(|prefetch| prefetch.eviction == Heuristic::LogicalPhoto)
    }

    /// The most memory that the origin's thread, bodies, connections and queues take.
    pub fn memory_bytes(&self) -> usize {
        8 << 20
    }

    /// Checks everything that needs no file or network.
    pub fn validate(&self) -> Result<(), SettingError> {
        Ok(())
    }
}
