//! Two workers each under memtier_benchmark, whose two threads run on the same two cores.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::throughput::{AMPLE_MIB, SMALL_BYTES, SMALL_KEYS, in_memory};
use crate::compare::process::{Server, confine};
use crate::compare::results::{Row, Samples, Unit};
use crate::compare::servers::{Memcached, Ripcache, Workers};
use crate::compare::testbed::Testbed;
use crate::compare::turns::in_rotation;

const FILL: &str = "-P memcache_binary -t 1 -c 1 --pipeline 32 --ratio 1:0 --key-pattern P:P -n allkeys";
const CLIENTS: &str = "-t 2 -c 16 --key-pattern R:R --distinct-client-seed --randomize";
const CONNECTIONS: f64 = 32.0;
/// Each with the keys in one request.
const CASES: [(&str, &str, f64); 3] = [
    ("binary, 1 deep", "-P memcache_binary --ratio 1:10", 1.0),
    ("binary, 16 deep", "-P memcache_binary --ratio 1:10 --pipeline 16", 1.0),
    ("text, 20 keys a get", "-P memcache_text --ratio 0:20 --multi-key-get 20", 20.0),
];
const REPORT_FILE: &str = "memtier.json";

struct Turn {
    /// Hits and sets, by the server's count. The rates in memtier's report are now and then wrong many times over.
    served: f64,
    hit_ratio: f64,
    cpu_ns: f64,
    p99_ns: f64,
}

pub fn two_workers(testbed: &Testbed, row: &mut Row) -> Result<()> {
    let Some(program) = &testbed.memtier else {
        row.skip("the whole row: memtier_benchmark is not installed");
        return Ok(());
    };
    let workers = Workers::Two;
    let mut servers = vec![Ripcache { workers, ..in_memory() }.start(testbed, row)?];
    servers.extend(
        Memcached { workers, ..Memcached::new(AMPLE_MIB, testbed.keys(SMALL_KEYS), None) }
            .start(testbed, row)?,
    );
    for server in &servers {
        run(testbed, program, server, FILL)?;
    }
    let seconds = testbed.turn.as_secs_f64().ceil();
    let take_rounds =
        |flags: &str| in_rotation(&servers, testbed.rounds, |server| run(testbed, program, server, flags));
    for (case, flags, keys) in CASES {
        let flags = format!("{CLIENTS} {flags} --test-time {seconds}");
        let turns = take_rounds(&flags)?;
        let samples =
            |place: usize, metric: fn(&Turn) -> f64| Samples::from_iter(turns[place].iter().map(metric));
        let rate = |place: usize| Samples::from_iter(turns[place].iter().map(|turn| turn.served / seconds));
        for (place, server) in servers.iter().enumerate() {
            let subject = format!("{}, {case}", server.name);
            row.measurement(&subject, "served", Unit::PerSecond, rate(place));
            row.measurement(&subject, "hit ratio", Unit::Share, samples(place, |turn| turn.hit_ratio));
            row.measurement(
                &subject,
                "server CPU a key",
                Unit::Nanoseconds,
                samples(place, |turn| turn.cpu_ns),
            );
            row.measurement(&subject, "p99", Unit::Nanoseconds, samples(place, |turn| turn.p99_ns));
        }
        if servers.len() > 1 {
            row.summary(format!("ripcache / memcached, {case}"), Unit::Ratio, rate(0).over(&rate(1)));
            let each = (rate(1).median() / 2.0 / keys / CONNECTIONS).ceil();
            let paced = take_rounds(&format!("{flags} --rate-limiting {each}"))?;
            let p99_ns = |place: usize| Samples::from_iter(paced[place].iter().map(|turn| turn.p99_ns));
            let name = format!("p99 at half load, ripcache / memcached, {case}");
            row.summary(name, Unit::Ratio, p99_ns(0).over(&p99_ns(1)));
        }
    }
    Ok(())
}

fn run(testbed: &Testbed, program: &Path, server: &Server, flags: &str) -> Result<Turn> {
    let mut command = Command::new(program);
    confine(&mut command, &Workers::Two.cores(testbed))?;
    let (port, keys) = (server.port.address.port(), testbed.keys(SMALL_KEYS));
    let common = format!(
        "-s 127.0.0.1 -p {port} -d {SMALL_BYTES} --key-minimum 1 --key-maximum {keys} --hide-histogram"
    );
    command
        .current_dir(&server.home)
        .args(common.split(' '))
        .args(flags.split(' '))
        .args(["--json-out-file", REPORT_FILE]);
    testbed.note_command(&command);

    let work_done = || server.stats("")?.sum(&["get_hits", "cmd_set"]);
    let (done_before, cpu_before) = (work_done()?, server.cpu_time()?);
    let output = command.output().context("running memtier_benchmark")?;
    let (cpu, done) = (server.cpu_time()? - cpu_before, work_done()? - done_before);
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "memtier_benchmark failed: {}",
        errors.trim().lines().next_back().unwrap_or_default()
    );
    server.settle()?;

    let report =
        std::fs::read(server.home.path().join(REPORT_FILE)).context("memtier_benchmark wrote no report")?;
    let report: Value = serde_json::from_slice(&report).context("reading memtier_benchmark's report")?;
    let totals = &report["ALL STATS"]["Totals"];
    let number = |value: &Value| value.as_f64().context("memtier_benchmark's report lacks a rate or the p99");
    let (hits, misses) = (number(&totals["Hits/sec"])?, number(&totals["Misses/sec"])?);
    Ok(Turn {
        served: done,
        hit_ratio: hits / (hits + misses),
        cpu_ns: cpu.as_nanos() as f64 / done,
        p99_ns: number(&totals["Percentile Latencies"]["p99.00"])? * 1e6,
    })
}
