//! Traces: a streaming reader for the formats that people have, and a writer for our own CSV.

mod fields;
mod layout;
mod oracle;
mod rows;
mod source;
#[cfg(test)]
mod tests;
mod text;
mod writer;

use std::path::Path;

use anyhow::Context;
use indicatif::ProgressBar;

use layout::Column;
use source::Input;
pub use source::progress_bar;
pub use writer::{ExtraColumns, Writer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// A read, which is followed by a set if it misses. Most formats have nothing else.
    Get,
    Set,
    Delete,
    /// A photo reached the origin. The key is its id. Only prefetching takes notice.
    Upload,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record<'a> {
    /// Seconds, from any start. Zero throughout if the trace has no times.
    pub seconds: f64,
    /// Never empty, but of any length and any bytes. The Tencent photo format gives `photo:ID:VARIANT`.
    pub key: &'a [u8],
    pub size: u32,
    pub operation: Operation,
    /// A hash of the client's name, if the trace has one.
    pub client: Option<u64>,
}

/// Flags for every subcommand that reads a trace. The default detects everything.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Reading the trace")]
pub struct ReadOptions {
    /// The trace's format, if it is not to be detected
    #[arg(long, value_name = "FORMAT")]
    pub trace_format: Option<Format>,
    /// What the columns hold, from the left, such as `time,skip,key,size`
    #[arg(long, value_delimiter = ',', value_name = "COLUMNS", conflicts_with = "trace_format")]
    pub columns: Vec<Column>,
    /// Give every object this size; for traces that have none
    #[arg(long, value_name = "BYTES", value_parser = crate::units::object_bytes)]
    pub object_size: Option<u32>,
    /// Report bad rows and go on
    #[arg(long)]
    pub skip_bad_rows: bool,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Separated columns under a header that names them
    #[value(alias = "wikimedia")]
    Csv,
    #[value(alias = "lrb")]
    Webcachesim,
    TencentPhoto,
    Twitter,
    #[value(alias = "oracleGeneral")]
    OracleGeneral,
}

pub struct Reader {
    name: String,
    body: Body,
    object_size: Option<u32>,
    progress: ProgressBar,
}

enum Body {
    Text(Box<text::Text>),
    Oracle(oracle::Oracle),
}

impl Reader {
    /// `-` is standard input. Shows a progress bar if standard error is a terminal.
    pub fn open(path: &Path, options: &ReadOptions) -> anyhow::Result<Self> {
        let name = name(path);
        let (input, progress) = source::open(path).with_context(|| format!("cannot read {name}"))?;
        Self::new(name, input, progress, options)
    }

    fn new(name: String, input: Input, progress: ProgressBar, options: &ReadOptions) -> anyhow::Result<Self> {
        let body = Body::new(&name, input, options).with_context(|| name.clone())?;
        Ok(Self { name, body, object_size: options.object_size, progress })
    }

    /// The next request. An error names the file and the line.
    #[inline]
    pub fn read(&mut self) -> anyhow::Result<Option<Record<'_>>> {
        let record = match &mut self.body {
            Body::Text(text) => text.read(),
            Body::Oracle(oracle) => oracle.read(),
        };
        if !matches!(record, Ok(Some(_))) {
            self.progress.finish_and_clear();
        }
        let record = record.with_context(|| self.name.clone())?;
        Ok(record.map(|record| Record { size: self.object_size.unwrap_or(record.size), ..record }))
    }
}

impl Body {
    fn new(name: &str, input: Input, options: &ReadOptions) -> anyhow::Result<Self> {
        let (head, input) = source::peek(source::decompress(input)?)?;
        let is_oracle = match options.trace_format {
            Some(format) => format == Format::OracleGeneral,
            None => oracle::recognises(&head),
        };
        Ok(if is_oracle {
            Self::Oracle(oracle::Oracle::new(input))
        } else {
            Self::Text(Box::new(text::Text::new(name, source::decode(&head, input), options)?))
        })
    }
}

/// What messages and reports call the trace.
pub fn name(path: &Path) -> String {
    if path == Path::new("-") { "standard input".to_owned() } else { path.display().to_string() }
}

/// A field of a binary record.
#[inline]
pub fn bytes_at<const BYTES: usize>(record: &[u8], offset: usize) -> [u8; BYTES] {
    std::array::from_fn(|place| record[offset + place])
}
