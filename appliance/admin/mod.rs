//! HTTP for operators: metrics, health, the status page and the upload feed.

mod settings;

pub use settings::*;
