//! Changes a running server's settings, for SIGHUP and `cache_memlimit`. All that can refuse a change is checked
//! before any of it is made.

use std::path::Path;
use std::sync::{Arc, PoisonError, Weak};

use crossbeam_channel::bounded;
use tracing::{info, warn};

use super::budget::{Budget, COMPACT, TooLittle, USUAL, describe};
use super::cgroup::CgroupLimits;
use super::channels::ControlMessage;
use super::error::ServerError;
use super::in_force::InForce;
use super::plan::{CURVES_PART, open_files};
use super::process;
use super::secrets::Secrets;
use super::settings::{MEMORY_BYTES_MAX, ServerSettings, Shortfall};
use super::shared::{Handle, Shared};
use crate::cache::{CacheSettings, Reconfiguration};
use crate::curves::{CurveSettings, Curves, FlowSettings};
use crate::origin::OriginSettings;
use crate::size::human;
use crate::store::{Store, Unfit};

/// What a reload brings, besides the certificates and passwords.
pub struct Changes<'a> {
    /// For its pools, strategies, sections and write budget.
    pub cache: &'a CacheSettings,
    pub flows: &'a [FlowSettings],
    /// For its headers and credentials.
    pub origin: Option<&'a OriginSettings>,
    /// `None` leaves these two as they are, perhaps as a client has set them.
    pub memory_bytes: Option<usize>,
    pub verbosity: Option<u32>,
}

impl Handle {
    /// Makes all of the changes, or none. Call it while the server serves, and not on a worker.
    pub fn reload(&self, changes: Changes<'_>) -> Result<(), ServerError> {
        let Changes { cache, flows, origin, memory_bytes, verbosity } = changes;
        let shared = &self.0;
        let secrets = Secrets::load(&shared.settings)?;
        let source =
            shared.origin.as_ref().zip(origin).map(|(running, new)| running.prepare(new)).transpose()?;
        change(shared, |next| {
            let CacheSettings { strategy, sections, write_budget, scan_objects_per_second, .. } = *cache;
            let pools = cache.pools.clone();
            next.cache = CacheSettings {
                strategy,
                pools,
                sections,
                write_budget,
                scan_objects_per_second,
                ..next.cache.clone()
            };
            next.server.curves.flows = flows.to_vec();
            next.server.memory_bytes = memory_bytes.unwrap_or(next.server.memory_bytes);
        })?;
        shared.secrets.replace(secrets);
        shared.origin.iter().zip(source.flatten()).for_each(|(origin, source)| origin.switch_to(source));
        verbosity.into_iter().for_each(|verbosity| shared.set_verbosity(verbosity));
        Ok(())
    }
}

pub fn set_memory_limit(shared: &Shared, bytes: usize) -> Result<(), ServerError> {
    change(shared, |next| next.server.memory_bytes = bytes)
}

fn change(shared: &Shared, edit: impl FnOnce(&mut InForce)) -> Result<(), ServerError> {
    let _one_at_a_time = shared.changing.lock().unwrap_or_else(PoisonError::into_inner);
    let store = shared.store.get().and_then(Weak::upgrade).ok_or(ServerError::NotServing)?;
    let (old, workers) = (shared.in_force(), shared.workers.len());
    let mut next = InForce::clone(&old);
    edit(&mut next);
    if next.server == old.server && next.cache == old.cache {
        return Ok(());
    }
    let asked_bytes = next.server.memory_bytes;
    if asked_bytes > old.server.memory_bytes {
        check_ceiling(asked_bytes)?;
    }
    let shards = plan(&mut next, &store, workers, shared.connections())?;
    if let Err(error) = tell_workers(shared, &shards) {
        // Going back needs no memory that the shards did not have a moment ago.
        old.shards.iter().for_each(|shards| _ = tell_workers(shared, shards));
        return Err(error);
    }
    next.shards = Some(shards);

    let files_max = process::raise_file_limit(open_files(&next.budget));
    next.budget.fit_file_limit(&next.server, files_max, workers);
    shared.quota.set_buffer_bytes(next.budget.buffer_bytes);
    process::tune_allocator(next.budget.buffer_bytes / 2 / workers, next.cache.value_bytes_max);
    shared.curves.set_flows(&next.server.curves, &next.cache.pools);
    if store.devices().is_empty() {
        shared.curves.set_capacity(next.budget.store_bytes as u64);
    }
    let [asked, cap] = [asked_bytes, next.server.memory_bytes].map(|bytes| human(bytes as u64));
    if next.server.memory_bytes > asked_bytes {
        warn!("a memory limit of {asked} is too little for these settings: the process takes up to {cap}");
    }
    if next.server.memory_bytes != old.server.memory_bytes {
        info!("memory {cap}: {}", describe(&next.budget_parts(Some(&store))));
    }
    shared.set_in_force(next);
    Ok(())
}

