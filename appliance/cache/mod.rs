//! One shard: commands, index, memory tier, pools, on-flash layout, journal and recovery.
//!
//! Nothing here opens a file, starts a thread or reads a clock: time and completions are passed in.

mod blocks;
pub mod bytes;
mod cas;
pub mod command;
mod dead;
mod durability;
mod entry;
mod index;
pub mod journal;
pub mod layout;
mod leases;
mod memory;
mod pool;
mod read_buffers;
pub mod region;
mod request;
mod settings;
mod shard;
mod slots;
mod stats;
mod survey;
mod tier;

pub use memory::MemoryPlan;
pub use request::*;
pub use settings::*;
pub use shard::{IoKind, Replies, Shard, ShardSetup};
pub use stats::*;
pub use survey::{Survey, survey};
