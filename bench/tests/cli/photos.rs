//! `gen photos`, `sim --prefetch` and `prefetch`.

use std::path::Path;

use serde_json::Value;

use crate::bench;
use crate::support::*;

fn rows(output: &str) -> Vec<Value> {
    output.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn number(row: &Value, field: &str) -> f64 {
    row[field].as_f64().unwrap_or_else(|| panic!("no {field} in {row}"))
}

fn sim(trace: &Path, flags: &str) -> Finished {
    run(bench().arg("sim").arg(trace).arg("--json").args(flags.split(' ')))
}

#[test]
fn a_round_fetches_the_leading_variant_and_the_offline_prefetcher_only_what_is_read() {
    let folder = scratch();
    let trace = folder.path().join("trace.csv");
    let text = "time,key,size,op\n0,p/0/s,100,get\n1,p/0/s,100,get\n2,p/0/l,900,get\n\
                3,1,0,upload\n4,2,0,upload\n5,3,0,upload\n\
                6,p/3/s,100,get\n20,p/1/s,100,get\n21,p/1/l,900,get\n";
    std::fs::write(&trace, text).unwrap();
    let flags = "--size 64M --prefetch 0,1,offline --prefetch-interval 10s --prefetch-key p/{id}/{variant}";
    let found: Vec<_> = (rows(sim(&trace, flags).success()).iter())
        .map(|row| ["hits", "prefetches", "prefetches_used", "origin_bytes"].map(|field| number(row, field)))
        .collect();
    assert_eq!(found, [[1.0, 0.0, 0.0, 2100.0], [2.0, 2.0, 1.0, 2200.0], [3.0, 2.0, 2.0, 2100.0]]);
    assert!(sim(&trace, "--size 64M --prefetch 1").failure().contains("--prefetch-key"));

    std::fs::write(&trace, "time,key,size\n0,a,1\n").unwrap();
    assert!(sim(&trace, "--size 64M --prefetch 1").failure().contains("no uploads"));
}

#[test]
fn generated_photos_replay_with_and_without_prefetching_and_with_each_heuristic() {
    let folder = scratch();
    let trace = folder.path().join("photos.csv.zst");
    run(bench().args(["gen", "photos", "--photos-per-day", "1000", "-o"]).arg(&trace)).success();
    let flags = "--size 11% --warm-up 0.5 --insertion head --policy lru";
    let plain = sim(&trace, flags).json();
    let runs = rows(sim(&trace, &format!("{flags} --prefetch 0,1,offline")).success());
    let [none, one, offline] = [0, 1, 2].map(|row| number(&runs[row], "hit_ratio"));
    assert!((none - number(&plain, "hit_ratio")).abs() < 0.005);
    assert!(none < one && one < offline, "{none} {one} {offline}");

    assert_eq!(runs[1]["early_evictions"], 0);
    for heuristic in ["time --prefetch-eviction-age 10m", "logical-photo"] {
        let early = sim(&trace, &format!("{flags} --prefetch 1 --prefetch-eviction {heuristic}")).json();
        assert!(number(&early, "early_evictions") > 0.0, "{heuristic}");
    }
}

#[test]
fn the_table_has_both_policies_beside_the_paper_and_says_that_it_is_generated() {
    let table = |flags: &[&str]| run(bench().args(["prefetch", "--photos-per-day", "300"]).args(flags));
    let text = table(&[]);
    assert!(["Generated workload", "+156.3%", "offline"].iter().all(|part| text.success().contains(part)));
    let runs = rows(table(&["--json"]).success());
    assert_eq!(runs.len(), 20);
    for row in &runs {
        let hit_ratio = number(row, "hit_ratio");
        assert!((number(row, "latency_ms") - (11.62 * hit_ratio + 127.0 * (1.0 - hit_ratio))).abs() < 1e-6);
    }
    assert_eq!((&runs[1]["prefetch"], number(&runs[1], "paper_latency_change")), (&Value::from(1), -0.069));
}
