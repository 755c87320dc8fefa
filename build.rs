//! Stamps the version with the commit and the SPDK release. SPDK's link arguments come from spdk-sys.

use std::path::Path;
use std::process::Command;

fn git(arguments: &[&str]) -> Option<String> {
    let output =
        Command::new("git").args(arguments).output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8(output.stdout).ok()?.trim().to_owned())
}

/// Only release builds carry the commit, so that committing does not rebuild a developer's tree.
fn commit() -> Option<String> {
    // Unpacked sources may lie inside some other repository.
    if std::env::var("PROFILE").ok()? != "release" || !Path::new(".git").exists() {
        return None;
    }
    let head_log = git(&["rev-parse", "--git-path", "logs/HEAD"])?;
    if Path::new(&head_log).exists() {
        println!("cargo::rerun-if-changed={head_log}");
    }
    git(&["rev-parse", "--short", "HEAD"])
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let spdk = std::env::var("DEP_SPDK_VERSION").ok().map(|version| format!("SPDK {version}"));
    let details: Vec<_> = commit().into_iter().chain(spdk).collect();
    let details = if details.is_empty() { String::new() } else { format!(" ({})", details.join(", ")) };
    println!("cargo::rustc-env=RIPCACHE_VERSION_STAMP={}{details}", env!("CARGO_PKG_VERSION"));
}
