//! `ripcache-bench`: load generator, trace simulator and sizing adviser.

fn main() {}
