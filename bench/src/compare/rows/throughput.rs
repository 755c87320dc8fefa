//! Rows that give servers all the requests they can take.

use anyhow::Result;

use super::{KIB, MIB};
use crate::compare::process::Server;
use crate::compare::results::{Row, Unit};
use crate::compare::servers::{EXTSTORE_LARGE_VALUES, Flash, Memcached, Ripcache, Workers, start_ceiling};
use crate::compare::testbed::Testbed;
use crate::compare::turns::{self, Contender, ONLY_GETS, ONLY_SETS, TEN_GETS_A_SET, Turns};
use crate::load::{KeyWorkload, Order};

pub const SMALL_KEYS: u64 = 1_000_000;
pub const SMALL_BYTES: u32 = 100;
/// Several times what the small objects take in either server.
pub const AMPLE_MIB: u64 = 1024;
const SCARCE_MIB: u64 = 64;
const RAM_FLASH: Flash = Flash::Ram(1024);
const LARGE_BYTES: u32 = 256 * KIB;
/// Just within the limit that both servers have by default.
const LARGEST_BYTES: u32 = 1_000_000;

fn beyond_memory(testbed: &Testbed, value_bytes: u32, order: Order) -> KeyWorkload {
    KeyWorkload::new(testbed.keys(7 * SCARCE_MIB * MIB / u64::from(value_bytes)), value_bytes, order)
}

fn small_work(testbed: &Testbed, keys: u64) -> KeyWorkload {
    KeyWorkload::new(testbed.keys(keys), SMALL_BYTES, TEN_GETS_A_SET)
}

pub fn in_memory() -> Ripcache<'static> {
    Ripcache::new(AMPLE_MIB, Flash::Disk(AMPLE_MIB))
}

/// Runs the contenders and records their figures, with where each ripcache found its hits.
pub fn race(testbed: &Testbed, row: &mut Row, contenders: &[Contender]) -> Result<Vec<Turns>> {
    let all = turns::take_turns(testbed, contenders)?;
    for (turns, contender) in all.iter().zip(contenders) {
        turns.record(row);
        if contender.server.admin.is_some() && turns.turns.iter().any(|turn| turn.report.hits > 0) {
            record_flash_share(row, &turns.name, contender.server)?;
        }
    }
    Ok(all)
}

pub fn record_flash_share(row: &mut Row, subject: &str, ripcache: &Server) -> Result<()> {
    let stats = ripcache.cache_stats()?;
    let share =
        stats.get("traffic.flash_hits")? / stats.sum(&["traffic.flash_hits", "traffic.memory_hits"])?;
    row.measurement(subject, "hits from flash", Unit::Share, share);
    Ok(())
}

fn rate_ratio(row: &mut Row, ours: &Turns, theirs: &Turns) {
    let name = format!("{} / {}", ours.name, theirs.name);
    row.summary(name, Unit::Ratio, ours.rate().over(&theirs.rate()));
}

/// ripcache against memcached, where there is one, and against the ceiling.
struct Peers {
    ripcache: Server,
    memcached: Option<Server>,
    ceiling: Server,
}

impl Peers {
    fn in_memory(testbed: &Testbed, row: &mut Row, work: &KeyWorkload, value_bytes: u32) -> Result<Self> {
        let ripcache = in_memory().start(testbed, row)?;
        let memcached = Memcached::new(AMPLE_MIB, work.ids.end, None).start(testbed, row)?;
        [&ripcache].into_iter().chain(&memcached).try_for_each(|server| turns::fill(server, work))?;
        Ok(Self { ripcache, memcached, ceiling: start_ceiling(testbed, value_bytes)? })
    }

    fn on_flash(testbed: &Testbed, row: &mut Row, work: &KeyWorkload, value_bytes: u32) -> Result<Self> {
        let ripcache = Ripcache::new(SCARCE_MIB, RAM_FLASH).start(testbed, row)?;
        turns::fill(&ripcache, work)?;
        let options = (value_bytes >= LARGE_BYTES).then_some(EXTSTORE_LARGE_VALUES);
        let memcached = Memcached { options, ..Memcached::new(SCARCE_MIB, work.ids.end, Some(RAM_FLASH)) }
            .start(testbed, row)?;
        memcached
            .iter()
            .try_for_each(|extstore| turns::fill_slowly_until_held(extstore, work, value_bytes))?;
        Ok(Self { ripcache, memcached, ceiling: start_ceiling(testbed, value_bytes)? })
    }

    fn race(
        &self,
        testbed: &Testbed,
        row: &mut Row,
        work: &KeyWorkload,
        connections: usize,
        depth: usize,
    ) -> Result<()> {
        let servers = [&self.ripcache].into_iter().chain(&self.memcached).chain([&self.ceiling]);
        let contenders: Vec<_> =
            servers.map(|server| Contender::new(server, work, connections, depth)).collect();
        let all = race(testbed, row, &contenders)?;
        all[1..].iter().for_each(|other| rate_ratio(row, &all[0], other));
        if self.memcached.is_some() {
            record_half_load(testbed, row, &contenders[..2], &all[1])?;
        }
        Ok(())
    }
}

