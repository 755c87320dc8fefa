//! The files in shared memory that hold the shards' redo logs.
//!
//! Each is named after its shard, is locked while a server uses it, and is removed once no device needs it.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use memmap2::MmapRaw;
use nix::fcntl::{Flock, FlockArg, posix_fallocate};

use super::truncation::TruncationGuard;
use crate::cache::{RedoLog, SharedMemory};

const PREFIX: &str = "ripcache-redo-";
const WORDS: usize = RedoLog::words_for(RedoLog::ENTRIES);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfMissing {
    Create,
    Fail,
}

/// Where redo logs are kept from one process to the next.
pub trait RedoLogs: Send + Sync {
    /// The log of the shard with this salt.
    fn open(&self, salt: u64, if_missing: IfMissing) -> io::Result<RedoLog>;

    /// The same for reading, with no effect on the original.
    fn copy(&self, salt: u64) -> Option<RedoLog> {
        self.open(salt, IfMissing::Fail).ok()
    }

    /// Removes the logs that servers have left and that no device needs.
    fn remove_unneeded(&self) {}
}

/// For a device whose contents end with the process.
pub fn private_log() -> Option<RedoLog> {
    RedoLog::new(Arc::new((0..WORDS).map(|_| AtomicU64::new(0)).collect::<Vec<_>>()), 0)
}

pub struct RedoFolder(PathBuf);

impl RedoFolder {
    pub fn new(folder: &Path) -> Self {
        Self(folder.to_owned())
    }

    fn path(&self, salt: u64) -> PathBuf {
        self.0.join(format!("{PREFIX}{salt:016x}"))
    }
}

fn named(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

fn boot() -> io::Result<u64> {
    let path = Path::new("/proc/sys/kernel/random/boot_id");
    Ok(xxhash_rust::xxh3::xxh3_64(&fs::read(path).map_err(|error| named(path, error))?))
}

fn open_private(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    let file = options.read(true).mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file()
        || metadata.uid() != nix::unistd::geteuid().as_raw()
        || metadata.mode() & 0o022 != 0
    {
        return Err(io::Error::other("it is not a file that only this user can write"));
    }
    Ok(file)
}

impl RedoLogs for RedoFolder {
    fn open(&self, salt: u64, if_missing: IfMissing) -> io::Result<RedoLog> {
        let (path, boot) = (self.path(salt), boot()?);
        let mapped = MappedFile::open(&path, if_missing).map_err(|error| named(&path, error))?;
        Ok(RedoLog::new(Arc::new(mapped), boot).expect("the file has room for entries"))
    }

    fn copy(&self, salt: u64) -> Option<RedoLog> {
        let mut bytes = vec![0; 8 * WORDS];
        open_private(&self.path(salt), &mut OpenOptions::new()).ok()?.read_exact_at(&mut bytes, 0).ok()?;
        let words = bytes.as_chunks().0.iter().map(|&word| AtomicU64::new(u64::from_ne_bytes(word)));
        RedoLog::new(Arc::new(words.collect::<Vec<_>>()), boot().ok()?)
    }

    fn remove_unneeded(&self) {
        for entry in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            if entry.file_name().as_encoded_bytes().starts_with(PREFIX.as_bytes()) {
                drop(LockedFile::open(entry.path(), IfMissing::Fail));
            }
        }
    }
}

/// Dropping it removes the file, unless a device needs it.
struct LockedFile {
    path: PathBuf,
    file: Flock<File>,
}

impl LockedFile {
    fn open(path: PathBuf, if_missing: IfMissing) -> io::Result<Self> {
        let file =
            open_private(&path, OpenOptions::new().write(true).create(if_missing == IfMissing::Create))?;
        match Flock::lock(file, FlockArg::LockExclusiveNonblock) {
            Ok(file) if file.metadata()?.nlink() == 1 => Ok(Self { path, file }),
            _ => Err(io::Error::new(io::ErrorKind::ResourceBusy, "another server is using it")),
        }
    }
}

