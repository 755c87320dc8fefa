//! Gets from a real disk, against fio's reads of the same size, at the same depth, on the same core.
//!
//! fio sends nothing, so the row also shows what one core could do that had only to read as fio does and to send as
//! the ceiling does.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::throughput::record_flash_share;
use super::{KIB, MIB};
use crate::compare::process::confine;
use crate::compare::results::{Row, Samples, Unit};
use crate::compare::servers::{Flash, Ripcache, start_ceiling};
use crate::compare::testbed::Testbed;
use crate::compare::turns::{self, Contender, ONLY_GETS, Turns};
use crate::load::KeyWorkload;

const VALUE_BYTES: u32 = 16 * KIB;
const MEMORY_MIB: u64 = 64;
const DATA_MIB: u64 = 32 * MEMORY_MIB;
const CONNECTIONS: usize = 32;
const DEPTH: usize = 8;

struct FioRun {
    reads_per_second: f64,
    /// For each read.
    cpu_ns: f64,
}

pub fn against_fio(testbed: &Testbed, row: &mut Row) -> Result<()> {
    let Some(fio) = &testbed.fio else {
        row.skip("the whole row: fio is not installed");
        return Ok(());
    };
    if testbed.disk_is_memory()? {
        row.skip("the whole row: --directory is on tmpfs, not on a disk");
        return Ok(());
    }
    let work =
        KeyWorkload::new(testbed.keys(DATA_MIB * MIB / u64::from(VALUE_BYTES)), VALUE_BYTES, ONLY_GETS);
    let ripcache = Ripcache::new(MEMORY_MIB, Flash::Disk(DATA_MIB * 3 / 2)).start(testbed, row)?;
    turns::fill(&ripcache, &work)?;

    // fio gets a file of its own, written in full: the unwritten parts of the server's would be read without the disk.
    let run_fio = |flags: &str| run_fio(testbed, fio, ripcache.home.path(), testbed.keys(DATA_MIB), flags);
    run_fio("--rw=write --bs=1M --iodepth=8 --refill_buffers --end_fsync=1")?;
    let (depth, turn_ms) = (CONNECTIONS * DEPTH, testbed.turn.as_millis().max(1));
    let read_flags = format!(
        "--rw=randread --bs={VALUE_BYTES} --iodepth={depth} --iodepth_batch_submit=32 \
         --iodepth_batch_complete_max={depth} --norandommap --randrepeat=0 --time_based --runtime={turn_ms}ms"
    );

    let ceiling = start_ceiling(testbed, VALUE_BYTES)?;
    let contenders = [&ripcache, &ceiling].map(|server| Contender::new(server, &work, CONNECTIONS, DEPTH));
    contenders[0].turn(testbed, testbed.turn / 2)?;
    run_fio(&read_flags)?;
    let mut all = contenders.each_ref().map(|it| Turns { name: it.name.clone(), turns: Vec::new() });
    let mut runs = Vec::new();
    for _ in 0..testbed.rounds {
        all[0].turns.push(contenders[0].turn(testbed, testbed.turn)?);
        runs.push(run_fio(&read_flags)?);
        all[1].turns.push(contenders[1].turn(testbed, testbed.turn)?);
    }
    all.iter().for_each(|turns| turns.record(row));
    let [ours, sending] = &all;
    record_flash_share(row, &ours.name, &ripcache)?;
    let reads: Samples = runs.iter().map(|run| run.reads_per_second).collect();
    let both = (runs.iter().zip(&sending.turns))
        .map(|(run, turn)| 1.0 / (run.cpu_ns / 1e9 + 1.0 / turn.report.served_per_second));
    row.summary("ripcache / fio", Unit::Ratio, ours.rate().over(&reads));
    row.summary("ripcache / fio and the ceiling on one core", Unit::Ratio, ours.rate().over(&both.collect()));
    row.measurement("fio", "served", Unit::PerSecond, reads);
    let cpu_ns = Samples::from_iter(runs.iter().map(|run| run.cpu_ns));
    row.measurement("fio", "server CPU a request", Unit::Nanoseconds, cpu_ns);
    Ok(())
}

fn run_fio(
    testbed: &Testbed,
    program: &Path,
    directory: &Path,
    file_mib: u64,
    flags: &str,
) -> Result<FioRun> {
    let mut command = Command::new(program);
    confine(&mut command, &[testbed.server_core])?;
    command.current_dir(directory).args(["--name=fio", "--thread", "--output-format=json"]);
    command
        .args(["--ioengine=io_uring", "--direct=1", &format!("--size={file_mib}M")])
        .args(flags.split(' '));
    testbed.note_command(&command);
    let output = command.output().context("running fio")?;
    ensure!(output.status.success(), "fio failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).context("reading fio's report")?;
    let job = &report["jobs"][0];
    let number =
        |value: &serde_json::Value| value.as_f64().context("fio's report lacks a rate or a CPU time");
    let (reads_per_second, busy_percent) =
        (number(&job["read"]["iops"])?, number(&job["usr_cpu"])? + number(&job["sys_cpu"])?);
    Ok(FioRun { reads_per_second, cpu_ns: busy_percent * 1e7 / reads_per_second })
}
