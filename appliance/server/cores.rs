//! Which cores the workers take, and which are left to the other threads.

use std::collections::BTreeMap;
use std::fmt;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::core_locks::CoreLocks;
use super::{Cores, Pinning, ServerError};

/// Without `-t`, as many workers as memcached has threads, where the cores and the memory allow.
const AUTO_WORKERS_MAX: usize = 4;
const AUTO_WORKER_MEMORY_BYTES_MIN: usize = 64 << 20;

/// The CPU that this process may use.
pub struct Machine {
    /// The affinity mask.
    pub allowed: Vec<usize>,
    /// The cgroup's limit on CPU time, in cores.
    pub cpu_quota: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    pub workers: usize,
    /// One core a worker. Empty if they are not pinned.
    pub worker_cores: Vec<usize>,
    /// Where every thread runs that is not pinned: the spare cores, or all of them if none is spare.
    pub shared_cores: Vec<usize>,
    /// Each core's NUMA node, where that is known. Empty if the workers are not pinned.
    nodes: BTreeMap<usize, usize>,
}

impl Machine {
    pub fn workers(&self, cores: &Cores, memory_bytes: usize) -> Result<usize, ServerError> {
        let wanted = match cores {
            Cores::Auto => {
                let by_quota = self.cpu_quota.map_or(usize::MAX, |cpus| cpus.ceil() as usize);
                AUTO_WORKERS_MAX.min(memory_bytes / AUTO_WORKER_MEMORY_BYTES_MIN).min(by_quota)
            }
            Cores::Count(count) => *count,
            Cores::Oversubscribed(count) => return Ok(*count),
            Cores::Exact(cores) => match cores.iter().find(|core| !self.allowed.contains(core)) {
                Some(&core) => return Err(ServerError::Core { core, allowed: list(&self.allowed) }),
                None => cores.len(),
            },
        };
        Ok(wanted.min(self.allowed.len()).max(1))
    }

    /// `workers` is at most what [`Machine::workers`] gave.
    pub fn place(&self, cores: &Cores, pinning: Pinning, workers: usize, locks: &mut CoreLocks) -> Placement {
        let (candidates, is_shared) = match cores {
            Cores::Exact(cores) => (cores, false),
            // A quota below the mask means that the cores are shared with neighbours that cannot be seen.
            _ => (&self.allowed, self.cpu_quota.is_some_and(|cpus| cpus < self.allowed.len() as f64)),
        };
        if pinning == Pinning::Off || is_shared || workers > candidates.len() {
            let (worker_cores, nodes) = Default::default();
            return Placement { workers, worker_cores, shared_cores: candidates.clone(), nodes };
        }
        let worker_cores = locks.take(candidates, workers);
        let spare: Vec<usize> =
            self.allowed.iter().copied().filter(|core| !worker_cores.contains(core)).collect();
        Placement {
            workers,
            worker_cores,
            shared_cores: if spare.is_empty() { self.allowed.clone() } else { spare },
            nodes: self.allowed.iter().filter_map(|&core| Some((core, numa_node(core)?))).collect(),
        }
    }
}

impl Placement {
    /// Each worker's NUMA node, if it stays on one.
    pub fn worker_nodes(&self) -> Vec<Option<usize>> {
        (0..self.workers).map(|worker| self.nodes.get(self.worker_cores.get(worker)?).copied()).collect()
    }

    /// Whether it matters which worker serves the packets of a core.
    pub fn spans_cores(&self) -> bool {
        self.worker_cores.len() > 1
    }

    pub fn worker_on(&self, core: usize) -> Option<usize> {
        self.worker_cores.iter().position(|&own| own == core)
    }

    pub fn affinity(&self, worker: usize) -> Affinity {
        let Some(&own) = self.worker_cores.get(worker) else { return Affinity::default() };
        let node = self.nodes.get(&own);
        let spare = (self.shared_cores.iter().copied())
            .filter(|core| !self.worker_cores.contains(core) && self.nodes.get(core) == node);
        Affinity { cores: [own].into_iter().chain(spare).collect(), is_roaming: false }
    }

