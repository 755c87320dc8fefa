//! Keeps the process alive when another one truncates a file that it has mapped.
//!
//! A use of the lost pages raises SIGBUS. The handler empties the file, so that nobody trusts what is left of it,
//! and puts private memory in the mapping's place.

use std::ffi::{c_int, c_void};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};

use memmap2::MmapRaw;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

/// A list that only grows, so that the handler can walk it without a lock.
static MAPPINGS: Mapping = Mapping::unused();
static EARLIER_ACTION: OnceLock<nix::Result<SigAction>> = OnceLock::new();

struct Mapping {
    is_taken: AtomicBool,
    /// Zero unless the other fields hold.
    start: AtomicUsize,
    bytes: AtomicUsize,
    file: AtomicI32,
    next: OnceLock<Box<Self>>,
}

impl Mapping {
    const fn unused() -> Self {
        Self {
            is_taken: AtomicBool::new(false),
            start: AtomicUsize::new(0),
            bytes: AtomicUsize::new(0),
            file: AtomicI32::new(-1),
            next: OnceLock::new(),
        }
    }

    /// Returns whether the address was in this mapping, and can now be used.
    fn detach_if_it_has(&self, address: usize) -> bool {
        let (start, bytes) = (self.start.load(SeqCst), self.bytes.load(SeqCst));
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED;
        // SAFETY: the thread that faulted is using the mapping, so it and its file are still open. The guard's owner
        // has allowed its contents to be replaced.
        start != 0
            && (start..start + bytes).contains(&address)
            && unsafe {
                libc::ftruncate(self.file.load(SeqCst), 0) == 0
                    && libc::mmap(
                        start as *mut c_void,
                        bytes,
                        libc::PROT_READ | libc::PROT_WRITE,
                        flags,
                        -1,
                        0,
                    ) != libc::MAP_FAILED
            }
    }
}

pub struct TruncationGuard(&'static Mapping);

impl TruncationGuard {
    /// # Safety
    /// The mapping and its file must outlive the guard, and the mapping's users must bear with its turning to zeros.
    pub unsafe fn new(map: &MmapRaw, file: BorrowedFd<'_>) -> io::Result<Self> {
        let action =
            SigAction::new(SigHandler::SigAction(on_bus_error), SaFlags::SA_ONSTACK, SigSet::empty());
        // SAFETY: the handler only reads atomics and makes system calls.
        (*EARLIER_ACTION.get_or_init(|| unsafe { sigaction(Signal::SIGBUS, &action) }))?;
        let mut mapping = &MAPPINGS;
        while mapping.is_taken.swap(true, SeqCst) {
            mapping = mapping.next.get_or_init(|| Box::new(Mapping::unused()));
        }
        mapping.bytes.store(map.len(), SeqCst);
        mapping.file.store(file.as_raw_fd(), SeqCst);
        mapping.start.store(map.as_ptr().expose_provenance(), SeqCst);
        Ok(Self(mapping))
    }
}

impl Drop for TruncationGuard {
    fn drop(&mut self) {
        self.0.start.store(0, SeqCst);
        self.0.is_taken.store(false, SeqCst);
    }
}

extern "C" fn on_bus_error(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes the details of the signal.
    let address = unsafe { (*info).si_addr() }.addr();
    let mut mappings = std::iter::successors(Some(&MAPPINGS), |it| it.next.get().map(Box::as_ref));
    if mappings.any(|mapping| mapping.detach_if_it_has(address)) {
        return;
    }
    // SPDK has a handler for drives that are pulled out.
    match EARLIER_ACTION.get().and_then(|action| action.ok()).map(|action| action.handler()) {
        Some(SigHandler::SigAction(handler)) => handler(signal, info, context),
        Some(SigHandler::Handler(handler)) => handler(signal),
        // SAFETY: no handler is installed. The fault comes again, and ends the process.
        _ => _ = unsafe { libc::signal(signal, libc::SIG_DFL) },
    }
}
