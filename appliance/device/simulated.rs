//! A device in memory that misbehaves in every way that the contract allows, and on request in ways that
//! drives really fail. One seed decides everything.

use std::io;
use std::os::fd::RawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Allocator, Channel, Completion, Device, DeviceInfo, Operation, Submission};

const SECTOR_BYTES: usize = 512;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    #[default]
    Working,
    /// Every operation fails.
    Dead,
    /// No operation finishes, until the device works again.
    Hung,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    pub health: Health,
    /// The chance that an operation stays in flight at each poll, which reorders them.
    pub delay: f64,
    pub read_errors: f64,
    pub write_errors: f64,
    pub fails_next_flush: bool,
    /// Only writes, or only discards, stay in flight.
    pub holds_writes: bool,
    pub holds_discards: bool,
    /// So do reads that start in the middle of a page, as most of a record do.
    pub holds_unaligned_reads: bool,
    /// After this many more operations, none finishes for this many polls. Then a reset aborts those in flight.
    pub pause: Option<(u32, u32)>,
    /// The power goes after this many more operations.
    pub operations_left: Option<u32>,
}

/// A finished write that is only in the volatile cache.
struct Cached {
    number: u64,
    offset: usize,
    /// What lay there before.
    before: Vec<u8>,
}

struct Media {
    /// What a read sees.
    bytes: Vec<u8>,
    cached: Vec<Cached>,
    /// The writes that have finished.
    writes: u64,
    /// Writes that were in flight when their channel was dropped.
    orphans: Vec<(usize, Vec<u8>)>,
    faults: Faults,
    /// One item a reset: the error of the operations that it has ended.
    resets: Vec<io::ErrorKind>,
    discards: u64,
    /// The writes that did not ask to be durable.
    cached_writes: u64,
    random: fastrand::Rng,
}

#[derive(Clone)]
pub struct SimulatedDevice {
    info: DeviceInfo,
    media: Arc<Mutex<Media>>,
}

impl SimulatedDevice {
    pub fn new(name: &str, bytes: Vec<u8>, seed: u64) -> Self {
        let info = DeviceInfo {
            name: name.to_owned(),
            driver: "simulated",
            bytes: bytes.len() as u64,
            sector_bytes: SECTOR_BYTES,
            volatile: false,
            numa_node: None,
            warnings: Vec::new(),
        };
        let random = fastrand::Rng::with_seed(seed);
        let (cached, writes, orphans, faults, resets, discards, cached_writes) = Default::default();
        let media = Media { bytes, cached, writes, orphans, faults, resets, discards, cached_writes, random };
        Self { info, media: Arc::new(Mutex::new(media)) }
    }

    fn media(&self) -> MutexGuard<'_, Media> {
        self.media.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_faults(&self, change: impl FnOnce(&mut Faults)) {
        change(&mut self.media().faults);
    }

    /// Ends every operation in flight with this error. A write may have reached any of its sectors.
    pub fn reset(&self, error: io::ErrorKind) {
        self.media().resets.push(error);
    }

    pub fn discards(&self) -> u64 {
        self.media().discards
    }

    pub fn cached_writes(&self) -> u64 {
        self.media().cached_writes
    }

    /// Reads or damages the contents directly.
    pub fn with_bytes<T>(&self, work: impl FnOnce(&mut [u8]) -> T) -> T {
        work(&mut self.media().bytes)
    }

    /// Call it once the channels are dropped. Writes that were not durable are kept, lost or torn.
    pub fn cut_power(&self) {
        let mut media = self.media();
        for Cached { offset, before, .. } in std::mem::take(&mut media.cached).into_iter().rev() {
            media.tear(offset, &before);
        }
        for (offset, bytes) in std::mem::take(&mut media.orphans) {
            media.tear(offset, &bytes);
        }
    }
}

impl SimulatedDevice {
    /// Call it once the channels are dropped. The device has kept its power, so each write that was in flight is
    /// made whole or not at all.
    pub fn lose_process(&self) {
        let mut media = self.media();
        for (offset, bytes) in std::mem::take(&mut media.orphans) {
            if media.random.bool() {
                media.bytes[offset..][..bytes.len()].copy_from_slice(&bytes);
            }
        }
        media.cached.clear();
    }
}

impl Media {
    /// Writes all, none or some of the sectors, and perhaps garbage over a few.
    fn tear(&mut self, offset: usize, bytes: &[u8]) {
        let chance = [0.0, 0.5, 0.9, 1.0][self.random.usize(..4)];
        for (old, new) in self.bytes[offset..].chunks_mut(SECTOR_BYTES).zip(bytes.chunks(SECTOR_BYTES)) {
            if self.random.f64() < chance {
                old.copy_from_slice(new);
            } else if chance > 0.0 && self.random.u8(..8) == 0 {
                self.random.fill(old);
            }
        }
    }

    fn abort(&mut self, Submission { offset, len, operation, .. }: &Submission) {
        let Operation::Write { buffer, start, .. } = operation else { return };
        let sectors = self.bytes[*offset as usize..].chunks_mut(SECTOR_BYTES);
        for (old, new) in sectors.zip(buffer[*start..][..*len].chunks(SECTOR_BYTES)) {
            if self.random.bool() {
                old.copy_from_slice(new);
            }
        }
    }

