//! `ripcache-bench compare`: ripcache, memcached, a server that stores nothing and fio, in turns on the same work.
//!
//! docs/benchmarking.md gives the method, and why each row is fair.

mod lab;
mod process;
mod render;
mod results;
mod rows;
mod servers;
mod turns;

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::load;
use lab::Lab;
use results::{Results, Row};
use rows::RowName;

#[derive(clap::Args)]
pub struct Arguments {
    /// The rows to measure [default: all, in about 12 minutes]
    #[arg(value_enum, value_name = "ROW")]
    rows: Vec<RowName>,
    /// The ripcache program [default: the one beside this program, or on the path]
    #[arg(long, value_name = "PATH")]
    ripcache: Option<PathBuf>,
    /// The memcached program [default: the one on the path]
    #[arg(long, value_name = "PATH")]
    memcached: Option<PathBuf>,
    /// A setting for every ripcache, in place of its default
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<String>,
    /// A directory on the disk to measure, with 10 GiB free
    #[arg(long, value_name = "PATH", default_value = "/var/tmp")]
    directory: PathBuf,
    /// A directory in memory, for extstore's file
    #[arg(long, value_name = "PATH", default_value = "/dev/shm")]
    tmpfs: PathBuf,
    /// The server's core, the client's, and one for a second worker [default: the first that are allowed]
    #[arg(long, value_name = "A,B[,C]", value_delimiter = ',')]
    cores: Vec<usize>,
    /// Turns for each server
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// The length of a turn
    #[arg(long, default_value = "2", value_parser = load::seconds)]
    seconds: Duration,
    /// Multiplies the number of keys; for a quick trial, not for figures
    #[arg(long, default_value_t = 1.0, value_parser = scale)]
    scale: f64,
    /// Print JSON in place of the tables
    #[arg(long, conflicts_with = "markdown")]
    json: bool,
    /// Print the tables as Markdown
    #[arg(long)]
    markdown: bool,
    /// Also write compare.json, compare.md and the chart latency.svg in this directory
    #[arg(long, value_name = "PATH")]
    output: Option<PathBuf>,
}

fn scale(text: &str) -> Result<f64> {
    let scale = load::positive(text)?;
    ensure!(scale <= 1.0, "expected a number above 0 and at most 1");
    Ok(scale)
}

pub fn run(arguments: &Arguments) -> Result<()> {
    load::raise_file_limit();
    let lab = Lab::new(arguments)?;
    let mut results = Results { setup: lab.describe()?, rows: Vec::new() };
    // Now, so that a directory that cannot be written is found before the run and not after it.
    save(arguments, &results)?;
    let as_it_goes = !arguments.json && !arguments.markdown;
    let mut stdout = std::io::stdout();
    if as_it_goes {
        writeln!(stdout, "{}", render::setup(&results.setup).join("\n"))?;
    }
    for name in if arguments.rows.is_empty() { RowName::value_variants() } else { &arguments.rows } {
        let value = name.to_possible_value().context("every row has a name")?;
        let mut row = Row::new(value.get_name(), value.get_help().unwrap_or_default());
        eprintln!("measuring {} ...", row.name);
        let started = Instant::now();
        // One row's failure should not cost the minutes that the others took.
        row.error = name.measure(&lab, &mut row).err().map(|error| format!("{error:#}"));
        row.commands = lab.take_commands();
        row.seconds = started.elapsed().as_secs_f64();
        if as_it_goes {
            writeln!(stdout, "\n{}", render::text(&row))?;
        }
        results.rows.push(row);
        save(arguments, &results)?;
    }
    if arguments.json {
        writeln!(stdout, "{}", serde_json::to_string(&results)?)?;
    } else if arguments.markdown {
        writeln!(stdout, "{}", render::markdown(&results))?;
    }
    let failures =
        results.rows.iter().filter_map(|row| Some(format!("{}: {}", row.name, row.error.as_ref()?)));
    let failures: Vec<_> = failures.collect();
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}

fn save(arguments: &Arguments, results: &Results) -> Result<()> {
    let Some(directory) = &arguments.output else { return Ok(()) };
    let write = |name: &str, content: String| {
        let path = directory.join(name);
        let file = std::fs::create_dir_all(directory).and_then(|()| File::create(&path));
        file.and_then(|mut file| writeln!(file, "{content}"))
            .with_context(|| format!("writing {}", path.display()))
    };
    write("compare.json", serde_json::to_string_pretty(results)?)?;
    write("compare.md", render::markdown(results))?;
    match results.rows.iter().find(|row| !row.curves.is_empty()) {
        Some(row) => write("latency.svg", render::chart(row).svg()),
        None => Ok(()),
    }
}
