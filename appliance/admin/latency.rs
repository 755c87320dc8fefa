//! The HDR histograms for other tools: whole in the standard log format, and in outline for the status page.

use std::io;
use std::time::{Duration, SystemTime};

use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use serde::Serialize;

use crate::server::{Latency, LatencyGroup, Snapshot};

const LEGEND: &str =
    "\"StartTimestamp\",\"Interval_Length\",\"Interval_Max\",\"Interval_Compressed_Histogram\"";

/// The outline's buckets are at most one part in 2^this wide.
const OUTLINE_BITS: u32 = 4;

fn tag(latency: &Latency) -> String {
    let group = match latency.group {
        LatencyGroup::Command => "command",
        LatencyGroup::Hit => "hit",
        LatencyGroup::Device => "device",
    };
    format!("{group}.{}", latency.name)
}

/// One interval for each histogram, from the server's start until now.
pub fn log(snapshot: &Snapshot, now: SystemTime) -> io::Result<Vec<u8>> {
    let uptime = Duration::from_secs(snapshot.uptime_seconds);
    let started = now.checked_sub(uptime).unwrap_or(now);
    let (mut log, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
    IntervalLogWriterBuilder::new()
        .add_comment("[Histogram log format version 1.3]")
        .add_comment("[Values are nanoseconds, and Interval_Max is milliseconds]")
        .with_start_time(started)
        .with_base_time(started)
        .begin_log_with(&mut log, &mut serializer)?;
    // The crate cannot write the legend that the format has here, so a second writer carries on after it.
    log.extend(format!("{LEGEND}\n").bytes());
    let mut writer = IntervalLogWriterBuilder::new()
        .with_max_value_divisor(1e6)
        .begin_log_with(&mut log, &mut serializer)?;
    for latency in &snapshot.latency {
        writer
            .write_histogram(&latency.histogram, Duration::ZERO, uptime, Tag::new(&tag(latency)))
            .map_err(io::Error::other)?;
    }
    Ok(log)
}

/// A histogram small enough to send each second. The page subtracts one from the next for live percentiles.
#[derive(Serialize)]
pub struct Outline {
    tag: String,
    /// The middle of each bucket that is not empty, in nanoseconds, and its count.
    buckets: Vec<(u64, u64)>,
}

pub fn outline(latency: &Latency) -> Outline {
    let mut buckets: Vec<(u64, u64)> = Vec::new();
    for step in latency.histogram.iter_recorded() {
        let nanos = step.value_iterated_to().max(1);
        let width = 1 << nanos.ilog2().saturating_sub(OUTLINE_BITS);
        let middle = nanos / width * width + width / 2;
        match buckets.last_mut() {
            Some((last, count)) if *last == middle => *count += step.count_at_value(),
            _ => buckets.push((middle, step.count_at_value())),
        }
    }
    Outline { tag: tag(latency), buckets }
}
