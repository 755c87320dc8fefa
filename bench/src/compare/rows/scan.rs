//! What a listing and a purge do to the latency of gets, and to memory.
//!
//! A scan takes minutes, in which the machine's speed drifts. So it is held back in every other turn, by a reload.

use std::io::{BufRead, BufReader, Write};
use std::process::Command;
use std::time::Instant;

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
/// A 99th percentile varies more than a rate does.
const PAIRS_PER_ROUND: usize = 3;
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

    for (task, scan) in [("listing", listing), ("purge", purge)] {
        let (subject, [p99, usual]) =
            (format!("{name}, {task}"), [scan.p99, scan.usual_p99].map(Samples::from_iter));
        let label = format!("{name}, p99 of gets in a {task} / usual");
        row.guarantee(&label, Unit::Ratio, p99.over(&usual).median(), Bound::AtMost(P99_RATIO_MAX));
        row.measurement(&subject, "p99 of gets", Unit::Nanoseconds, p99);
        row.measurement(&subject, "usual p99", Unit::Nanoseconds, usual);
        row.measurement(&subject, "scanned under load", Unit::PerSecond, Samples::from_iter(scan.rates));
        scan.idle_rate
            .into_iter()
            .for_each(|it| row.measurement(&subject, "scanned alone", Unit::PerSecond, it));
    }
    Ok(())
}

/// What was seen of one task, turn by turn.
#[derive(Default)]
struct Scan {
    p99: Vec<f64>,
    usual_p99: Vec<f64>,
    /// Objects a second.
    rates: Vec<f64>,
    idle_rate: Option<f64>,
}

/// The objects a second that the server scans during some work.
fn scan_rate<T>(server: &Server, work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let (before, started) = (server.cache_stats()?.get("scan.objects")?, Instant::now());
    let (result, seconds) = (work()?, started.elapsed().as_secs_f64());
    Ok((result, (server.cache_stats()?.get("scan.objects")? - before) / seconds))
}

/// Of one turn, which the next can follow at once.
fn p99_nanos(testbed: &Testbed, load: &Contender) -> Result<f64> {
    let mut load = load.clone();
    load.work.seed = testbed.next_seed();
    Ok(load.run()?.latency.get.p99_us * 1e3)
}

/// Gives the load its turns with the task running and with it held back, and then lets the task finish alone.
fn beside(testbed: &Testbed, load: &Contender, task: impl FnOnce() -> Result<()> + Send) -> Result<Scan> {
    std::thread::scope(|scope| {
        let (task, server, mut scan) = (scope.spawn(task), load.server, Scan::default());
        for round in 0..PAIRS_PER_ROUND * testbed.rounds {
            let (p99, rate) = scan_rate(server, || p99_nanos(testbed, load))?;
            // A turn in which the task has ended would flatter it.
            if task.is_finished() && round > 0 {
                break;
            }
            server.reload("scan_rate = 1")?;
            let usual_p99 = p99_nanos(testbed, load);
            server.reload("# The defaults")?;
            scan.usual_p99.push(usual_p99?);
            scan.p99.push(p99);
            scan.rates.push(rate);
        }
        let has_more = !task.is_finished();
        let ((), rate) = scan_rate(server, || task.join().map_err(|_| anyhow!("the task panicked"))?)?;
        Ok(Scan { idle_rate: has_more.then_some(rate), ..scan })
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
