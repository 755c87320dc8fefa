//! Naming and opening devices.

use std::path::PathBuf;
use std::sync::Arc;

use super::Device;

/// The value of one `--device`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DeviceSpec {
    /// A file or block device. Without a size, all of an existing one is used.
    Path {
        path: PathBuf,
        bytes: Option<u64>,
    },
    SpdkMalloc {
        bytes: u64,
    },
    SpdkNvme {
        address: String,
    },
    SpdkBdev {
        name: String,
    },
}

/// How files and block devices are driven.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    /// io_uring, or threads where it is forbidden.
    #[default]
    Auto,
    IoUring,
    Threads,
}

#[derive(Clone, Debug, Default)]
pub struct OpenOptions {
    pub access: Access,
    pub spdk_json: Option<PathBuf>,
    /// The most that the caller will hold from the devices' allocators at once.
    pub buffer_bytes: usize,
    /// Threads that will open channels.
    pub workers: usize,
    /// Create nothing and write nothing.
    pub read_only: bool,
    /// `--format` was given: an existing file of another size may be resized.
    pub resize: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum DeviceError {
    #[error("{name}: {source}")]
    Io { name: String, source: std::io::Error },
}

/// Opens and claims every device, or none. No existing byte is changed, except by `resize`.
pub fn open_all(specs: &[DeviceSpec], options: &OpenOptions) -> Result<Vec<Arc<dyn Device>>, DeviceError> {
    todo!()
}
