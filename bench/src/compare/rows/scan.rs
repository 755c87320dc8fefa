//! What a listing and a purge do to the latency of gets, and to memory.

use std::io::{BufRead, BufReader, Write};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};

use super::MIB;
use crate::compare::process::Server;
use crate::compare::results::{Bound, Row, Samples, Unit};
use crate::compare::servers::{Flash, Ripcache};
use crate::compare::testbed::Testbed;
use crate::compare::turns::{self, Contender, TEN_GETS_A_SET};
use crate::load::KeyWorkload;

const OBJECTS: u64 = 5_000_000;
const VALUE_BYTES: u32 = 100;
/// Of the top rate.
const LOAD_SHARE: f64 = 0.5;
const P99_RATIO_MAX: f64 = 1.5;
/// Clients use only the keys that stay, since a miss would be quicker than a hit.
const KEPT: &str = "kept:";
const PURGED: &str = "gone:";

pub fn listing_and_purge(testbed: &Testbed, row: &mut Row) -> Result<()> {
    for (name, memory_mib) in [("on flash", 256), ("in memory", 1536)] {
        let server = Ripcache { name, ..Ripcache::new(memory_mib, Flash::Disk(2048)) }.start(testbed, row)?;
        measure(testbed, row, &server)?;
        let (peak_bytes, bound) = (server.peak_resident_bytes()?, Bound::AtMost((memory_mib * MIB) as f64));
        row.guarantee(&format!("{name}, peak RSS"), Unit::Bytes, peak_bytes, bound);
    }
    Ok(())
}

fn measure(testbed: &Testbed, row: &mut Row, server: &Server) -> Result<()> {
    let (name, half) = (&server.name, testbed.keys(OBJECTS / 2));
    let [purged, kept] = [PURGED, KEPT].map(|prefix| KeyWorkload {
        prefix: prefix.into(),
        ..KeyWorkload::new(half, VALUE_BYTES, TEN_GETS_A_SET)
    });
    [&purged, &kept].into_iter().try_for_each(|work| turns::fill(server, work))?;
    let mut load = Contender::new(server, &kept, 16, 1);
    let rate = LOAD_SHARE * load.turn(testbed, testbed.turn)?.report.requests_per_second;
    let pace = &mut load.client.pace;
    (pace.rate, pace.warmup, pace.duration) = (Some(rate), testbed.turn / 20, Some(testbed.turn));
    row.measurement(name, "offered", Unit::PerSecond, rate);

    let usual_turns = || (0..testbed.rounds).map(|_| p99_nanos(testbed, &load)).collect::<Result<Vec<_>>>();
    let mut usual = usual_turns()?;
    let listing = beside(testbed, &load, || {
        let keys = count_keys(server)?;
        let held = server.cache_stats()?.get("usage.objects")?;
        ensure!(
            keys == 2 * half,
            "{keys} of {} keys were listed, and {held} are held{}",
            2 * half,
            server.log_tail()
        );
        Ok(())
    })?;
    usual.extend(usual_turns()?);
    let mut command = Command::new(&testbed.ripcache);
    let admin = server.admin.as_ref().context("ripcache has an admin port")?.address.to_string();
    command.args(["purge", "--admin", &admin, "--prefix", PURGED, "--wait"]);
    testbed.note_command(&command);
    let purge = beside(testbed, &load, || {
        let output = command.output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    })?;
    let left = server.cache_stats()?.get("usage.objects")?;
    ensure!(left == half as f64, "the purge left {left} objects, not {half}");
    usual.extend(usual_turns()?);

    let usual = Samples::from_iter(usual);
    for (task, (p99, time)) in [("listing", listing), ("purge", purge)] {
        let (label, ratio) =
            (format!("{name}, p99 of gets in a {task} / usual"), p99.median() / usual.median());
        row.guarantee(&label, Unit::Ratio, ratio, Bound::AtMost(P99_RATIO_MAX));
        row.measurement(name, &format!("p99 of gets in a {task}"), Unit::Nanoseconds, p99);
        let objects_per_second = (2 * half) as f64 / time.as_secs_f64();
        row.measurement(name, &format!("objects scanned in a {task}"), Unit::PerSecond, objects_per_second);
    }
    row.measurement(name, "usual p99 of gets", Unit::Nanoseconds, usual);
    Ok(())
}

/// Of one turn, which the next can follow at once.
fn p99_nanos(testbed: &Testbed, load: &Contender) -> Result<f64> {
    let mut load = load.clone();
    load.work.seed = testbed.next_seed();
    Ok(load.run()?.latency.get.p99_us * 1e3)
}

/// Keeps up the load while the task runs. Returns the p99 of each turn, and how long the task took.
fn beside(
    testbed: &Testbed,
    load: &Contender,
    task: impl FnOnce() -> Result<()> + Send,
) -> Result<(Samples, Duration)> {
    std::thread::scope(|scope| {
        let started = Instant::now();
        let task = scope.spawn(move || task().map(|()| started.elapsed()));
        let mut turns = vec![p99_nanos(testbed, load)?];
        while !task.is_finished() {
            let p99 = p99_nanos(testbed, load)?;
            // A turn in which the task has ended would flatter it.
            turns.extend((!task.is_finished()).then_some(p99));
        }
        Ok((turns.into_iter().collect(), task.join().map_err(|_| anyhow!("the task panicked"))??))
    })
}

fn count_keys(server: &Server) -> Result<u64> {
    let mut stream = BufReader::with_capacity(1 << 16, server.connect()?);
    stream.get_mut().write_all(b"lru_crawler metadump all\r\n")?;
    let (mut keys, mut line) = (0, Vec::new());
    while stream.read_until(b'\n', &mut line).map(|_| line.starts_with(b"key="))? {
        keys += 1;
        line.clear();
    }
    ensure!(line == b"END\r\n", "the listing ended with \"{}\"", line.escape_ascii());
    Ok(keys)
}
