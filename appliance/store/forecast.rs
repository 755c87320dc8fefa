//! A start that stops short of its first write, and says what it would keep and lose.

use std::path::PathBuf;

use super::blueprint::{Fate, Target};
use super::convert::describe;
use super::discovery::{Discovery, ResourcesFor};
use super::notices::Notice;
use super::open::wall_clock;
use super::{Resources, Store, StoreError, StoreSettings};
use crate::cache::layout::Contents;
use crate::cache::{MemoryPlan, Now, Shard, ShardId, ShardSetup};
use crate::device::{Allocator, OpenOptions};
use crate::size::human;

impl Store {
    /// Fails as `open` would, once the `new_folders` had been made. It writes nothing.
    pub fn forecast(
        settings: &StoreSettings,
        (resources, resources_for): (&Resources, ResourcesFor<'_>),
        new_folders: Vec<PathBuf>,
    ) -> Result<Vec<Notice>, StoreError> {
        let options =
            OpenOptions { read_only: true, dry_run: Some(new_folders), ..settings.open_options(resources) };
        let (mut discovery, mut random) = (settings.discover(&options)?, fastrand::Rng::with_seed(0));
        if discovery.devices.is_empty() {
            Self::in_memory(settings, resources, resources_for, &mut random)?;
            return Ok(vec![Notice::Fact("none, so the cache is in memory only".to_owned())]);
        }
        let (blueprint, planned) = discovery.plan(resources, resources_for, &mut random)?;
        Self::planned(&discovery, &blueprint, resources, 0).check_hugepages(resources.worker_nodes.len())?;
        let mut notices = Vec::new();
        for (at, target) in blueprint.targets.iter().enumerate() {
            notices.extend(layout(&discovery, at, target));
        }
        notices.extend(planned);
        for (at, target) in blueprint.targets.iter().enumerate() {
            let Some(found) = discovery.given[at].found.as_ref() else { continue };
            let old_map = found.set.map();
            let ranges: Vec<_> = old_map.follow(found.member, &blueprint.map).collect();
            let staying = ranges.iter().flatten().count() as f64 / ranges.len() as f64;
            notices.extend(objects(&mut discovery, at, target, staying)?);
        }
        Ok(notices)
    }
}

fn layout(discovery: &Discovery<'_>, at: usize, target: &Target) -> Vec<Notice> {
    let (info, layout) = (&discovery.given[at].info, target.superblock.layout);
    let state = match target.fate {
        _ if discovery.devices[at].device.readable_bytes() == 0 => "will be made, ",
        Fate::Blank => "will be formatted, ",
        _ => "",
    };
    let records =
        target.memory.records_max(&layout.geometry(0, 0, info.sector_bytes)) * layout.shards as usize;
    let fact = Notice::Fact(format!(
        "{}: {state}{} in {} × {} blocks of {}, with an index for {records} records",
        info.name,
        human(info.bytes),
        layout.shards,
        layout.slots,
        human(layout.block_bytes.into())
    ));
    let warnings = info.warnings.iter().map(|warning| Notice::Loss(format!("{}: {warning}", info.name)));
    [fact].into_iter().chain(warnings).collect()
}

/// Has each of the device's present shards decide what it keeps, with the index that the new ones will have.
/// `staying` is the part of its hash ranges that stay with it.
fn objects(
    discovery: &mut Discovery<'_>,
    at: usize,
    target: &Target,
    staying: f64,
) -> Result<Vec<Notice>, StoreError> {
    let (device, given) = (discovery.devices[at].device.clone(), &discovery.given[at]);
    let (Some(found), Fate::Kept | Fate::Carried(_)) = (&given.found, target.fate) else {
        return Ok(Vec::new());
    };
    let (name, settings, mut notices, mut kept) =
        (given.info.name.clone(), &discovery.settings.cache, Vec::new(), 0);
    let now = Now { unix: wall_clock(), lead_seconds: 0, nanos: 0 };
    let shared_bytes = target.memory.shared_bytes * target.superblock.layout.shards as usize;
    for (number, geometry) in found.geometries(given.info.sector_bytes).into_iter().enumerate() {
        let shared_bytes =
            (shared_bytes / found.layout.shards as usize).max(MemoryPlan::shared_bytes_min(&geometry));
        let memory = MemoryPlan { shared_bytes, tier_bytes_max: shared_bytes, ..target.memory };
        let (id, allocator, contents) = (ShardId::new(0, 1), Allocator::HEAP, Contents::Full);
        let setup = ShardSetup { id, geometry, memory, settings, share: 1.0, seed: 0, allocator, contents };
        let (records, losses) = discovery.with_disk(device.as_ref(), |disk| {
            let (mut shard, (note, log)) = (Shard::new(&setup)?, discovery.left_by_last_run(geometry.salt));
            note.into_iter().for_each(|note| shard.set_found_note(note));
            Ok(shard.forecast(disk, log, now))
        })?;
        notices.extend(losses.iter().map(|loss| Notice::Loss(format!("{name}, shard {number}: {loss}"))));
        kept += records;
    }
    let records = discovery.journals(at).map_or(kept, |journals| journals.live_records());
    let mut is_exact = staying == 1.0;
    if let Fate::Carried(copying) = target.fate {
        let counters = discovery.relayout(at, &target.superblock, copying)?.estimate();
        (kept, is_exact) = (kept.min(records - counters.no_room), is_exact && counters.no_room == 0);
        notices.extend(describe(&name, counters));
    }
    let (kept, about) = ((kept as f64 * staying) as usize, if is_exact { "" } else { "about " });
    notices.push(Notice::Fact(format!("{name}: keeps {about}{kept} of its {records} records")));
    Ok(notices)
}
