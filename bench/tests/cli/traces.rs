//! Generated traces and the bench's JSON, for the tests of `sim`, `gen` and `advise`.

use std::process::Command;

use serde_json::Value;

use crate::bench;
use crate::support::*;

pub struct Trace {
    folder: tempfile::TempDir,
}

impl Trace {
    /// From the words after `gen`.
    pub fn generate(words: &str) -> Self {
        let trace = Self { folder: scratch() };
        run(bench().arg("gen").args(words.split_whitespace()).arg("--output").arg(trace.path())).success();
        trace
    }

    pub fn with_text(text: &str) -> Self {
        let trace = Self { folder: scratch() };
        std::fs::write(trace.path(), text).unwrap();
        trace
    }

    pub fn path(&self) -> std::path::PathBuf {
        self.folder.path().join("trace.csv")
    }

    pub fn text(&self) -> String {
        std::fs::read_to_string(self.path()).unwrap()
    }

    pub fn command(&self, subcommand: &str, flags: &str) -> Command {
        let mut command = bench();
        command.arg(subcommand).arg(self.path()).args(flags.split_whitespace());
        command
    }

    /// One object a run.
    pub fn sim(&self, flags: &str) -> Vec<Value> {
        let output = run(self.command("sim", flags).arg("--json"));
        output.success().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn hit_ratios(&self, flags: &str) -> Vec<f64> {
        self.sim(flags).iter().map(|outcome| number(outcome, "/hit_ratio")).collect()
    }

    pub fn advise(&self, flags: &str) -> Value {
        run(self.command("advise", flags).arg("--json")).json()
    }
}

#[track_caller]
pub fn number(value: &Value, pointer: &str) -> f64 {
    value
        .pointer(pointer)
        .and_then(Value::as_f64)
        .unwrap_or_else(|| panic!("no number at {pointer} in {value}"))
}

#[track_caller]
pub fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance, "{found} is not within {tolerance} of {expected}");
}
