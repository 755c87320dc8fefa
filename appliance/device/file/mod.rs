//! Files and block devices, through the kernel: claiming and sizing them, and choosing a driver.

mod buffer_table;
mod claim;
mod fallback;
mod health;
mod inline;
mod probe;
mod syscall;
mod threads;
mod unmade;
mod uring;

use std::io;
use std::sync::Arc;
use std::time::Instant;

pub use claim::Claim;
pub use health::read_health_log;
pub use probe::probe;
pub use unmade::Unmade;
pub use uring::check_io_uring;

use super::backlog::{Bounds, Trims};
use super::health::{DriveHealth, HealthMonitor};
use super::{ALIGNMENT, Access, Allocator, Channel, Device, DeviceError, DeviceInfo, OpenOptions, Space};
use fallback::Fallback;
use inline::InlineChannel;
use threads::{ThreadChannel, ThreadPool};
use uring::UringChannel;

/// The fallback's reads in flight on one device.
const POOL_THREADS: usize = 16;

enum Driver {
    /// Discarding is an ioctl that blocks, so it has a thread.
    Uring {
        discards: Option<ThreadPool>,
        /// Absent if io_uring was asked for by name.
        fallback: Option<Fallback>,
    },
    Threads {
        pool: ThreadPool,
        trims: Trims,
    },
    Inline,
}

struct FileDevice {
    info: DeviceInfo,
    bounds: Bounds,
    driver: Driver,
    claim: Arc<Claim>,
    health: Option<Arc<HealthMonitor>>,
}

/// Makes a claimed file ready for channels, and gives it its size if it is empty.
pub fn open(claim: Claim, options: &OpenOptions) -> Result<Arc<dyn Device>, DeviceError> {
    let name = claim.name.clone();
    let mut warnings = Vec::new();
    let traits = probe(&claim.file).map_err(DeviceError::io(&name))?;
    if traits.sector_bytes > ALIGNMENT {
        let reason = format!("its sectors of {} bytes are too large; the limit is 4096", traits.sector_bytes);
        return Err(DeviceError::unusable(name, reason));
    }
    let in_place = traits.in_memory && options.access == Access::Auto;
    let use_uring = match (options.access, check_io_uring()) {
        (Access::Threads, _) => false,
        (_, Ok(())) => true,
        (Access::IoUring, Err(error)) => {
            return Err(DeviceError::unusable(name, format!("io_uring is not available: {error}")));
        }
        (Access::Auto, Err(error)) => {
            warnings
                .extend((!in_place).then(|| format!("io_uring is not available ({error}); using threads")));
            false
        }
    };
    let mut claim = claim;
    if !options.read_only && claim.present_bytes == 0 {
        claim.reserve()?;
        claim.present_bytes = claim.bytes;
    }
    if traits.in_memory {
        warnings.push("the file is held in memory, on top of --memory, and is lost at a reboot".to_owned());
    } else if !probe::bypass_page_cache(&claim.file) {
        warnings.push("the file system has no O_DIRECT, so the kernel caches the file as well".to_owned());
    }

    let claim = Arc::new(claim);
    let trims = if traits.discards { Trims::Discard } else { Trims::Ignore };
    let pool = |threads| ThreadPool::start(&claim, threads, trims).map_err(DeviceError::io(&name));
    let (driver_name, driver) = if in_place {
        ("inline", Driver::Inline)
    } else if use_uring {
        let fallback = (options.access == Access::Auto).then(|| Fallback::new(trims));
        ("io_uring", Driver::Uring { discards: traits.discards.then(|| pool(0)).transpose()?, fallback })
    } else {
        ("threads", Driver::Threads { pool: pool(POOL_THREADS)?, trims })
    };
    let health = traits.nvme_disk.filter(|_| !options.read_only).map(|disk| health::watch(&name, disk));
    let health = health.transpose().map_err(DeviceError::io(&name))?;
    let info = DeviceInfo {
        name,
        driver: driver_name,
        bytes: claim.bytes - claim.bytes % ALIGNMENT as u64,
        sector_bytes: traits.sector_bytes,
        volatile: false,
        numa_node: traits.numa_node,
        warnings,
    };
    let reach = DeviceInfo { bytes: info.bytes.max(claim.present_bytes), ..info.clone() };
    Ok(Arc::new(FileDevice { bounds: Bounds::new(&reach, options.mode()), info, driver, claim, health }))
}

impl Device for FileDevice {
    fn info(&self) -> &DeviceInfo {
        &self.info
    }

    fn readable_bytes(&self) -> u64 {
        self.claim.present_bytes - self.claim.present_bytes % ALIGNMENT as u64
    }

    fn space_needed(&self) -> Option<Space> {
        self.claim.space_needed()
    }

    fn extend(&self) -> Result<(), DeviceError> {
        if !self.claim.reserve()? {
            tracing::warn!(
                "{}: the file system cannot reserve space, so writes will fail if it fills",
                self.info.name
            );
        }
        Ok(())
    }

    fn truncate(&self) -> Result<(), DeviceError> {
        self.claim.truncate()
    }

    fn allocator(&self) -> Allocator {
        Allocator::HEAP
    }

    fn health(&self) -> Option<DriveHealth> {
        self.health.as_ref().map(|monitor| monitor.health(Instant::now()))
    }

    fn channel(&self) -> io::Result<Box<dyn Channel>> {
        Ok(match &self.driver {
            Driver::Uring { discards, fallback } => {
                let discards =
                    discards.as_ref().map(|pool| ThreadChannel::new(pool, self.bounds, Trims::Discard));
                match (UringChannel::new(self.claim.clone(), self.bounds, discards.transpose()?), fallback) {
                    (Err(error), Some(fallback)) => {
                        Box::new(fallback.channel(&self.claim, self.bounds, &error)?)
                    }
                    (channel, _) => Box::new(channel?),
                }
            }
            Driver::Threads { pool, trims } => Box::new(ThreadChannel::new(pool, self.bounds, *trims)?),
            Driver::Inline => Box::new(InlineChannel::new(self.claim.clone(), self.bounds)),
        })
    }
}
