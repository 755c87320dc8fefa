//! `ripcache-bench compare`, at a small scale. These check that it measures, not what it finds.

use std::path::Path;
use std::process::Command;

use crate::bench;
use crate::support::*;

fn compare(directory: &Path) -> Option<Command> {
    if std::thread::available_parallelism().unwrap().get() < 2 {
        skip("it needs two cores");
        return None;
    }
    let mut command = bench();
    command
        .args(["compare", "--scale", "0.01", "--rounds", "2", "--seconds", "0.1", "--ripcache"])
        .arg(ripcache_path());
    command.arg("--directory").arg(directory);
    Some(command)
}

#[test]
fn it_gives_ratios_as_json_markdown_and_a_chart_and_leaves_no_files() {
    let (directory, output) = (scratch(), scratch());
    let (Some(_), Some(mut command)) = (tool("memcached"), compare(directory.path())) else { return };
    let results = run(command.args(["pipelined", "latency", "--json", "--output"]).arg(output.path())).json();

    let row = &results["rows"][0];
    let figure = |subject: &str, measure: &str| {
        let mut figures = row["figures"].as_array().unwrap().iter();
        figures.find(|figure| figure["subject"] == subject && figure["measure"] == measure).unwrap()
    };
    for subject in ["ripcache", "memcached", "ceiling"] {
        assert_eq!(figure(subject, "hit ratio")["min"], 1.0, "{subject}");
    }
    let first_rate = |subject| figure(subject, "served")["samples"][0].as_f64().unwrap();
    let ratio = &row["findings"][0];
    assert_eq!(ratio["name"], "ripcache / memcached");
    assert!(
        (ratio["samples"][0].as_f64().unwrap() - first_rate("ripcache") / first_rate("memcached")).abs()
            < 1e-9
    );

    let read = |name| std::fs::read_to_string(output.path().join(name)).unwrap();
    assert!(read("compare.md").contains("| ripcache / ceiling |"));
    assert!(read("latency.svg").contains("extstore p99.9"));
    assert_eq!(std::fs::read_dir(directory.path()).unwrap().count(), 0);
}

#[test]
fn workloads_are_played_to_both_servers_beside_an_exact_lru() {
    let directory = scratch();
    let (Some(_), Some(mut command)) = (tool("memcached"), compare(directory.path())) else { return };
    let workload = "cache-aside then mixed-expiries --ttls 1h=100%";
    let results = run(command.args(["hit-ratio", "--json", "--fills", "3", "--workload", workload])).json();
    let median = |part: u8, cache: &str, measure: &str| {
        let subject = format!("{workload}, part {part}: {cache}");
        let mut all = results["rows"][0]["figures"].as_array().unwrap().iter();
        all.find(|one| one["subject"] == subject && one["measure"] == measure).unwrap()["median"]
            .as_f64()
            .unwrap()
    };
    // At this scale only the exact LRU is ever full.
    for server in ["ripcache", "extstore"] {
        assert!(median(1, server, "hit ratio") > median(1, "exact LRU", "hit ratio"), "{results}");
        assert_eq!(median(2, server, "hit ratio"), 1.0, "{results}");
        assert_eq!(median(2, server, "reads"), median(2, "exact LRU", "reads"));
    }
    assert!((0.3..0.9).contains(&median(2, "exact LRU", "hit ratio")), "{results}");
}

/// The medians of one measure in one row, in the row's order.
fn medians(row: &serde_json::Value, measure: &str) -> Vec<f64> {
    let named = row["figures"].as_array().unwrap().iter().filter(|one| one["measure"] == measure);
    named.map(|one| one["median"].as_f64().unwrap()).collect()
}

#[test]
fn overwrites_deletes_and_large_values_are_measured() {
    let directory = scratch();
    let (Some(_), Some(mut command)) = (tool("memcached"), compare(directory.path())) else { return };
    let rows = ["overwrite", "delete", "large-gets", "large-sets", "largest-in-memory"];
    let results = run(command.args(rows).arg("--json")).json();
    for (row, measure, cases) in
        [(0, "served", 8), (1, "deleted", 3), (2, "p99 at half load", 2), (3, "served", 2), (4, "served", 3)]
    {
        let medians = medians(&results["rows"][row], measure);
        assert!(
            medians.len() == cases && medians.iter().all(|&median| median > 0.0),
            "{measure}: {medians:?}"
        );
    }
    assert_eq!(medians(&results["rows"][1], "device bytes a delete").len(), 3);
    assert_eq!(medians(&results["rows"][2], "hit ratio"), [1.0; 3]);
}

#[test]
fn a_missing_tool_is_said_to_be_skipped() {
    let directory = scratch();
    let Some(mut command) = compare(directory.path()) else { return };
    let finished = run(command.env("PATH", directory.path()).args(["disk", "memtier", "unpipelined"]));
    for said in
        ["skipped: the whole row: fio", "row: memtier_benchmark", "skipped: memcached", "ripcache / ceiling"]
    {
        assert!(finished.success().contains(said), "{}", finished.stdout);
    }
}

#[test]
fn a_server_that_does_not_start_fails_the_run_with_its_own_words() {
    let directory = scratch();
    let Some(mut command) = compare(directory.path()) else { return };
    assert!(run(command.args(["idle", "--set", "poling=always"])).failure().contains("did you mean polling"));
}