    /// Call it on the worker's own thread.
    pub fn pin_worker(&self, worker: usize) {
        if let Some(&core) = self.worker_cores.get(worker) {
            pin(&[core]);
        }
    }
}

/// Lets a pinned worker use the spare cores of its NUMA node too, while it has to share its own.
#[derive(Default)]
pub struct Affinity {
    /// Its own first. With fewer than two it stays as it is.
    cores: Vec<usize>,
    is_roaming: bool,
}

impl Affinity {
    /// Call it on the worker's own thread.
    #[inline]
    pub fn set_roaming(&mut self, is_roaming: bool) {
        if std::mem::replace(&mut self.is_roaming, is_roaming) != is_roaming && self.cores.len() > 1 {
            pin(if is_roaming { &self.cores } else { &self.cores[..1] });
        }
    }
}

impl fmt::Display for Placement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = if self.workers == 1 { "" } else { "s" };
        match &self.worker_cores[..] {
            [] => write!(f, "{} worker{plural}, not pinned", self.workers),
            cores => write!(f, "{} worker{plural} on core{plural} {}", self.workers, list(cores)),
        }
    }
}

/// The affinity mask as it was at the first call, before any thread was pinned.
pub fn allowed() -> nix::Result<Vec<usize>> {
    static MASK: std::sync::OnceLock<nix::Result<CpuSet>> = std::sync::OnceLock::new();
    let mask = (*MASK.get_or_init(|| sched_getaffinity(Pid::from_raw(0))))?;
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

fn numa_node(core: usize) -> Option<usize> {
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

    /// The workers, their cores and the shared cores, on a machine with no other server.
    fn place(cores: Cores, pinning: Pinning, cpu_quota: Option<f64>) -> (usize, String, String) {
        let machine = Machine { allowed: vec![2, 3, 5], cpu_quota };
        let mut locks = CoreLocks::new(&format!("ripcache-test-{:x}", fastrand::u64(..)));
        let placement = machine.place(&cores, pinning, machine.workers(&cores, 1 << 30).unwrap(), &mut locks);
        (placement.workers, list(&placement.worker_cores), list(&placement.shared_cores))
    }

    #[test]
    fn workers_are_counted_and_placed_by_the_settings_and_the_quota() {
        use Pinning::{Auto, Off};
        for (cores, pinning, quota, (workers, pinned, shared)) in [
            (Cores::Count(2), Auto, None, (2, "2-3", "5")),
            (Cores::Count(8), Auto, None, (3, "2-3,5", "2-3,5")),
            (Cores::Exact(vec![5]), Auto, None, (1, "5", "2-3")),
            (Cores::Oversubscribed(8), Auto, None, (8, "", "2-3,5")),
            (Cores::Count(2), Off, None, (2, "", "2-3,5")),
            (Cores::Exact(vec![3, 5]), Off, None, (2, "", "3,5")),
            (Cores::Auto, Auto, Some(0.5), (1, "", "2-3,5")),
            (Cores::Auto, Auto, Some(1.5), (2, "", "2-3,5")),
            (Cores::Count(3), Auto, Some(1.0), (3, "", "2-3,5")),
            (Cores::Auto, Auto, Some(3.0), (3, "2-3,5", "2-3,5")),
            (Cores::Exact(vec![5]), Auto, Some(1.0), (1, "5", "2-3")),
        ] {
            let case = format!("{cores:?}, {pinning}, {quota:?}");
            assert_eq!(place(cores, pinning, quota), (workers, pinned.into(), shared.into()), "{case}");
        }
    }

    #[test]
    fn little_memory_gets_one_worker() {
        assert_eq!(
            Machine { allowed: vec![0, 1], cpu_quota: None }.workers(&Cores::Auto, 32 << 20).unwrap(),
            1
        );
    }

    #[test]
    fn a_core_outside_the_mask_is_named() {
        let machine = Machine { allowed: vec![0, 1, 2, 4], cpu_quota: None };
        let error = machine.workers(&Cores::Exact(vec![9]), 1 << 30).unwrap_err();
        assert_eq!(error.to_string(), "core 9 is not available; this process may use cores 0-2,4");
    }
}
