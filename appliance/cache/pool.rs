//! A pool: the keys of one prefix, with their own queue, policy, figures and share of the shard.

use super::{
    CacheSettings, DEFAULT_POOL, Evictions, Insertion, PoolSettings, PoolStats, SectionStats, Traffic,
};
use crate::policy::AscIp;
use crate::queue::{BlockId, Queue, QueueKind, QueueShape};

pub struct Pool {
    pub settings: PoolSettings,
    pub name_hash: u64,
    shape: QueueShape,
    pub queue: Queue,
    /// The open block of each lane.
    pub open: Vec<Option<BlockId>>,
    pub admission: Option<AscIp>,
    /// Sealed, and not yet on their way out.
    pub blocks: usize,
    pub objects: u64,
    pub traffic: Traffic,
    pub evictions: Evictions,
}

/// Every pool's settings, the default pool's first.
fn all_settings(settings: &CacheSettings) -> Vec<PoolSettings> {
    let default = PoolSettings {
        name: DEFAULT_POOL.to_owned(),
        prefix: String::new(),
        share: 0.0,
        strategy: settings.strategy,
    };
    std::iter::once(default).chain(settings.pools.iter().cloned()).collect()
}

/// The open blocks that a shard has when each RIPQ pool has `sections`.
pub fn lanes(settings: &CacheSettings, sections: usize) -> usize {
    all_settings(settings)
        .iter()
        .map(|pool| if pool.strategy.queue == QueueKind::Ripq { sections } else { 1 })
        .sum()
}

pub fn build(
    settings: &CacheSettings,
    sections: usize,
    capacity_bytes: u64,
    block_bytes: usize,
    seed: u64,
) -> Vec<Pool> {
    let build = |settings: PoolSettings| {
        let strategy = settings.strategy;
        let shape = QueueShape {
            kind: strategy.queue,
            policy: strategy.policy,
            theta: strategy.theta,
            lanes: sections,
            capacity_bytes,
            block_bytes,
        };
        let queue = Queue::new(shape);
        Pool {
            name_hash: xxhash_rust::xxh3::xxh3_64(settings.name.as_bytes()),
            settings,
            shape,
            open: vec![None; queue.lanes()],
            queue,
            admission: (strategy.insertion == Insertion::AscIp).then(|| AscIp::new(seed)),
            blocks: 0,
            objects: 0,
            traffic: Traffic::default(),
            evictions: Evictions::default(),
        }
    };
    let mut pools: Vec<Pool> = all_settings(settings).into_iter().map(build).collect();
    set_shares(&mut pools, &[]);
    pools
}

/// Takes the shares of the pools named in `changed`. The default pool has the rest.
pub fn set_shares(pools: &mut [Pool], changed: &[PoolSettings]) {
    let Some((default, named)) = pools.split_first_mut() else { return };
    for pool in named.iter_mut() {
        if let Some(new) = changed.iter().find(|new| new.name == pool.settings.name) {
            pool.settings.share = new.share;
        }
    }
    default.settings.share = (1.0 - named.iter().map(|pool| pool.settings.share).sum::<f64>()).max(0.0);
}

/// The pool with the longest prefix of the key.
#[inline]
pub fn of_key(pools: &[Pool], key: &[u8]) -> usize {
    let matching = (1..pools.len()).filter(|&at| key.starts_with(pools[at].settings.prefix.as_bytes()));
    matching.max_by_key(|&at| pools[at].settings.prefix.len()).unwrap_or(0)
}

impl Pool {
    /// Forgets every block.
    pub fn clear_queue(&mut self) {
        self.queue = Queue::new(self.shape);
        self.open.fill(None);
        self.blocks = 0;
    }

    pub fn history_bytes(&self) -> usize {
        self.admission.as_ref().map_or(0, AscIp::history_bytes)
    }

    pub fn stats(&self) -> PoolStats {
        let section =
            |(bytes, device_blocks, virtual_blocks)| SectionStats { bytes, device_blocks, virtual_blocks };
        PoolStats {
            name: self.settings.name.clone(),
            prefix: self.settings.prefix.clone(),
            share: self.settings.share,
            queue: self.settings.strategy.queue.to_string(),
            policy: self.settings.strategy.policy.to_string(),
            insertion: self.settings.strategy.insertion.to_string(),
            objects: self.objects,
            flash_used_bytes: (self.blocks * self.shape.block_bytes) as u64,
            threshold_bytes: self.admission.as_ref().map(AscIp::threshold_bytes),
            traffic: self.traffic,
            evictions: self.evictions,
            sections: self.queue.summary().into_iter().map(section).collect(),
        }
    }
}
