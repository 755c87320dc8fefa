//! Stands in for the SPDK driver in a build without it.

use std::sync::Arc;

use super::{Device, DeviceError, DeviceSpec, OpenOptions};

pub fn open_all(specs: &[&DeviceSpec], _: &OpenOptions) -> Result<Vec<Arc<dyn Device>>, DeviceError> {
    match specs.first() {
        None => Ok(Vec::new()),
        Some(spec) => Err(DeviceError::unusable(
            spec,
            "this build has no SPDK support; install SPDK and build with `cargo build --release --features spdk`",
        )),
    }
}

pub fn fixed_memory() -> Vec<(&'static str, usize)> {
    Vec::new()
}
