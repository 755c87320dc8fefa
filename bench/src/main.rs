//! `ripcache-bench`: load generator, trace simulator and sizing adviser.

use std::process::ExitCode;

use clap::{Parser, Subcommand};

mod chart;
mod load;
mod trace;

#[derive(Parser)]
#[command(name = "ripcache-bench", version, about)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Send requests to a running server, check its values and report rates and latencies
    Load(Box<load::Arguments>),
    /// Answer gets and store nothing: the ceiling that `compare` measures against
    #[command(hide = true)]
    Ceiling(load::ceiling::Arguments),
}

fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Load(arguments) => load::run(&arguments),
        Command::Ceiling(arguments) => load::ceiling::run(&arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("ripcache-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}
