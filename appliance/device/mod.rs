//! Flash behind one trait. A [`Device`] is shared by all threads; each worker opens its own [`Channel`].

pub(crate) mod addressing;
mod allocator;
mod arena;
mod backlog;
mod blocking;
mod buffer;
mod error;
mod file;
mod health;
pub mod host;
mod io;
mod mode;
mod open;
mod registration;
#[cfg(any(test, feature = "internals"))]
pub mod simulated;
#[cfg_attr(not(feature = "spdk"), path = "no_spdk.rs")]
mod spdk;
pub mod spdk_plan;
mod spec;
#[cfg(test)]
mod tests;

pub use allocator::Allocator;
pub use arena::Arena;
pub use blocking::Blocking;
pub use buffer::{ALIGNMENT, Buffer, HUGE_PAGE_BYTES};
pub use error::DeviceError;
pub(crate) use file::read_health_log;
pub use file::{check_io_uring, probe};
pub(crate) use health::{DriveHealth, HealthLog};
pub use io::{Channel, Completion, Device, DeviceInfo, Operation, Space, Submission, was_aborted};
pub use mode::OpenMode;
pub use open::{Access, OpenOptions, open_all};
pub use spdk::fixed_memory;
pub use spec::DeviceSpec;
