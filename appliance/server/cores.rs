//! Which cores the workers take, and which are left to the other threads.

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::{Cores, ServerError};

/// Without `-t`, as many workers as memcached has threads, where the cores and the memory allow.
const AUTO_WORKERS_MAX: usize = 4;
const AUTO_WORKER_MEMORY_BYTES_MIN: usize = 64 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    /// One core a worker.
    pub workers: Vec<usize>,
    /// Where every other thread runs: the spare cores, or all of them if none is spare.
    pub helpers: Vec<usize>,
}

impl Placement {
    pub fn choose(cores: &Cores, allowed: &[usize], memory_bytes: usize) -> Result<Self, ServerError> {
        let first = |count: usize| allowed.iter().copied().take(count.max(1)).collect::<Vec<_>>();
        let workers = match cores {
            Cores::Auto => first(AUTO_WORKERS_MAX.min(memory_bytes / AUTO_WORKER_MEMORY_BYTES_MIN)),
            Cores::First(count) => first(*count),
            Cores::Exact(cores) => cores.clone(),
        };
        if let Some(&core) = workers.iter().find(|core| !allowed.contains(core)) {
            return Err(ServerError::Core { core, allowed: list(allowed) });
        }
        let spare: Vec<usize> = allowed.iter().copied().filter(|core| !workers.contains(core)).collect();
        Ok(Self { helpers: if spare.is_empty() { allowed.to_vec() } else { spare }, workers })
    }
}

/// The calling thread's affinity mask.
pub fn allowed() -> nix::Result<Vec<usize>> {
    let mask = sched_getaffinity(Pid::from_raw(0))?;
    Ok((0..CpuSet::count()).filter(|&core| mask.is_set(core) == Ok(true)).collect())
}

/// Keeps the calling thread, and those that it starts, to these cores.
pub fn pin(cores: &[usize]) {
    let mut mask = CpuSet::new();
    let pinned = cores.iter().try_for_each(|&core| mask.set(core));
    if let Err(error) = pinned.and_then(|()| sched_setaffinity(Pid::from_raw(0), &mask)) {
        tracing::warn!("cannot pin a thread to cores {}: {error}", list(cores));
    }
}

pub fn numa_node(core: usize) -> Option<usize> {
    std::fs::read_dir(format!("/sys/devices/system/cpu/cpu{core}"))
        .ok()?
        .find_map(|entry| entry.ok()?.file_name().to_str()?.strip_prefix("node")?.parse().ok())
}

/// Cores as `--cores` takes them: `0-3,8`.
pub fn list(cores: &[usize]) -> String {
    let runs = cores.chunk_by(|left, right| left + 1 == *right).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn helpers_take_the_spare_cores_or_share_all() {
        let choose = |cores| Placement::choose(&cores, &[2, 3, 5], 1 << 30).unwrap();
        assert_eq!(choose(Cores::First(2)), Placement { workers: vec![2, 3], helpers: vec![5] });
        assert_eq!(choose(Cores::Exact(vec![5])), Placement { workers: vec![5], helpers: vec![2, 3] });
        assert_eq!(choose(Cores::First(8)), Placement { workers: vec![2, 3, 5], helpers: vec![2, 3, 5] });
    }

    #[test]
    fn little_memory_gets_one_worker() {
        assert_eq!(Placement::choose(&Cores::Auto, &[0, 1], 32 << 20).unwrap().workers, [0]);
    }

    #[test]
    fn a_core_outside_the_mask_is_named() {
        let error = Placement::choose(&Cores::Exact(vec![9]), &[0, 1, 2, 4], 1 << 30).unwrap_err();
        assert_eq!(error.to_string(), "core 9 is not available; this process may use cores 0-2,4");
    }
}