fn check_ceiling(bytes: usize) -> Result<(), ServerError> {
    let (limit_bytes, what) = match CgroupLimits::read(Path::new("/")).memory_bytes {
        Some(limit_bytes) => (limit_bytes, "the cgroup's limit"),
        None => (MEMORY_BYTES_MAX, "the most"),
    };
    if bytes as u64 > limit_bytes {
        return Err(ServerError::TooMuchMemory {
            given: human(bytes as u64),
            what,
            limit: human(limit_bytes),
        });
    }
    Ok(())
}

/// Shares the memory out as a start would, but for the workers and the connections that there already are.
fn plan(
    next: &mut InForce,
    store: &Store,
    workers: usize,
    connections: usize,
) -> Result<Arc<Reconfiguration>, ServerError> {
    set_curve_bytes(&mut next.server.reserved_bytes, &next.server.curves, &next.cache, workers);
    let given_bytes = next.server.memory_bytes;
    // More memory means more for the connections too, so what is needed is found in steps.
    let (budget, shards) = loop {
        let short_bytes = match plan_budget(&next.server, workers, connections, next.cache.value_bytes_max) {
            Err(TooLittle { needed_bytes, .. }) => needed_bytes - next.server.memory_bytes,
            Ok(budget) => match store.replan(budget.store_bytes, &next.cache) {
                Ok(shards) => break (budget, shards),
                Err(Unfit::Memory { short_bytes }) => short_bytes,
                Err(Unfit::Hugepages) => return Err(ServerError::TooFewHugepages),
            },
        };
        next.server.memory_bytes = (next.server.memory_bytes + short_bytes).next_multiple_of(1 << 20);
    };
    if next.server.memory_bytes > given_bytes && next.server.memory_shortfall == Shortfall::Refuse {
        let [given, needed] = [given_bytes, next.server.memory_bytes].map(|bytes| human(bytes as u64));
        return Err(ServerError::TooLittleMemory { given, needed });
    }
    next.budget = budget;
    Ok(Arc::new(shards))
}

fn set_curve_bytes(
    parts: &mut [(&str, usize)],
    curves: &CurveSettings,
    cache: &CacheSettings,
    workers: usize,
) {
    for (_, bytes) in parts.iter_mut().filter(|(name, _)| *name == CURVES_PART) {
        *bytes = Curves::memory_bytes(curves, &cache.pools, workers);
    }
}

fn plan_budget(
    settings: &ServerSettings,
    workers: usize,
    connections: usize,
    value_bytes_max: usize,
) -> Result<Budget, TooLittle> {
    let plan = |settings: &ServerSettings| match Budget::plan(settings, &USUAL, workers, value_bytes_max) {
        Err(_) if workers == 1 => Budget::plan(settings, &COMPACT, 1, value_bytes_max),
        result => result,
    };
    match plan(settings)? {
        budget if budget.connections_max >= connections => Ok(budget),
        _ => plan(&ServerSettings { connections_max: Some(connections), ..settings.clone() }),
    }
}

/// Returns once every worker has answered.
fn tell_workers(shared: &Shared, shards: &Arc<Reconfiguration>) -> Result<(), ServerError> {
    let (sender, results) = bounded(shared.workers.len());
    for worker in &shared.workers {
        worker.send(ControlMessage::Reconfigure(shards.clone(), sender.clone()), None);
    }
    drop(sender);
    let results: Vec<_> = results.iter().collect();
    if results.len() < shared.workers.len() {
        return Err(ServerError::NotServing);
    }
    results.into_iter().collect::<Result<(), _>>().map_err(ServerError::system("get memory for the shards"))
}
