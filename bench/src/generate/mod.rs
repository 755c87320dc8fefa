//! `ripcache-bench gen`: writes seeded workloads as traces.

mod population;
mod synthetic;

use std::io;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    workload: Workload,
}

#[derive(clap::Subcommand)]
enum Workload {
    /// Independent requests with Zipf popularity
    Zipf(synthetic::Plain),
    /// Zipf requests, broken by scans of objects that are otherwise never asked for
    Scans(synthetic::Scans),
    /// Zipf requests whose objects keep being replaced by new ones
    Shifting(synthetic::Shifting),
    /// Several Zipf flows, each under its own key prefix
    Flows(synthetic::Flows),
    /// Uploads of photos and requests for their variants, fitted to a published study of Tencent's QQPhoto
    Photos(crate::photo::workload::PhotoTrace),
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let outcome = match &arguments.workload {
        Workload::Zipf(workload) => workload.write(),
        Workload::Scans(workload) => workload.write(),
        Workload::Shifting(workload) => workload.write(),
        Workload::Flows(workload) => workload.write(),
        Workload::Photos(workload) => workload.write(),
    };
    // A reader that has seen enough, as `head` does, is no error.
    let is_closed = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    outcome.or_else(|error| if error.downcast_ref().is_some_and(is_closed) { Ok(()) } else { Err(error) })
}