    fn holds(&mut self, Submission { operation, offset, .. }: &Submission) -> bool {
        self.random.f64() < self.faults.delay
            || matches!(self.faults.pause, Some((0, _)))
            || match operation {
                Operation::Read(_) => self.faults.holds_unaligned_reads && offset % 4096 != 0,
                Operation::Write { .. } | Operation::Flush => self.faults.holds_writes,
                Operation::Trim => self.faults.holds_discards,
            }
    }

    /// `writes_before` had finished when it was submitted.
    fn run(&mut self, submission: &mut Submission, writes_before: u64) -> io::Result<()> {
        let (offset, len) = (submission.offset as usize, submission.len);
        if offset % SECTOR_BYTES + len % SECTOR_BYTES != 0 || offset + len > self.bytes.len() {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let is_last = self.faults.operations_left == Some(1);
        if self.faults.health == Health::Dead || self.faults.operations_left == Some(0) {
            return Err(io::Error::other("the simulated device is dead"));
        }
        self.faults.operations_left = self.faults.operations_left.map(|left| left - 1);
        self.faults.pause.iter_mut().for_each(|(operations, _)| *operations -= 1);
        let roll = self.random.f64();
        self.discards += u64::from(matches!(submission.operation, Operation::Trim));
        match &mut submission.operation {
            Operation::Read(_) if roll < self.faults.read_errors => {
                return Err(io::Error::other("simulated read error"));
            }
            Operation::Read(buffer) => buffer[..len].copy_from_slice(&self.bytes[offset..offset + len]),
            Operation::Write { buffer, start, .. } if is_last || roll < self.faults.write_errors => {
                self.tear(offset, &buffer[*start..][..len]);
                return Err(io::Error::other("simulated write error"));
            }
            Operation::Write { buffer, start, durable } => {
                self.writes += 1;
                if *durable {
                    self.cached
                        .retain(|it| it.offset >= offset + len || it.offset + it.before.len() <= offset);
                } else {
                    self.cached_writes += 1;
                    let before = self.bytes[offset..offset + len].to_vec();
                    self.cached.push(Cached { number: self.writes, offset, before });
                }
                self.bytes[offset..offset + len].copy_from_slice(&buffer[*start..][..len]);
            }
            Operation::Flush
                if std::mem::take(&mut self.faults.fails_next_flush)
                    || is_last
                    || roll < self.faults.write_errors =>
            {
                return Err(io::Error::other("simulated flush error"));
            }
            Operation::Flush => self.cached.retain(|it| it.number > writes_before),
            Operation::Trim if roll < 0.3 => self.bytes[offset..offset + len].fill(0),
            Operation::Trim => {}
        }
        Ok(())
    }
}

impl Device for SimulatedDevice {
    fn info(&self) -> &DeviceInfo {
        &self.info
    }

    fn allocator(&self) -> Allocator {
        Allocator::HEAP
    }

    fn channel(&self) -> io::Result<Box<dyn Channel>> {
        let resets_seen = self.media().resets.len();
        Ok(Box::new(SimulatedChannel { device: self.clone(), in_flight: Vec::new(), resets_seen }))
    }
}

struct SimulatedChannel {
    device: SimulatedDevice,
    /// Each with the writes that had finished before it.
    in_flight: Vec<(Submission, u64)>,
    resets_seen: usize,
}

impl Channel for SimulatedChannel {
    fn submit(&mut self, submission: Submission) {
        self.in_flight.push((submission, self.device.media().writes));
    }

    /// An operation takes effect when it completes, the latest moment that it could.
    fn poll(&mut self, completions: &mut Vec<Completion>) {
        let mut media = self.device.media();
        match &mut media.faults.pause {
            Some((0, 0)) => {
                media.faults.pause = None;
                media.resets.push(io::ErrorKind::Interrupted);
            }
            Some((0, polls)) => *polls -= 1,
            _ => {}
        }
        if let Some(&error) = media.resets.get(self.resets_seen) {
            self.resets_seen += 1;
            self.in_flight.iter().for_each(|(submission, _)| media.abort(submission));
            let aborted = self.in_flight.drain(..);
            completions
                .extend(aborted.map(|(submission, _)| Completion { submission, result: Err(error.into()) }));
        }
        let mut at = 0;
        while at < self.in_flight.len() && media.faults.health != Health::Hung {
            if media.holds(&self.in_flight[at].0) {
                at += 1;
                continue;
            }
            let (mut submission, writes_before) = self.in_flight.swap_remove(at);
            let result = media.run(&mut submission, writes_before);
            completions.push(Completion { submission, result });
        }
    }

    fn wake_fd(&self) -> Option<RawFd> {
        None
    }
}

impl Drop for SimulatedChannel {
    fn drop(&mut self) {
        let mut media = self.device.media();
        for (Submission { offset, len, operation, .. }, _) in &self.in_flight {
            if let Operation::Write { buffer, start, .. } = operation
                && media.faults.operations_left != Some(0)
                && media.faults.health != Health::Dead
            {
                media.orphans.push((*offset as usize, buffer[*start..][..*len].to_vec()));
            }
        }
    }
}
