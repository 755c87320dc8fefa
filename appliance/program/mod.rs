//! The `ripcache` program: its command line, and the wiring of settings, server, admin and origin.

mod logging;
mod manual;
mod process;
mod serve;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::config::{self, Environment, Flags};
use crate::device::DeviceSpec;

type Failure = Box<dyn std::error::Error>;

/// A memcached-compatible cache server whose capacity is an NVMe drive
#[derive(Parser)]
#[command(name = "ripcache", version = env!("RIPCACHE_VERSION_STAMP"), max_term_width = 110)]
// Service files repeat flags to replace a packaged default, and in memcached the last one wins.
#[command(args_override_self = true, args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
#[command(
    after_help = "With no arguments it serves 127.0.0.1:11211, and a status page on http://127.0.0.1:9150."
)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    /// Print the licence
    #[arg(short = 'i', long, hide = true)]
    license: bool,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Subcommand)]
enum Command {
    /// Check the settings, and print each one given with where it came from
    Settings(Flags),
    /// Check that this machine suits the settings, and print the fix for each fault
    Doctor(Flags),
    /// Read and verify a device without changing it
    Inspect {
        /// A path, or any other value of --device
        device: DeviceSpec,
        /// Print the report as JSON
        #[arg(long)]
        json: bool,
        /// SPDK JSON configuration that makes an spdk:bdev: device
        #[arg(long, value_name = "FILE")]
        spdk_json: Option<PathBuf>,
    },
    /// Print the manual page, in roff
    Man,
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

pub fn run() -> ExitCode {
    let environment: Environment = std::env::vars_os().collect();
    dispatch(Arguments::parse(), &environment).unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "ripcache: {error}");
        ExitCode::FAILURE
    })
}

fn dispatch(arguments: Arguments, environment: &Environment) -> Result<ExitCode, Failure> {
    match arguments.command {
        None if arguments.license => print(concat!(env!("CARGO_PKG_LICENSE"), "\n")),
        None => serve::serve(&arguments.flags, environment),
        Some(Command::Settings(flags)) => {
            let settings = config::load(&flags, environment)?;
            for warning in &settings.warnings {
                let _ = writeln!(io::stderr(), "warning: {warning}");
            }
            print(
                settings
                    .given
                    .iter()
                    .map(|given| format!("{given}  # {}\n", given.place))
                    .collect::<String>(),
            )
        }
        Some(Command::Doctor(flags)) => {
            let report = crate::doctor::examine(config::load(&flags, environment));
            print(report.to_string())?;
            Ok(if report.is_fit() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
        }
        Some(Command::Inspect { device, json, spdk_json }) => {
            let inspection = crate::store::inspect(&device, spdk_json)?;
            let report = if json { serde_json::to_string(&inspection)? } else { inspection.to_string() };
            print(format!("{}\n", report.trim_end()))?;
            Ok(if inspection.is_sound() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
        }
        Some(Command::Man) => print(manual::render(Arguments::command())?),
        Some(Command::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "ripcache", &mut script);
            print(script)
        }
    }
}

/// Unlike `print!`, this takes a reader that leaves early, such as `head`, calmly.
fn print(text: impl AsRef<[u8]>) -> Result<ExitCode, Failure> {
    match io::stdout().write_all(text.as_ref()).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(format!("writing: {error}").into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}
