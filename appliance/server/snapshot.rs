//! The whole server's statistics at one moment.

use hdrhistogram::Histogram;
use serde::{Serialize, Serializer};

use crate::cache::CacheStats;
use crate::store::DeviceSummary;

counters! {
    /// Work done for clients, under memcached's names where it has one. These only grow.
    Counters {
        /// Connections accepted.
        total_connections,
        /// Connections refused at the connection limit or for want of file descriptors.
        rejected_connections,
        /// Connections closed for being idle.
        idle_kicks,
        /// Connections closed for holding buffers without progress while others waited for them.
        stalled_kicks,
        /// Turns that ended early so that other connections had theirs.
        conn_yields,
        /// Times that a connection waited for buffer memory.
        buffer_waits,
        /// Connections that had no receive queue to choose their worker by.
        round_robin_fallback,
        /// Times that there were more receive queues than expected.
        unexpected_napi_ids,
        /// TLS handshakes that failed.
        ssl_handshake_errors,
        /// Bytes received.
        bytes_read,
        /// Bytes sent.
        bytes_written,
        /// Keys requested by reads.
        cmd_get,
        /// Storage commands.
        cmd_set,
        /// flush_all commands.
        cmd_flush,
        /// Touch and get-and-touch commands.
        cmd_touch,
        /// Meta debug commands.
        cmd_meta,
        /// Reads that found their key.
        get_hits,
        /// Reads that did not find their key.
        get_misses,
        /// Deletes that found their key.
        delete_hits,
        /// Deletes that did not find their key.
        delete_misses,
        /// Increments that found their key.
        incr_hits,
        /// Increments that did not find their key.
        incr_misses,
        /// Decrements that found their key.
        decr_hits,
        /// Decrements that did not find their key.
        decr_misses,
        /// Compare-and-swaps that stored.
        cas_hits,
        /// Compare-and-swaps that did not find their key.
        cas_misses,
        /// Compare-and-swaps that found another CAS value.
        cas_badval,
        /// Touches that found their key.
        touch_hits,
        /// Touches that did not find their key.
        touch_misses,
        /// Values refused for their size.
        store_too_large,
        /// Attempts to log in.
        auth_cmds,
        /// Attempts to log in that failed.
        auth_errors,
        /// Requests that another worker finished, and whose reply it passed back.
        forwarded_requests,
        /// Requests that found their shard locked by another worker, and were run a moment later.
        contended_requests,
        /// Times that a worker took a shard's lock.
        lock_acquisitions,
        /// Of those, the times that another worker had held it last.
        lock_handovers,
        /// Times that a worker slept on a shard's lock.
        lock_waits,
        /// Messages between workers.
        worker_messages,
        /// Times that a message woke a sleeping worker.
        worker_wakeups,
        /// Busy connections that went to the worker on whose core their packets arrive.
        moved_connections,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// Opening devices and recovering.
    Starting,
    Serving,
    Stopping,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LatencyGroup {
    /// By command: get, set, delete and so on.
    Command,
    /// Hits by source: memory or flash.
    Hit,
    /// By operation: read, write or journal.
    Device,
}

/// A histogram in nanoseconds. It serialises as its count and percentiles.
#[derive(Clone, Debug, Serialize)]
pub struct Latency {
    pub group: LatencyGroup,
    pub name: &'static str,
    #[serde(flatten, serialize_with = "serialize_summary")]
    pub histogram: Histogram<u64>,
}

/// The count and the percentiles of a histogram in nanoseconds, by name.
pub fn summary(histogram: &Histogram<u64>) -> [(&'static str, u64); 7] {
    [
        ("count", histogram.len()),
        ("mean_ns", histogram.mean() as u64),
        ("p50_ns", histogram.value_at_quantile(0.5)),
        ("p90_ns", histogram.value_at_quantile(0.9)),
        ("p99_ns", histogram.value_at_quantile(0.99)),
        ("p999_ns", histogram.value_at_quantile(0.999)),
        ("max_ns", histogram.max()),
    ]
}

fn serialize_summary<S: Serializer>(histogram: &Histogram<u64>, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(summary(histogram))
}

/// One line of the memory budget.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct BudgetPart {
    pub name: &'static str,
    pub bytes: usize,
}

#[derive(Clone, Debug, Serialize)]
pub struct MemoryStats {
    pub limit_bytes: usize,
    pub resident_bytes: usize,
    /// Adds up to at most `limit_bytes`.
    pub budget: Vec<BudgetPart>,
    /// Requests and replies that connections hold now.
    pub connection_buffer_bytes: usize,
}

/// The settings in force that neither the memory's nor the pools' statistics show.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct SettingStats {
    pub verbosity: u32,
    /// Zero if there is none.
    pub write_budget_bytes_per_second: u64,
    pub reloads: u64,
    pub refused_reloads: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Snapshot {
    pub phase: Phase,
    pub uptime_seconds: u64,
    pub cpu_user_seconds: f64,
    pub cpu_system_seconds: f64,
    pub listeners: Vec<String>,
    pub workers: usize,
    /// One core a worker. Empty if they are not pinned.
    pub cores: Vec<usize>,
    /// Workers that did not answer in time. Their statistics are missing.
    pub silent_workers: usize,
    pub connections: usize,
    pub connections_max: usize,
    pub counters: Counters,
    pub cache: CacheStats,
    pub latency: Vec<Latency>,
    pub devices: Vec<DeviceSummary>,
    pub memory: MemoryStats,
    pub settings: SettingStats,
}

impl Snapshot {
    /// Why the server is unhealthy. Empty when it is healthy.
    pub fn faults(&self) -> Vec<String> {
        let mut faults = Vec::new();
        match self.phase {
            Phase::Starting => faults.push("starting".to_owned()),
            Phase::Stopping => faults.push("stopping".to_owned()),
            Phase::Serving => {}
        }
        if self.silent_workers > 0 {
            faults.push(format!("{} of {} workers do not answer", self.silent_workers, self.workers));
        }
        for device in &self.devices {
            faults.extend(device.failure.iter().map(|failure| format!("{}: {failure}", device.name)));
            faults.extend(device.stalled.then(|| format!("{}: stalled", device.name)));
        }
        faults
    }
}
