//! Tests of the real drivers: one conformance suite for all of them, and the refusals at opening.

mod conformance;
mod opening;
#[cfg(feature = "spdk")]
mod spdk;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use super::*;

const DEVICE_BYTES: u64 = 16 << 20;

fn path_spec(path: &Path, bytes: Option<u64>) -> DeviceSpec {
    DeviceSpec::Path { path: path.to_owned(), bytes }
}

fn open_one(spec: DeviceSpec, options: &OpenOptions) -> Result<Arc<dyn Device>, DeviceError> {
    Ok(open_all(&[spec], options)?.remove(0))
}

/// Goes past the test runner's capture, so that a skip is seen.
pub(super) fn skip(reason: &str) {
    use std::io::Write;
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    writeln!(std::io::stderr(), "skipped: {test}: {reason}").unwrap();
}

/// A block device over a scratch file.
struct LoopDevice {
    path: PathBuf,
    backing: tempfile::NamedTempFile,
}

impl LoopDevice {
    fn attach(sector_bytes: usize) -> Option<Self> {
        let backing = tempfile::NamedTempFile::new().unwrap();
        backing.as_file().set_len(DEVICE_BYTES).unwrap();
        let mut losetup = Command::new("losetup");
        losetup.args(["--find", "--show", "--sector-size", &sector_bytes.to_string()]).arg(backing.path());
        let output = losetup.output();
        assert!(output.is_ok() || std::env::var("CI").as_deref() != Ok("true"), "losetup is not installed");
        let Some(output) = output.ok().filter(|output| output.status.success()) else {
            skip("losetup cannot attach a loop device");
            return None;
        };
        Some(Self { path: String::from_utf8(output.stdout).unwrap().trim().into(), backing })
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").arg("--detach").arg(&self.path).status();
    }
}
