//! New pools, queues, buffers and a new write budget for a log that is in use.

use std::io;

use super::{FlashLog, out_of_memory, write_budget};
use crate::cache::ids::PerPool;
use crate::cache::settings::{CacheSettings, PoolSettings};
use crate::cache::setup::MemoryPlan;

impl FlashLog {
    /// Follow with `reconfigure`, which limits the open blocks to what the buffers allow. An error changes nothing.
    pub fn change_block_buffers(&mut self, from: usize, to: usize) -> io::Result<()> {
        let added = (from..to).map(|_| self.allocator.allocate(self.geometry.block_bytes));
        let added: Vec<_> = added.collect::<Option<_>>().ok_or_else(out_of_memory)?;
        added.into_iter().for_each(|buffer| self.blocks.give_buffer(buffer));
        self.blocks.retire_buffers(from.saturating_sub(to));
        Ok(())
    }

    /// `pools` has no settings for a pool that is removed. Every address stays valid.
    pub fn reconfigure(
        &mut self,
        settings: &CacheSettings,
        pools: &PerPool<Option<PoolSettings>>,
        memory: &MemoryPlan,
    ) {
        self.blocks.set_pools(pools, memory.sections);
        self.read_buffers.set_bytes_max(memory.read_buffer_bytes);
        if self.settings.write_budget != settings.write_budget {
            self.settings.write_budget = settings.write_budget;
            let budget = write_budget(settings, &self.geometry, self.budget_share);
            self.budget = budget.map(|budget| budget.after(self.spent_bytes()));
        }
    }

    /// Takes a step towards the limit on SIPQ's exact queues. Returns false once they are within it.
    pub fn shed_exact_queues(&mut self) -> bool {
        self.blocks.shed_exact_queues()
    }
}
