//! The command line of each kind of server. ripcache runs at its defaults, and memcached at its best.

use std::ffi::OsString;
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use super::process::{CONFIG_FILE, FLASH_FILE, Port, Server, confine};
use super::results::Row;
use super::testbed::Testbed;

/// The name of the device or extstore file in a server's directory.
const EXTSTORE_FILE: &str = "extstore";

/// With its default of 1% of memory kept free, extstore cannot always allocate for a large value.
pub const EXTSTORE_LARGE_VALUES: &str = "slab_automove_freeratio=0.1";

/// Where a server keeps what is not in its memory, with the size in MiB.
#[derive(Clone, Copy)]
pub enum Flash {
    Disk(u64),
    /// No drive at all, to show the software's cost: SPDK's malloc bdev, or a file on tmpfs.
    Ram(u64),
    None,
}

impl Flash {
    fn mib(self) -> u64 {
        if let Self::Disk(mib) | Self::Ram(mib) = self { mib } else { 0 }
    }

    fn home(self, testbed: &Testbed) -> std::io::Result<TempDir> {
        tempfile::tempdir_in(if matches!(self, Self::Disk(_)) { &testbed.disk } else { &testbed.tmpfs })
    }
}

#[derive(Clone, Copy)]
pub enum Workers {
    One,
    Two,
    /// This many, on the cores of two.
    Crowded(usize),
}

impl Workers {
    pub fn cores(self, testbed: &Testbed) -> Vec<usize> {
        match self {
            Self::One => vec![testbed.server_core],
            Self::Two | Self::Crowded(_) => vec![testbed.server_core, testbed.second_worker_core],
        }
    }

    fn count(self) -> usize {
        match self {
            Self::One => 1,
            Self::Two => 2,
            Self::Crowded(count) => count,
        }
    }
}

pub struct Ripcache<'a> {
    pub name: &'a str,
    pub memory_mib: u64,
    pub flash: Flash,
    pub workers: Workers,
    pub setting: Option<&'a str>,
    /// A program that runs it, with that program's flags.
    pub launcher: &'a [OsString],
}

impl Ripcache<'_> {
    pub fn new(memory_mib: u64, flash: Flash) -> Self {
        Self { name: "ripcache", memory_mib, flash, workers: Workers::One, setting: None, launcher: &[] }
    }

    pub fn start(&self, testbed: &Testbed, row: &mut Row) -> Result<Server> {
        let (port, admin, home) = (Port::reserve()?, Port::reserve()?, self.flash.home(testbed)?);
        let device = match self.flash {
            Flash::Ram(_) if testbed.has_spdk()? => "spdk:malloc",
            Flash::Ram(_) => {
                row.skip(
                    "the malloc bdev: this ripcache has no SPDK, so it used a file on tmpfs, which is slower",
                );
                FLASH_FILE
            }
            Flash::Disk(_) | Flash::None => FLASH_FILE,
        };
        let device = match self.flash {
            Flash::None => "none".to_owned(),
            flash => format!("{device}:{}M", flash.mib()),
        };
        let cores = &self.workers.cores(testbed);
        let words = [self.launcher, &[testbed.ripcache.clone().into()]].concat();
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        confine(&mut command, cores)?;
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("RIPCACHE_"))
        {
            command.env_remove(name);
        }
        listen(&mut command, &port, self.workers.count(), self.memory_mib);
        if let Workers::Crowded(_) = self.workers {
            command.args(["--set", "oversubscribe=true"]);
        }
        command.args(["--admin", &admin.address.to_string(), "--set", "state_dir=."]);
        std::fs::write(home.path().join(CONFIG_FILE), "# The defaults\n")?;
        command.args(["--device", &device, "--config", CONFIG_FILE]);
        for setting in testbed.ripcache_settings.iter().map(String::as_str).chain(self.setting) {
            command.args(["--set", setting]);
        }
        let mut server = Server::start(testbed, self.name, command, port, home)?;
        server.admin = Some(admin);
        Ok(server)
    }
}

pub struct Memcached<'a> {
    pub memory_mib: u64,
    /// How many keys it will hold, so that its hash table need not grow during a turn.
    pub keys: u64,
    pub extstore: Option<Flash>,
    pub workers: Workers,
    /// Huge pages make it faster, but it then takes all of its memory at the start.
    pub huge_pages: bool,
    pub options: Option<&'a str>,
}

impl Memcached<'_> {
    pub fn new(memory_mib: u64, keys: u64, extstore: Option<Flash>) -> Self {
        Self { memory_mib, keys, extstore, workers: Workers::One, huge_pages: true, options: None }
    }

    /// Gives nothing, and says so in the row, if memcached is not installed.
    pub fn start(&self, testbed: &Testbed, row: &mut Row) -> Result<Option<Server>> {
        let Some(program) = &testbed.memcached else {
            row.skip("memcached: it is not installed; install it, or name it with --memcached");
            return Ok(None);
        };
        let (port, mut command) = (Port::reserve()?, Command::new(program));
        let cores = self.workers.cores(testbed);
        confine(&mut command, &cores)?;
        listen(&mut command, &port, cores.len(), self.memory_mib);
        command.args(["-U", "0", "-R", "200"]);
        if nix::unistd::geteuid().is_root() {
            command.args(["-u", "root"]);
        }
        if self.huge_pages && has_huge_pages() {
            command.arg("-L");
        }
        let mut options = format!("hashpower={}", self.keys.next_power_of_two().ilog2().max(16));
        // Older versions want ext_path after the other options of extstore.
        options.extend(self.options.map(|more| format!(",{more}")));
        if let Some(flash) = self.extstore {
            // By default its writer sleeps for up to a second, and objects are evicted meanwhile.
            options += &format!(",ext_max_sleep=10000,ext_path={EXTSTORE_FILE}:{}M", flash.mib());
        }
        command.args(["-o", &options]);
        let name = if self.extstore.is_some() { "extstore" } else { "memcached" };
        Server::start(testbed, name, command, port, self.extstore.unwrap_or(Flash::Disk(0)).home(testbed)?)
            .map(Some)
    }
}

/// The server that stores nothing.
pub fn start_ceiling(testbed: &Testbed, value_bytes: u32) -> Result<Server> {
    let (port, mut command) = (Port::reserve()?, Command::new(std::env::current_exe()?));
    confine(&mut command, &[testbed.server_core])?;
    command.args([
        "ceiling",
        "--port",
        &port.address.port().to_string(),
        "--value-size",
        &value_bytes.to_string(),
    ]);
    Server::start(testbed, "ceiling", command, port, tempfile::tempdir_in(&testbed.disk)?)
}

fn listen(command: &mut Command, port: &Port, workers: usize, memory_mib: u64) {
    command.args(["-l", "127.0.0.1", "-p", &port.address.port().to_string()]);
    command.args(["-t", &workers.to_string(), "-m", &memory_mib.to_string()]);
}

fn has_huge_pages() -> bool {
    std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled")
        .is_ok_and(|mode| !mode.contains("[never]"))
}
