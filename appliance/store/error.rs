//! Why a store could not be opened.

use std::io;

use super::superblock::FORMAT_VERSION;
use crate::size::human;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(transparent)]
    Device(#[from] crate::device::DeviceError),
    #[error("{name}: {source}")]
    Io { name: String, source: io::Error },
    #[error("{name}: holds other data, at byte {offset}; it was left untouched, and --format erases it")]
    Foreign { name: String, offset: u64 },
    #[error("{name}: is not a ripcache device")]
    NotOurs { name: String },
    #[error("{name}: its superblock is damaged; it was left untouched, and --format erases it")]
    Damaged { name: String },
    #[error(
        "{name}: has format version {version}, which is newer than this ripcache's {FORMAT_VERSION}; it was left \
         untouched. Use a newer ripcache, or erase it with --format"
    )]
    Newer { name: String, version: u32 },
    #[error("{name}: the device is too small: it has {}, and needs {}", human(*bytes), human(*needed_bytes))]
    TooSmall { name: String, bytes: u64, needed_bytes: u64 },
    #[error("the data on the devices cannot be kept: {0}. Nothing was erased; --format starts afresh")]
    CannotKeep(String),
    #[error(
        "too little memory: {shards} shards with blocks of {} need {} more; raise --memory, or use --format with \
         fewer shards or smaller blocks",
        human(*block_bytes as u64),
        human(*short_bytes as u64)
    )]
    Memory { shards: usize, block_bytes: usize, short_bytes: usize },
    #[error("{0}")]
    Setting(String),
}

impl StoreError {
    /// For `map_err`.
    pub(super) fn io(name: &str) -> impl Fn(io::Error) -> Self {
        move |source| Self::Io { name: name.to_owned(), source }
    }
}
