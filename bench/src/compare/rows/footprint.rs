//! What a server takes: processor time with nothing to do, and memory in a burst of writes.

use std::time::Instant;

use anyhow::Result;

use super::{KIB, MIB};
use crate::compare::lab::Lab;
use crate::compare::process::Server;
use crate::compare::results::{Goal, Row, Samples, Unit};
use crate::compare::servers::{Flash, Memcached, Ripcache};
use crate::compare::turns::{self, Contender, ONLY_GETS};
use crate::load::{Numbered, Verb};

const BURST_MEMORY_MIB: u64 = 128;
const BURST_ROUNDS_MAX: usize = 3;

pub fn idle(lab: &Lab, row: &mut Row) -> Result<()> {
    let work = Numbered::new(lab.keys(200_000), KIB, ONLY_GETS);
    let mut servers = vec![Ripcache::new(256, Flash::Disk(1024)).start(lab, row)?];
    servers.extend(Memcached::new(256, work.ids.end, None).start(lab, row)?);
    let mut connections = Vec::new();
    for server in &servers {
        turns::fill(server, &work)?;
        connections.extend((0..32).map(|_| server.connect()).collect::<Result<Vec<_>, _>>()?);
    }
    // Idle servers do not compete for the core, so they are watched together.
    let cpu_times = || servers.iter().map(Server::cpu_time).collect::<Result<Vec<_>>>();
    let mut shares = vec![Vec::new(); servers.len()];
    for _ in 0..lab.rounds {
        let (started, before) = (Instant::now(), cpu_times()?);
        std::thread::sleep(lab.turn);
        for ((shares, after), before) in shares.iter_mut().zip(cpu_times()?).zip(before) {
            shares.push((after - before).div_duration_f64(started.elapsed()));
        }
    }
    for (place, (server, shares)) in servers.iter().zip(shares).enumerate() {
        let (name, goal) =
            (format!("{}, share of a core", server.name), (place == 0).then_some(Goal::AtMost(0.01)));
        row.finding(name, Unit::Share, shares.into_iter().collect::<Samples>(), goal);
    }
    Ok(())
}

struct Burst {
    bytes_per_second: f64,
    read_back: f64,
    peak_bytes: f64,
}

pub fn burst(lab: &Lab, row: &mut Row) -> Result<()> {
    let work = Numbered::new(lab.keys(2_000_000_000 / u64::from(16 * KIB)), 16 * KIB, ONLY_GETS);
    let flash = Flash::Disk(4096);
    let extstore =
        Memcached { huge_pages: false, ..Memcached::new(BURST_MEMORY_MIB, work.ids.end, Some(flash)) };
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for _ in 0..lab.rounds.min(BURST_ROUNDS_MAX) {
        ours.push(one_burst(Ripcache::new(BURST_MEMORY_MIB, flash).start(lab, row)?, &work)?);
        theirs.extend(extstore.start(lab, row)?.map(|server| one_burst(server, &work)).transpose()?);
    }
    let samples =
        |bursts: &[Burst], figure: fn(&Burst) -> f64| bursts.iter().map(figure).collect::<Samples>();
    for (name, bursts) in
        [("ripcache", &ours), ("extstore", &theirs)].into_iter().filter(|(_, all)| !all.is_empty())
    {
        row.figure(name, "taken in", Unit::BytesPerSecond, samples(bursts, |burst| burst.bytes_per_second));
        row.figure(name, "read back", Unit::Share, samples(bursts, |burst| burst.read_back));
        row.figure(name, "peak RSS", Unit::Bytes, samples(bursts, |burst| burst.peak_bytes));
    }
    // These two are promises, so the worst round is judged.
    let least = samples(&ours, |burst| burst.read_back).range().0;
    row.finding("ripcache, least read back", Unit::Share, least, Some(Goal::AtLeast(1.0)));
    let most = samples(&ours, |burst| burst.peak_bytes).range().1;
    row.finding(
        "ripcache, highest peak RSS",
        Unit::Bytes,
        most,
        Some(Goal::AtMost((BURST_MEMORY_MIB * MIB) as f64)),
    );
    Ok(())
}

fn one_burst(server: Server, work: &Numbered) -> Result<Burst> {
    let written = Contender::sweep(&server, work, Verb::Set).run()?;
    let read = Contender::sweep(&server, work, Verb::Get).run()?;
    let peak_bytes = server.peak_resident_bytes()?;
    Ok(Burst { bytes_per_second: written.value_bytes_per_second, read_back: read.hit_ratio, peak_bytes })
}
