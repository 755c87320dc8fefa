//! One shard of the cache, in three parts that call only downwards:
//!
//! | Part | Owns |
//! | --- | --- |
//! | `shard` | Commands, waiting requests, leases, CAS values, scans, and the life cycle |
//! | `objects` | The index, the memory tier, admission, and the balance of memory |
//! | `flash` | Blocks, slots, the journal, device operations, and reclaiming |
//!
//! Nothing here opens a file, starts a thread or reads a clock: time and completions are passed in.

pub mod bytes;
pub mod command;
mod dead;
mod entry;
mod expiry;
mod flash;
mod ids;
pub mod journal;
pub mod layout;
mod lending;
mod listing;
mod memory;
mod objects;
mod purge;
mod redo;
pub mod region;
pub mod relayout;
mod request;
mod scrub;
mod settings;
mod setup;
mod shard;
mod stats;
mod value;

pub use flash::{Delay, DevicePace, IoKind, NoteChange, Noted, StallNote};
pub use ids::ShardId;
pub use listing::{Bookmark, Page};
pub use objects::IndexHint;
pub use purge::{KeySet, PURGES_MAX};
#[cfg(test)]
pub use redo::RedoEntry;
pub use redo::{RedoLog, SharedMemory};
pub use request::*;
pub use scrub::{ScrubReport, scrub};
pub use settings::*;
pub use setup::{MemoryPlan, Reconfiguration, ShardSetup};
pub use shard::{Locator, Replies, Shard, Start, counter_by_clock};
pub use stats::*;
pub use value::{Part, Value};
