//! The process as the operating system sees it: signals, user, limits and usage.

use std::ffi::CString;

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::time::TimeValLike;
use nix::unistd::{Uid, User, initgroups, setgid, setuid};

use super::ServerError;

/// Blocks the signals that the server acts on, in this thread and in those it starts, and returns their queue.
pub fn take_signals() -> nix::Result<SignalFd> {
    let signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGUSR1]);
    signals.thread_block()?;
    SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)
}

/// The user to become. Like memcached, a process that is not root stays what it is.
pub fn find_user(name: Option<&str>) -> Result<Option<User>, ServerError> {
    let Some(name) = name.filter(|_| Uid::effective().is_root()) else { return Ok(None) };
    match User::from_name(name) {
        Ok(Some(user)) => Ok(Some(user)),
        Ok(None) | Err(_) => Err(ServerError::UnknownUser(name.to_owned())),
    }
}

pub fn become_user(user: &User) -> Result<(), ServerError> {
    let name = CString::new(user.name.as_str()).unwrap_or_default();
    initgroups(&name, user.gid)
        .and_then(|()| setgid(user.gid))
        .and_then(|()| setuid(user.uid))
        .map_err(ServerError::system(format!("become the user {}", user.name)))
}

/// Raises the limit on open files as far towards `wanted` as is allowed, and returns it.
pub fn raise_file_limit(wanted: u64) -> u64 {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return wanted };
    let raised = wanted.min(hard);
    if raised > soft && setrlimit(Resource::RLIMIT_NOFILE, raised, hard).is_ok() { raised } else { soft }
}

/// Makes the allocator give freed memory back, so that resident memory follows what the budget counts.
/// Each worker's heap keeps up to `kept_bytes`, from which it serves values of up to half of that.
pub fn tune_allocator(kept_bytes: usize, value_bytes_max: usize) {
    // A value in a mapping of its own has its pages faulted in anew, which takes longer than to receive it.
    // Left alone, though, the threshold rises to 32 MiB and large tables stay in the heap after they are freed.
    let mapped_bytes_min = (value_bytes_max + (64 << 10)).min(kept_bytes / 2).clamp(512 << 10, 32 << 20);
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt takes plain integers and locks the allocator itself.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, mapped_bytes_min as libc::c_int);
        libc::mallopt(libc::M_TRIM_THRESHOLD, kept_bytes.min(1 << 30) as libc::c_int);
    }
    #[cfg(not(target_env = "gnu"))]
    let _ = mapped_bytes_min;
}

/// Gives back the free pages inside the heap, which the allocator otherwise keeps.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim takes a plain integer and locks the allocator itself.
    unsafe {
        libc::malloc_trim(0);
    }
}

pub fn resident_bytes() -> usize {
    let pages = std::fs::read_to_string("/proc/self/statm")
        .ok()
        .and_then(|text| text.split(' ').nth(1)?.parse::<usize>().ok());
    // SAFETY: sysconf takes a plain integer.
    pages.unwrap_or(0) * unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize
}

/// User and system time.
pub fn cpu_seconds() -> (f64, f64) {
    getrusage(UsageWho::RUSAGE_SELF).map_or((0.0, 0.0), |usage| {
        let seconds = |time: nix::sys::time::TimeVal| time.num_microseconds() as f64 / 1e6;
        (seconds(usage.user_time()), seconds(usage.system_time()))
    })
}
