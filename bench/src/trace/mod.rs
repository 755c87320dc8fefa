//! Traces: a streaming reader for the formats that people have, and a writer for our own CSV.

use std::path::Path;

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
pub struct ReadOptions {}

pub struct Reader {}

impl Reader {
    /// `-` is standard input. Shows a progress bar if standard error is a terminal.
    pub fn open(_path: &Path, _options: &ReadOptions) -> anyhow::Result<Self> {
        todo!()
    }

    /// The next request. An error names the file and the line.
    pub fn read(&mut self) -> anyhow::Result<Option<Record<'_>>> {
        todo!()
    }
}

/// Writes CSV that [`Reader`] reads back, compressed if the name ends in `.gz` or `.zst`.
pub struct Writer {}

/// The columns to write after `time,key,size`.
#[derive(Clone, Copy, Debug, Default)]
pub struct ExtraColumns {
    pub operation: bool,
    pub client: bool,
}

impl Writer {
    /// `-` is standard output.
    pub fn create(_path: &Path, _columns: ExtraColumns) -> anyhow::Result<Self> {
        todo!()
    }

    pub fn write(&mut self, _record: &Record<'_>) -> std::io::Result<()> {
        todo!()
    }

    pub fn finish(self) -> std::io::Result<()> {
        todo!()
    }
}
