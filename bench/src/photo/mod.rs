//! Photo workloads, and the simulation of prefetching on them.
//!
//! "The paper" is the study of immediacy prefetching on Tencent's QQPhoto traces that `docs/prefetching.md` cites.

#[cfg(test)]
mod fit;
mod history;
mod model;
mod options;
pub mod replay;
mod report;
mod simulate;
pub mod table;
pub mod workload;

const HOUR_SECONDS: f64 = 3600.0;
const DAY_SECONDS: f64 = 24.0 * HOUR_SECONDS;

/// The keys of generated workloads and of Tencent's traces.
const KEY_PATTERN: &str = "photo:{id}:{variant}";
