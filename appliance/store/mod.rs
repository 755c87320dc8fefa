//! Shards on devices: formatting, the memory plan, and one [`Engine`] for each worker.

mod awaited;
mod blank;
mod blueprint;
mod channels;
mod convert;
mod discovery;
mod disk;
mod drive;
mod engine;
mod error;
mod forecast;
#[cfg(any(test, feature = "internals"))]
mod fuzz;
mod hugepages;
mod inspect;
mod layout;
mod lock_holder;
mod members;
mod notes;
mod notices;
mod open;
mod patience;
mod plan;
mod power_cut;
mod reconfigure;
mod redo_files;
#[cfg(feature = "internals")]
mod replay;
mod reservation;
mod resize;
mod router;
mod scans;
mod set;
mod shared_shard;
mod shares;
#[cfg(test)]
mod simulation;
mod startup;
mod state_files;
mod superblock;
mod truncation;
mod watch;

use std::path::PathBuf;

pub use drive::DeviceSummary;
pub use engine::Engine;
pub use error::StoreError;
#[cfg(feature = "internals")]
pub use fuzz::fuzz_device;
pub use inspect::inspect;
pub use notices::Notice;
pub use open::Store;
pub use reconfigure::Unfit;
#[cfg(feature = "internals")]
pub use replay::{Replay, ReplaySettings, Replayed};
pub use router::Router;
pub use startup::Clock;

use crate::cache::CacheSettings;
use crate::device::{Access, DeviceSpec};

#[derive(Clone, Debug, Default)]
pub struct StoreSettings {
    /// With none, the cache is in memory only.
    pub devices: Vec<DeviceSpec>,
    pub access: Access,
    pub spdk_json: Option<PathBuf>,
    /// Erase whatever the devices hold.
    pub format: bool,
    /// Those of the devices that, if they are regular files, may be overwritten whatever they hold.
    pub scratch_files: Vec<DeviceSpec>,
    /// A device that has become smaller keeps what fits, and is not refused.
    pub shrink: bool,
    /// The devices that are given take the keys of any that is not.
    pub forget_missing: bool,
    /// Keys move between devices whose shares do not match their sizes.
    pub rebalance: bool,
    /// `None` keeps those that there are, and for a new format follows the workers and the devices.
    pub shards: Option<usize>,
    /// `None` keeps the size that there is, and for a new format follows the devices and the memory.
    pub block_bytes: Option<usize>,
    /// Where to note a failed device, so that the next start does not trust it.
    pub state_dir: Option<PathBuf>,
    /// Shared memory for the redo logs. Without it, a change of an object on flash waits for the journal.
    pub shm_dir: Option<PathBuf>,
    pub cache: CacheSettings,
}

/// What the rest of the process leaves to the store.
#[derive(Clone, Debug)]
pub struct Resources {
    pub memory_bytes: usize,
    /// One item a worker: the NUMA node of its core.
    pub worker_nodes: Vec<Option<usize>>,
}
