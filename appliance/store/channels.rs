//! One worker's channels to the devices. An operation comes back on the channel that it was given to.

use std::os::fd::RawFd;

use hdrhistogram::Histogram;

use crate::cache::{IoKind, Shard};
use crate::device::{Channel, Completion};

const LATENCY_NANOS_MAX: u64 = 60_000_000_000;

/// Device latencies in nanoseconds.
#[derive(Clone)]
pub struct DeviceLatency {
    pub read: Histogram<u64>,
    pub write: Histogram<u64>,
    pub journal: Histogram<u64>,
}

impl Default for DeviceLatency {
    fn default() -> Self {
        let empty = Histogram::new_with_max(LATENCY_NANOS_MAX, 2).expect("the bounds are constants");
        Self { read: empty.clone(), write: empty.clone(), journal: empty }
    }
}

impl DeviceLatency {
    #[inline]
    pub fn record(&mut self, kind: IoKind, nanos: u64) {
        match kind {
            IoKind::Read => self.read.saturating_record(nanos),
            IoKind::Write => self.write.saturating_record(nanos),
            IoKind::Journal => self.journal.saturating_record(nanos),
            IoKind::BlockRead | IoKind::PartialWrite | IoKind::Flush | IoKind::Probe | IoKind::Other => {}
        }
    }
}

/// One shard's operations on this worker's channel.
#[derive(Default)]
struct Lane {
    /// Absent if the device is missing, or has no queue left for this worker.
    channel: Option<usize>,
    /// Submitted and not yet taken back, the finished ones included.
    in_flight: usize,
    finished: Vec<Completion>,
}

pub struct Channels {
    channels: Vec<Box<dyn Channel>>,
    /// By shard.
    lanes: Vec<Lane>,
    completions: Vec<Completion>,
}

impl Channels {
    /// `places` gives each shard's channel.
    pub fn new(channels: Vec<Box<dyn Channel>>, places: &[Option<usize>]) -> Self {
        let lanes = places.iter().map(|&channel| Lane { channel, ..Lane::default() }).collect();
        Self { channels, lanes, completions: Vec::new() }
    }

    /// Queues the shard's operations for the next `poll`. Returns false, and leaves them, with no channel for it.
    #[inline]
    pub fn submit(&mut self, number: usize, shard: &mut Shard) -> bool {
        let lane = &mut self.lanes[number];
        let Some(channel) = lane.channel else { return false };
        for mut submission in shard.submissions() {
            // Zero is left to the tags of start-up's reads, which may come back late.
            submission.tag |= (number as u64 + 1) << 32;
            lane.in_flight += 1;
            self.channels[channel].submit(submission);
        }
        true
    }

    /// Starts what is queued, and names the shard of each operation that has finished.
    #[inline]
    pub fn poll(&mut self, mut finished: impl FnMut(usize)) {
        self.channels.iter_mut().for_each(|channel| channel.poll(&mut self.completions));
        for completion in self.completions.drain(..) {
            let number = (completion.submission.tag >> 32).wrapping_sub(1) as usize;
            if let Some(lane) = self.lanes.get_mut(number) {
                lane.finished.push(completion);
                finished(number);
            }
        }
    }

    #[inline]
    pub fn has_finished(&self, number: usize) -> bool {
        !self.lanes[number].finished.is_empty()
    }

    #[inline]
    pub fn take_finished(&mut self, number: usize) -> impl Iterator<Item = Completion> {
        let lane = &mut self.lanes[number];
        lane.in_flight -= lane.finished.len();
        lane.finished.drain(..)
    }

    #[inline]
    pub fn has_in_flight(&self, number: usize) -> bool {
        self.lanes[number].in_flight > 0
    }

    /// Whether the end of the shard's operations wakes nobody.
    pub fn is_silent(&self, number: usize) -> bool {
        self.lanes[number].channel.is_some_and(|channel| self.channels[channel].wake_fd().is_none())
    }

    pub fn wake_fds(&self) -> Vec<RawFd> {
        self.channels.iter().filter_map(|channel| channel.wake_fd()).collect()
    }
}