impl Drop for LockedFile {
    fn drop(&mut self) {
        let mut start = [0; RedoLog::HEADER_BYTES];
        if self.file.read_exact_at(&mut start, 0).is_err() || !RedoLog::is_needed(&start) {
            // The next server to start tries again.
            _ = fs::remove_file(&self.path);
        }
    }
}

struct MappedFile {
    _guard: TruncationGuard,
    map: MmapRaw,
    _file: LockedFile,
}

impl MappedFile {
    fn open(path: &Path, if_missing: IfMissing) -> io::Result<Self> {
        // A server that is starting may have it for a moment, to see whether it can be removed.
        let mut locked = LockedFile::open(path.to_owned(), if_missing);
        for _ in 0..10 {
            if locked.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy) {
                std::thread::sleep(std::time::Duration::from_millis(10));
                locked = LockedFile::open(path.to_owned(), if_missing);
            }
        }
        let locked = locked?;
        // A page that is first touched when the file system is full would be a SIGBUS.
        posix_fallocate(&*locked.file, 0, 8 * WORDS as libc::off_t)?;
        let map = memmap2::MmapOptions::new().len(8 * WORDS).populate().map_raw(&*locked.file)?;
        // SAFETY: the guard is the first field, and so is dropped first. The words are atomics, and hashes cover them.
        let guard = unsafe { TruncationGuard::new(&map, locked.file.as_fd()) }?;
        Ok(Self { _guard: guard, map, _file: locked })
    }
}

impl SharedMemory for MappedFile {
    #[inline]
    fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned to a page, is `WORDS` long, and lives as long as `self`. Any bytes are
        // valid atomics, and nothing else in this process refers to them.
        unsafe { std::slice::from_raw_parts(self.map.as_mut_ptr().cast(), WORDS) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::RedoEntry;

    #[test]
    fn a_log_has_one_user_at_a_time_and_stays_only_while_it_is_needed() {
        let folder = tempfile::tempdir().unwrap();
        let files = || fs::read_dir(folder.path()).unwrap().count();
        let open = |if_missing| RedoFolder::new(folder.path()).open(7, if_missing);
        assert_eq!(open(IfMissing::Fail).err().unwrap().kind(), io::ErrorKind::NotFound);
        let mut log = open(IfMissing::Create).unwrap();
        assert!(open(IfMissing::Create).err().unwrap().to_string().ends_with("another server is using it"));
        log.restart(99);
        log.set_needed();
        drop(log);
        let log = open(IfMissing::Fail).unwrap();
        assert_eq!((log.read(99), files()), (Some(Vec::new()), 1));
        log.clear_needed();
        drop(log);
        assert_eq!(files(), 0);
    }

    #[test]
    fn a_log_that_is_cut_short_while_in_use_takes_entries_and_is_not_trusted_afterwards() {
        for bytes in [0, 4096] {
            let folder = tempfile::tempdir().unwrap();
            let logs = RedoFolder::new(folder.path());
            let mut log = logs.open(7, IfMissing::Create).unwrap();
            log.restart(99);
            log.set_needed();
            File::options().write(true).open(logs.path(7)).unwrap().set_len(bytes).unwrap();
            let entry = RedoEntry { generation: 1, offset: 8, touch: None };
            (0..1000).for_each(|_| assert!(log.push(entry)));
            assert_eq!(fs::metadata(logs.path(7)).unwrap().len(), 0);
            drop(log);
            assert_eq!(logs.open(7, IfMissing::Create).unwrap().read(99), None);
        }
    }

    #[test]
    fn a_link_in_a_logs_place_is_not_followed() {
        let folder = tempfile::tempdir().unwrap();
        let target = folder.path().join("other");
        fs::write(&target, "text").unwrap();
        std::os::unix::fs::symlink(&target, folder.path().join(format!("{PREFIX}{:016x}", 7))).unwrap();
        assert!(RedoFolder::new(folder.path()).open(7, IfMissing::Create).is_err());
        assert_eq!(fs::read(target).unwrap(), b"text");
    }
}
