//! The contract between the cache and every kind of device.

use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;

use super::{Allocator, Buffer, DeviceError, DriveHealth};

/// What a device says about itself.
#[derive(Clone, Debug)]
pub struct DeviceInfo {
    /// As the user wrote it, for messages.
    pub name: String,
    /// `io_uring`, `threads`, `inline`, `spdk` or `simulated`.
    pub driver: &'static str,
    pub bytes: u64,
    /// Offsets and lengths are multiples of this: a power of two, at most 4096.
    pub sector_bytes: usize,
    /// The contents end with the process, as a malloc bdev's do.
    pub volatile: bool,
    pub numa_node: Option<usize>,
    /// Things an operator should know, such as a file system without O_DIRECT.
    pub warnings: Vec<String>,
}

/// What a file has yet to take from its file system.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub file_system: u64,
    pub needed_bytes: u64,
    pub free_bytes: u64,
}

/// One open drive, file or bdev. It stays claimed until it is dropped.
pub trait Device: Send + Sync {
    fn info(&self) -> &DeviceInfo;

    /// Its size before `extend` or `truncate`. `info` has the size that was asked for.
    fn readable_bytes(&self) -> u64 {
        self.info().bytes
    }

    /// What `extend` would take.
    fn space_needed(&self) -> Option<Space> {
        None
    }

    /// Makes a file at least as long as was asked for, with its space allocated.
    fn extend(&self) -> Result<(), DeviceError> {
        Ok(())
    }

    /// Makes a file no longer than was asked for.
    fn truncate(&self) -> Result<(), DeviceError> {
        Ok(())
    }

    /// Where this device's buffers must come from.
    fn allocator(&self) -> Allocator;

    /// Whether its buffers are pinned hugepages.
    fn needs_dma(&self) -> bool {
        false
    }

    /// Sets whole hugepages aside for the calling thread's buffers, which all devices that need DMA share.
    fn reserve_dma(&self, _bytes: usize) -> io::Result<()> {
        Ok(())
    }

    /// Opens a channel for the calling thread. A thread may hold several, of any devices.
    fn channel(&self) -> io::Result<Box<dyn Channel>>;

    /// False if even a `durable` write may be left in a cache that a power cut empties.
    fn can_flush(&self) -> bool {
        true
    }

    /// `None` unless the device is on one NVMe drive. It does not block.
    fn health(&self) -> Option<DriveHealth> {
        None
    }
}

/// A buffer moves into an operation and comes back with its completion.
pub enum Operation {
    /// Fills the first `len` bytes of the buffer.
    Read(Buffer),
    /// Writes `len` bytes from `start`, a multiple of [`ALIGNMENT`](super::ALIGNMENT).
    /// The cache goes on reading them meanwhile, hence the `Arc`. A `durable`
    /// write survives a power cut once it has completed (FUA, or a flush after it).
    Write { buffer: Arc<Buffer>, start: usize, durable: bool },
    /// Makes every write to the device durable that had completed when this was submitted. It has no range.
    Flush,
    /// Says that the range is no longer needed. Its contents are then undefined. A device may do nothing.
    Trim,
}

pub struct Submission {
    /// Comes back unchanged.
    pub tag: u64,
    pub offset: u64,
    pub len: usize,
    pub operation: Operation,
}

pub struct Completion {
    pub submission: Submission,
    /// A short transfer is an error.
    pub result: io::Result<()>,
}

/// Whether an error only says that the driver gave up on the operation, as it does when it resets a drive.
pub fn was_aborted(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::Interrupted | io::ErrorKind::TimedOut)
}

/// One thread's queue to a device. Operations may complete in any order, and each completes once, unless
/// the device hangs. Dropping a channel never frees a buffer that the device may still use.
pub trait Channel {
    /// Takes an operation without blocking. What the device cannot accept yet waits inside the channel; the
    /// caller's buffers bound that backlog. Nothing need start before the next `poll`.
    fn submit(&mut self, submission: Submission);

    /// Starts what was submitted and appends what has finished, without blocking. Cheap when idle.
    fn poll(&mut self, completions: &mut Vec<Completion>);

    /// A descriptor that turns readable (edge-triggered) when `poll` has something, so that the worker may
    /// sleep with operations in flight. Without one, the worker keeps polling until they finish.
    fn wake_fd(&self) -> Option<RawFd>;
}
