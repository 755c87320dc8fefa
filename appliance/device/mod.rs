//! Flash behind one trait. A [`Device`] is shared by all threads; each worker opens its own [`Channel`].

mod buffer;
mod io;
mod spec;

pub use buffer::{ALIGNMENT, Allocator, Buffer};
pub use io::{Channel, Completion, Device, DeviceInfo, Operation, Submission};
pub use spec::{Access, DeviceError, DeviceSpec, OpenOptions, open_all};
