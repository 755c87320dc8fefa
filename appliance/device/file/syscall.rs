//! One operation as blocking system calls.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;

use crate::device::backlog::{Kind, Transfer};

/// `_IO(0x12, 119)`, which sits 15 after BLKSSZGET on every architecture.
const BLKDISCARD: libc::Ioctl = libc::BLKSSZGET + 15;

/// Carries out the whole transfer.
///
/// # Safety
/// The transfer's slot must stay unfinished during the call, and nothing else may be carrying it out.
pub unsafe fn perform(file: &File, transfer: &Transfer) -> io::Result<()> {
    let &Transfer { kind, offset, address, len, .. } = transfer;
    match kind {
        // SAFETY: an unfinished read's buffer is alive and is used by nothing else.
        Kind::Read => file.read_exact_at(unsafe { std::slice::from_raw_parts_mut(address, len) }, offset),
        Kind::Write { durable } => {
            // SAFETY: an unfinished write's buffer is alive, and is shared, so nothing changes it.
            file.write_all_at(unsafe { std::slice::from_raw_parts(address, len) }, offset)?;
            if durable { file.sync_data() } else { Ok(()) }
        }
        Kind::Flush => file.sync_data(),
        Kind::Trim => {
            let range = [offset, len as u64];
            // SAFETY: BLKDISCARD reads two 64-bit numbers.
            match Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), BLKDISCARD, range.as_ptr()) }) {
                Ok(_) | Err(Errno::EOPNOTSUPP) => Ok(()),
                Err(errno) => Err(errno.into()),
            }
        }
    }
}
