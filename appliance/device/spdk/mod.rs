//! SPDK's bdevs as devices. One control thread starts SPDK and owns the bdevs; each worker has an SPDK thread
//! of its own, which it polls through its channels.

mod bdev;
mod channel;
mod control;
mod dma;
mod health;
mod log;
mod reset;
mod startup;
mod thread;

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use nix::sys::resource::{RLIM_INFINITY, Resource, setrlimit};

use super::addressing::Addressing;
use super::backlog::Bounds;
use super::file::Claim;
use super::host::{Fault, Finding, Host, fault};
use super::spdk_plan::Plan;
use super::{Allocator, Channel, Device, DeviceError, DeviceInfo, DeviceSpec, DriveHealth, OpenOptions};
use crate::size::human;
use bdev::Bdev;
use channel::SpdkChannel;
use control::Control;
use reset::Resets;

/// Set when SPDK starts, which it can do once in a process.
static FIXED_MEMORY: OnceLock<Vec<(&'static str, usize)>> = OnceLock::new();

/// The memory that SPDK holds outside `--memory`, once its devices are open.
pub fn fixed_memory() -> Vec<(&'static str, usize)> {
    FIXED_MEMORY.get().cloned().unwrap_or_default()
}

struct SpdkDevice {
    bdev: Bdev,
    bounds: Bounds,
    resets: Arc<Resets>,
    needs_dma: bool,
    can_flush: bool,
    control: Arc<Control>,
}

pub fn open_all(specs: &[&DeviceSpec], options: &OpenOptions) -> Result<Vec<Arc<dyn Device>>, DeviceError> {
    let Some(first) = specs.first() else { return Ok(Vec::new()) };
    let plan = Plan::new(specs, options)?;
    let needs_dma = plan.needs_hugepages();
    let addressing = match needs_dma {
        true => Addressing::choose(&Host::default(), &plan.pci_addresses),
        false => Addressing::Virtual,
    };
    check_host(&plan, &addressing, options).map_err(|fault| DeviceError::unusable(first, fault))?;
    if needs_dma {
        // Only root can. Without it, nothing more could be pinned once `-u` has taken root's exemption away.
        _ = setrlimit(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY, RLIM_INFINITY);
    }
    let mut claims = Vec::new();
    for path in &plan.files {
        claims.push(Claim::take_existing(path, options.mode(), &claims)?);
    }
    let pool_bytes = plan.memory_bytes(0) - plan.malloc_bytes;
    let parts = [("SPDK pools", pool_bytes as usize), ("SPDK malloc bdevs", plan.malloc_bytes as usize)];
    if FIXED_MEMORY.set(parts.into_iter().filter(|(_, bytes)| *bytes > 0).collect()).is_err() {
        return Err(DeviceError::unusable(first, "SPDK cannot start twice in one process"));
    }

    let ignores_flushes = plan.ignores_flushes;
    let specs = specs.iter().copied().cloned().collect();
    let request = startup::Request { plan, specs, addressing, options: options.clone() };
    let (control, bdevs) = Control::start(request, claims)?;
    let control = Arc::new(control);
    let device = |bdev: Bdev| -> Arc<dyn Device> {
        let bounds = Bounds::new(&bdev.info, options.mode());
        let can_flush = bdev.info.volatile || (bdev.abilities.needs_flush && !ignores_flushes);
        let resets = Arc::new(Resets::new(&bdev, options.timeout));
        Arc::new(SpdkDevice { bdev, bounds, resets, needs_dma, can_flush, control: control.clone() })
    };
    Ok(bdevs.into_iter().map(device).collect())
}

/// SPDK's own messages for these faults say little, or it is killed later for want of memory.
fn check_host(plan: &Plan, addressing: &Addressing, options: &OpenOptions) -> Result<(), Fault> {
    let (host, memory_bytes) = (Host::default(), plan.memory_bytes(0));
    // Buffers are reserved later, but the advice should allow for them.
    let check = |check: fn(&Host, u64) -> Finding| {
        check(&host, memory_bytes)
            .or_else(|_| check(&host, plan.memory_bytes(options.buffer_bytes)))
            .map(drop)
    };
    for address in &plan.pci_addresses {
        host.check_drive(address)?;
        host.check_iommu(address)?;
        host.check_driver(address)?;
        check(Host::check_memlock)?;
    }
    addressing.check(&host)?;
    match host.memory_figure("MemTotal") {
        _ if plan.needs_hugepages() => check(Host::check_hugepages),
        Some(total) if memory_bytes > total => fault(
            format!("SPDK needs {} of memory, and the machine has {}", human(memory_bytes), human(total)),
            "use a smaller malloc bdev",
        ),
        _ => Ok(()),
    }
}

impl Device for SpdkDevice {
    fn info(&self) -> &DeviceInfo {
        &self.bdev.info
    }

    fn allocator(&self) -> Allocator {
        if self.needs_dma { Allocator::only(dma::allocate) } else { Allocator::HEAP }
    }

    fn needs_dma(&self) -> bool {
        self.needs_dma
    }

    fn reserve_dma(&self, bytes: usize) -> io::Result<()> {
        // SAFETY: there is a `Control`, so SPDK has started.
        unsafe { dma::reserve(bytes) }
    }

    fn channel(&self) -> io::Result<Box<dyn Channel>> {
        Ok(Box::new(SpdkChannel::new(&self.bdev, self.bounds, self.resets.clone(), self.control.clone())?))
    }

    fn health(&self) -> Option<DriveHealth> {
        self.bdev.health.as_ref().map(|monitor| monitor.health(Instant::now()))
    }

    fn can_flush(&self) -> bool {
        self.can_flush
    }
}
