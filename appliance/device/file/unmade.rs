//! In a dry run, a file that a start would create.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::statvfs::statvfs;
use nix::unistd::{AccessFlags, faccessat};

use super::claim::{cannot_create, free_bytes, new_size};
use crate::device::{ALIGNMENT, Allocator, Channel, Device, DeviceError, DeviceInfo, OpenOptions, Space};

pub struct Unmade {
    info: DeviceInfo,
    /// With no link in it.
    path: PathBuf,
    space: Space,
}

impl Unmade {
    /// `None` unless this is a dry run and the file does not exist. It fails if the file could not be created.
    pub fn check(
        name: String,
        path: &Path,
        bytes: Option<u64>,
        options: &OpenOptions,
        earlier: &[Self],
    ) -> Result<Option<Self>, DeviceError> {
        let is_absent = path.metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound);
        let Some(new_folders) = options.dry_run.as_ref().filter(|_| is_absent) else { return Ok(None) };
        let bytes = new_size(&name, path, bytes)?;
        let (path, space) =
            place(path, bytes, new_folders).map_err(|error| cannot_create(&name, path, error))?;
        if let Some(first) = earlier.iter().find(|other| other.path == path) {
            return Err(DeviceError::NamedTwice { first: first.info.name.clone(), second: name });
        }
        let info = DeviceInfo {
            name,
            driver: "none",
            bytes: bytes - bytes % ALIGNMENT as u64,
            sector_bytes: ALIGNMENT,
            volatile: false,
            numa_node: None,
            warnings: Vec::new(),
        };
        Ok(Some(Self { info, path, space }))
    }
}

fn place(path: &Path, needed_bytes: u64, new_folders: &[PathBuf]) -> io::Result<(PathBuf, Space)> {
    if path.is_symlink() {
        return Err(io::Error::from_raw_os_error(libc::EEXIST));
    }
    let path = std::path::absolute(path)?;
    let is_to_come = |folder: &&Path| {
        !folder.exists()
            && new_folders.iter().flat_map(std::path::absolute).any(|new| new.starts_with(folder))
    };
    let folder = path.ancestors().skip(1).find(|folder| !is_to_come(folder)).ok_or(ErrorKind::NotFound)?;
    faccessat(AT_FDCWD, folder, AccessFlags::W_OK | AccessFlags::X_OK, AtFlags::AT_EACCESS)?;
    let (file_system, free_bytes) = (folder.metadata()?.dev(), free_bytes(&statvfs(folder)?));
    let real = folder.canonicalize()?.join(path.strip_prefix(folder).unwrap_or(&path));
    Ok((real, Space { file_system, needed_bytes, free_bytes }))
}

impl Device for Unmade {
    fn info(&self) -> &DeviceInfo {
        &self.info
    }

    fn readable_bytes(&self) -> u64 {
        0
    }

    fn space_needed(&self) -> Option<Space> {
        Some(self.space)
    }

    fn allocator(&self) -> Allocator {
        Allocator::HEAP
    }

    fn channel(&self) -> io::Result<Box<dyn Channel>> {
        Err(ErrorKind::NotFound.into())
    }
}
