//! Shares `--memory` out between the program, the connections, the other threads and the store.

use super::limits::*;
use super::{BudgetPart, ServerSettings};
use crate::size::human;

/// Code, libraries, stacks of the helper threads, and what the allocator keeps back.
const PROGRAM_BYTES: usize = 8 << 20;
/// A connection's record and its allowances.
const CONNECTION_BYTES: usize = RECORD_BYTES + 2 * ALLOWANCE_BYTES;
const RECORD_BYTES: usize = 512;
const _: () = assert!(super::worker::ENTRY_BYTES + super::scheduler::ENTRY_BYTES <= RECORD_BYTES);
/// A TLS session between records.
const TLS_SESSION_BYTES: usize = 12 << 10;
/// Up to this size there is room for a value and for the one that it is appended to, whatever they are.
const APPEND_BYTES_MAX: usize = 8 << 20;

#[derive(Clone, Debug)]
pub struct Budget {
    pub connections_max: usize,
    /// For requests and replies of ordinary size.
    pub buffer_bytes: usize,
    /// Kept on top of that, so that the largest request can always run.
    pub large_bytes: usize,
    pub store_bytes: usize,
    /// Everything but the store.
    pub parts: Vec<BudgetPart>,
}

/// The least that each part of the server is given.
pub struct Minimums {
    /// A worker's stack, scratch buffers, queues and histograms.
    worker_bytes: usize,
    /// Unless the settings say how many.
    connections: usize,
    buffer_bytes: usize,
    buffer_bytes_per_worker: usize,
    /// The buffers also get at least one part in this many of the memory.
    buffer_divisor: usize,
    store_bytes_per_worker: usize,
}

pub const USUAL: Minimums = Minimums {
    worker_bytes: 2 << 20,
    connections: 1024,
    buffer_bytes: 4 << 20,
    buffer_bytes_per_worker: 1 << 20,
    buffer_divisor: 12,
    store_bytes_per_worker: 4 << 20,
};

/// For one worker, which keeps no batches for others.
pub const COMPACT: Minimums = Minimums {
    worker_bytes: 1 << 20,
    connections: 128,
    buffer_bytes: 512 << 10,
    buffer_bytes_per_worker: 0,
    buffer_divisor: usize::MAX,
    store_bytes_per_worker: 2 << 20,
};

/// What a budget would take that does not fit.
#[derive(Debug)]
pub struct TooLittle {
    pub needed_bytes: usize,
    /// Everything but the store.
    pub parts: Vec<BudgetPart>,
}

impl Budget {
    pub fn plan(
        settings: &ServerSettings,
        minimums: &Minimums,
        workers: usize,
        value_bytes_max: usize,
    ) -> Result<Self, TooLittle> {
        let memory_bytes = settings.memory_bytes;
        let connection_bytes = CONNECTION_BYTES + settings.tls.as_ref().map_or(0, |_| TLS_SESSION_BYTES);
        let by_memory = memory_bytes.saturating_sub(128 << 20) / 7 / connection_bytes;
        let connections_max =
            settings.connections_max.unwrap_or(by_memory.clamp(minimums.connections, 65_536));
        let buffer_bytes = minimums
            .buffer_bytes
            .max(workers * minimums.buffer_bytes_per_worker)
            .max((memory_bytes / minimums.buffer_divisor).min(1 << 30));
        let large_bytes = value_bytes_max + value_bytes_max.min(APPEND_BYTES_MAX) + SMALL_BYTES_MAX;

        let own = [
            ("program", PROGRAM_BYTES),
            ("workers", workers * minimums.worker_bytes),
            ("connections", connections_max.saturating_mul(connection_bytes)),
            ("connection buffers", buffer_bytes + large_bytes),
        ];
        let parts: Vec<BudgetPart> = own
            .iter()
            .chain(&settings.reserved_bytes)
            .filter(|(_, bytes)| *bytes > 0)
            .map(|&(name, bytes)| BudgetPart { name, bytes })
            .collect();
        let taken_bytes = parts.iter().fold(0, |sum: usize, part| sum.saturating_add(part.bytes));
        let needed_bytes = taken_bytes.saturating_add(workers * minimums.store_bytes_per_worker);
        if needed_bytes > memory_bytes {
            return Err(TooLittle { needed_bytes, parts });
        }
        Ok(Self {
            connections_max,
            buffer_bytes,
            large_bytes,
            store_bytes: memory_bytes - taken_bytes,
            parts,
        })
    }

    /// Lowers the limit on connections to what the limit on open files allows, so that clients cannot take the
    /// descriptors that the other threads need.
    pub fn fit_file_limit(&mut self, settings: &ServerSettings, files_max: u64, workers: usize) {
        let files_max = usize::try_from(files_max).unwrap_or(usize::MAX);
        let origin_files = if settings.origin.is_some() { files_max / 8 } else { 0 };
        let room = files_max.saturating_sub(24 + 5 * workers + origin_files.min(512)).max(1);
        if room < self.connections_max && settings.connections_max.is_some() {
            tracing::warn!(
                "the limit of {files_max} open files (ulimit -n) leaves room for only {room} connections"
            );
        }
        self.connections_max = self.connections_max.min(room);
    }
}

pub fn describe(parts: &[BudgetPart]) -> String {
    let parts = parts.iter().map(|part| format!("{} {}", part.name, human(part.bytes as u64)));
    parts.collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(memory_mib: usize, value_mib: usize) -> Result<Budget, TooLittle> {
        let settings = ServerSettings {
            memory_bytes: memory_mib << 20,
            reserved_bytes: vec![("admin", 4 << 20), ("curves", 2 << 20)],
            ..Default::default()
        };
        Budget::plan(&settings, &USUAL, 1, value_mib << 20)
    }

    #[test]
    fn the_parts_add_up_and_the_store_gets_most() {
        for memory_mib in [64, 128, 256, 65_536] {
            let budget = plan(memory_mib, 1).unwrap();
            let others: usize = budget.parts.iter().map(|part| part.bytes).sum();
            assert_eq!(others + budget.store_bytes, memory_mib << 20);
            assert!(budget.store_bytes > others * 3 / 2, "{budget:?}");
        }
    }

    #[test]
    fn the_default_memory_takes_ten_thousand_connections() {
        assert!(plan(256, 1).unwrap().connections_max > 10_000);
    }

    #[test]
    fn a_value_may_be_half_of_the_memory_but_not_all() {
        assert!(plan(128, 64).is_ok());
        assert!(describe(&plan(64, 64).unwrap_err().parts).contains("connection buffers 77.4 MiB"));
    }
}
