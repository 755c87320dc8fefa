//! One shard: commands, index, memory tier, pools, on-flash layout, journal and recovery.
//!
//! Nothing here opens a file, starts a thread or reads a clock: time and completions are passed in.

pub mod command;
mod request;
mod settings;
mod stats;

pub use request::*;
pub use settings::*;
pub use stats::*;
