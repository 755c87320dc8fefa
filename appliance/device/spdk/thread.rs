//! The SPDK thread of the calling thread: a context for pollers and messages, which runs only when polled.

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::io;
use std::ptr::{self, NonNull};
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use spdk_sys::*;

use crate::device::backlog::DRAIN_TIME_MAX;

thread_local! {
    static CURRENT: RefCell<Weak<Thread>> = const { RefCell::new(Weak::new()) };
}

/// While this lives, SPDK calls made on this thread have their context. It is not `Send`.
pub struct Thread(NonNull<spdk_thread>);

/// Where a callback leaves its result: 0 or a negated errno.
type Outcome = Cell<Option<c_int>>;

/// The callback to go with the argument of [`Thread::call`].
pub unsafe extern "C" fn finish(code: c_int, outcome: *mut c_void) {
    // SAFETY: `call` keeps the outcome alive until it is set, and SPDK calls back on the same thread.
    unsafe { &*outcome.cast::<Outcome>() }.set(Some(code));
}

/// SPDK returns errors as negated errnos.
pub fn check(code: c_int) -> io::Result<()> {
    if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(code.saturating_abs())) }
}

impl Thread {
    /// # Safety
    /// SPDK must have been started.
    pub unsafe fn current() -> io::Result<Rc<Self>> {
        if let Some(thread) = CURRENT.with_borrow(Weak::upgrade) {
            return Ok(thread);
        }
        // SAFETY: SPDK has started, it copies the name, and the mask may be null.
        let raw = NonNull::new(unsafe { spdk_thread_create(c"ripcache".as_ptr(), ptr::null()) });
        let thread = Rc::new(Self(raw.ok_or_else(|| io::Error::other("SPDK has no memory for a thread"))?));
        // SAFETY: the SPDK thread is new, and never leaves this thread.
        unsafe { spdk_set_thread(thread.0.as_ptr()) };
        CURRENT.set(Rc::downgrade(&thread));
        Ok(thread)
    }

    /// Runs pollers and callbacks once, and returns whether any had work.
    pub fn poll(&self) -> bool {
        // SAFETY: the SPDK thread is alive and is polled only here. No callback of ours polls.
        unsafe { spdk_thread_poll(self.0.as_ptr(), 0, 0) > 0 }
    }

    /// Returns whether the condition came true in time.
    pub fn poll_until(&self, patience: Duration, mut condition: impl FnMut() -> bool) -> bool {
        let deadline = Instant::now() + patience;
        while !condition() {
            if Instant::now() > deadline {
                return false;
            }
            if !self.poll() {
                std::thread::sleep(Duration::from_micros(100));
            }
        }
        true
    }

    /// Waits for an SPDK call. `begin` starts it, with [`finish`] as the callback and the given argument.
    pub fn call(&self, patience: Duration, begin: impl FnOnce(*mut c_void)) -> io::Result<()> {
        let outcome = Rc::new(Outcome::new(None));
        begin(Rc::as_ptr(&outcome).cast_mut().cast());
        self.poll_until(patience, || outcome.get().is_some());
        outcome.get().map(check).unwrap_or_else(|| {
            // The callback may still come.
            std::mem::forget(outcome);
            Err(io::Error::new(io::ErrorKind::TimedOut, format!("no answer in {} s", patience.as_secs())))
        })
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        let raw = self.0.as_ptr();
        // SAFETY: this is the current SPDK thread, and it is destroyed only once SPDK says that it has exited.
        unsafe {
            spdk_thread_exit(raw);
            if self.poll_until(DRAIN_TIME_MAX, || spdk_thread_is_exited(raw)) {
                spdk_thread_destroy(raw);
            }
            spdk_set_thread(ptr::null_mut());
        }
    }
}
