//! Read-through and the prefetcher, on a thread of their own.
//!
//! Build an [`Origin`], give each worker a [`WorkerHook`], then [`Origin::start`] it with a way into the cache.

mod breaker;
mod bucket_settings;
mod error;
mod failure;
mod feed;
mod fetcher;
mod handle;
mod headers;
mod health;
mod hook;
mod key_queue;
mod limits;
mod lock;
mod pattern;
mod planner;
mod port;
mod prefetcher;
mod ranking;
mod s3;
mod settings;
mod shared;
mod source;
mod stats;
mod template;
mod throttle;
mod transport;
mod upload_queue;
mod upstream;
mod url_template;
mod variant_counts;
mod warnings;

pub use bucket_settings::{BucketSettings, CredentialSource};
pub use error::SettingError;
pub use feed::FeedError;
pub use handle::Origin;
pub use hook::WorkerHook;
pub use limits::POST_BYTES_MAX;
pub use port::*;
pub use settings::*;
pub use stats::*;
#[cfg(feature = "internals")]
pub use {limits::VARIANTS_MAX, pattern::KeyPattern, planner::Planner};
#[cfg(any(test, feature = "internals"))]
pub use {pattern::Destination, variant_counts::VariantCounter};