/// The p99 of ripcache and its peer, at half the rate that the peer reached.
fn record_half_load(testbed: &Testbed, row: &mut Row, contenders: &[Contender], peer: &Turns) -> Result<()> {
    let rate = peer.samples(|report| report.requests_per_second).median() / 2.0;
    let mut paced = contenders.to_vec();
    for contender in &mut paced {
        contender.client.pace.rate = Some(rate.max(1.0));
        contender.client.pace.warmup = testbed.turn / 20;
    }
    let all = turns::take_rounds(testbed, &paced, testbed.rounds)?;
    let [ours, theirs] = [&all[0], &all[1]].map(|turns| {
        let p99_ns = turns.samples(|report| report.latency.all.p99_us * 1e3);
        row.measurement(&turns.name, "p99 at half load", Unit::Nanoseconds, p99_ns.clone());
        p99_ns
    });
    row.summary(format!("p99 at half load, ripcache / {}", peer.name), Unit::Ratio, ours.over(&theirs));
    Ok(())
}

pub fn pipelined(testbed: &Testbed, row: &mut Row) -> Result<()> {
    let work = small_work(testbed, SMALL_KEYS);
    Peers::in_memory(testbed, row, &work, SMALL_BYTES)?.race(testbed, row, &work, 32, 32)
}

pub fn unpipelined(testbed: &Testbed, row: &mut Row) -> Result<()> {
    let work = small_work(testbed, SMALL_KEYS);
    Peers::in_memory(testbed, row, &work, SMALL_BYTES)?.race(testbed, row, &work, 32, 1)
}

pub fn large_in_memory(testbed: &Testbed, row: &mut Row) -> Result<()> {
    long_values_in_memory(testbed, row, LARGE_BYTES)
}

pub fn largest_in_memory(testbed: &Testbed, row: &mut Row) -> Result<()> {
    long_values_in_memory(testbed, row, LARGEST_BYTES)
}

fn long_values_in_memory(testbed: &Testbed, row: &mut Row, value_bytes: u32) -> Result<()> {
    let keys = testbed.keys(AMPLE_MIB / 4 * MIB / u64::from(value_bytes));
    let work = KeyWorkload::new(keys, value_bytes, TEN_GETS_A_SET);
    Peers::in_memory(testbed, row, &work, value_bytes)?.race(testbed, row, &work, 8, 2)
}

pub fn flash(testbed: &Testbed, row: &mut Row) -> Result<()> {
    let work = beyond_memory(testbed, 4 * KIB, ONLY_GETS);
    Peers::on_flash(testbed, row, &work, 4 * KIB)?.race(testbed, row, &work, 32, 8)
}

pub fn large_gets(testbed: &Testbed, row: &mut Row) -> Result<()> {
    let work = beyond_memory(testbed, LARGE_BYTES, ONLY_GETS);
    Peers::on_flash(testbed, row, &work, LARGE_BYTES)?.race(testbed, row, &work, 8, 2)
}

/// Without extstore, which would drop most of these sets and not write them.
pub fn large_sets(testbed: &Testbed, row: &mut Row) -> Result<()> {
    let work = beyond_memory(testbed, LARGE_BYTES, ONLY_SETS);
    let ripcache = Ripcache::new(SCARCE_MIB, RAM_FLASH).start(testbed, row)?;
    turns::fill(&ripcache, &work)?;
    Peers { ripcache, memcached: None, ceiling: start_ceiling(testbed, LARGE_BYTES)? }
        .race(testbed, row, &work, 8, 2)
}

pub fn routing(testbed: &Testbed, row: &mut Row) -> Result<()> {
    let all_keys = small_work(testbed, SMALL_KEYS);
    let one = Ripcache { name: "1 worker", ..in_memory() }.start(testbed, row)?;
    let two = Ripcache { name: "2 workers", workers: Workers::Two, ..in_memory() }.start(testbed, row)?;
    [&one, &two].into_iter().try_for_each(|server| turns::fill(server, &all_keys))?;
    let shared_core = testbed.second_worker_core == testbed.client_core;
    if shared_core {
        row.note(
            "The second worker shares the client's core, so compare the processor times and not the rates.",
        );
    }
    for (label, work) in [("all keys", all_keys), ("one hot key", small_work(testbed, 1))] {
        let contenders = [&one, &two].map(|server| {
            let mut contender = Contender::new(server, &work, 32, 32);
            contender.name = format!("{}, {label}", server.name);
            contender.client.pace.spin = !shared_core;
            contender
        });
        let all = turns::take_turns(testbed, &contenders)?;
        all.iter().for_each(|turns| turns.record(row));
        let cost = all[1].cpu_ns().over(&all[0].cpu_ns());
        row.summary(format!("CPU a request, 2 workers / 1, {label}"), Unit::Ratio, cost);
    }
    Ok(())
}

pub fn scale(testbed: &Testbed, row: &mut Row) -> Result<()> {
    let (base_work, work) = (small_work(testbed, SMALL_KEYS), small_work(testbed, 10 * SMALL_KEYS));
    let base = Ripcache { name: "ripcache at 1 ×", ..in_memory() }.start(testbed, row)?;
    turns::fill(&base, &base_work)?;
    let memory_mib = 3 * AMPLE_MIB;
    let ripcache = Ripcache::new(memory_mib, Flash::Disk(4 * AMPLE_MIB)).start(testbed, row)?;
    let memcached = Memcached::new(memory_mib, work.ids.end, None).start(testbed, row)?;
    let mut contenders = vec![Contender::new(&base, &base_work, 32, 32)];
    for server in [&ripcache].into_iter().chain(&memcached) {
        turns::fill(server, &work)?;
        contenders.push(Contender::new(server, &work, 320, 32));
    }
    let all = race(testbed, row, &contenders)?;
    all[2..].iter().chain(&all[..1]).for_each(|other| rate_ratio(row, &all[1], other));
    Ok(())
}
