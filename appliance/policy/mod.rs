//! What an object is worth. No I/O, threads or clocks.

mod kind;

pub use kind::{Insertion, PolicyKind};
