//! `ripcache-bench load`: drives a running server.

#[derive(clap::Args)]
pub struct Arguments {}

pub fn run(_arguments: &Arguments) -> anyhow::Result<()> {
    todo!()
}
