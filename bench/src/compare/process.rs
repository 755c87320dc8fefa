//! A server under measurement, seen from outside: its start, its processor time, its memory and its stats.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::Pid;
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use super::testbed::{Testbed, core_set};
use crate::net;

/// In ripcache's home.
pub const CONFIG_FILE: &str = "ripcache.toml";
pub const FLASH_FILE: &str = "flash";

const START_TIME_MAX: Duration = Duration::from_secs(300);
const SETTLE_STEP: Duration = Duration::from_millis(50);
const SETTLE_STEPS_MAX: usize = 60;

/// A loopback port, held by a socket that never listens: only a server that names it can have it.
pub struct Port {
    pub address: SocketAddr,
    _holder: Socket,
}

impl Port {
    pub fn reserve() -> Result<Self> {
        let holder = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        holder.set_reuse_address(true)?;
        holder.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into())?;
        Ok(Self { address: holder.local_addr()?.as_socket().context("an IPv4 address")?, _holder: holder })
    }
}

/// Makes the command run on these cores, and end when this process does.
pub fn confine(command: &mut Command, cores: &[usize]) -> Result<()> {
    let cores = core_set(cores)?;
    let prepare = move || {
        nix::sched::sched_setaffinity(Pid::from_raw(0), &cores)?;
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
        Ok(SigSet::empty().thread_set_mask()?)
    };
    // SAFETY: between fork and exec the closure makes three system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(prepare) };
    Ok(())
}

pub struct Server {
    pub name: String,
    pub port: Port,
    /// ripcache's HTTP port.
    pub admin: Option<Port>,
    /// Where it runs and keeps its files.
    pub home: TempDir,
    command: Command,
    child: Child,
}

impl Server {
    pub fn start(
        testbed: &Testbed,
        name: &str,
        mut command: Command,
        port: Port,
        home: TempDir,
    ) -> Result<Self> {
        testbed.note_command(&command);
        let log = File::create(home.path().join("log"))?;
        command.current_dir(&home).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let child = command.spawn().with_context(|| format!("starting {name}"))?;
        let mut server = Self { name: name.into(), port, admin: None, home, command, child };
        server.wait_for_answer()?;
        Ok(server)
    }

    /// Kills the server, starts it again, and returns the time from that start to its first answer.
    pub fn crash_and_restart(&mut self) -> Result<Duration> {
        self.child.kill()?;
        self.child.wait()?;
        let started = Instant::now();
        self.child = self.command.spawn()?;
        self.wait_for_answer()?;
        Ok(started.elapsed())
    }

    /// Gives ripcache a new settings file, and has it read that soon.
    pub fn reload(&self, settings: &str) -> Result<()> {
        std::fs::write(self.home.path().join(CONFIG_FILE), settings)?;
        Ok(nix::sys::signal::kill(Pid::from_raw(self.child.id() as i32), Signal::SIGHUP)?)
    }

    pub fn connect(&self) -> std::io::Result<TcpStream> {
        net::connect(self.port.address, START_TIME_MAX)
    }

    fn wait_for_answer(&mut self) -> Result<()> {
        let started = Instant::now();
        let mut get = Vec::new();
        crate::load::Protocol::Binary.get(b"ready", &mut get);
        let ask = |mut stream: TcpStream| stream.write_all(&get).and_then(|()| stream.read_exact(&mut [0]));
        while !self.connect().is_ok_and(|stream| ask(stream).is_ok()) {
            if let Some(status) = self.child.try_wait()? {
                bail!("{} did not start ({status}){}", self.name, self.log_tail());
            }
            ensure!(started.elapsed() < START_TIME_MAX, "{} does not answer{}", self.name, self.log_tail());
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// The end of the log, to follow an error message.
    pub fn log_tail(&self) -> String {
        let log = std::fs::read_to_string(self.home.path().join("log")).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(4)..].iter().map(|line| format!("\n  {line}")).collect()
    }

    /// User and system time of all its threads.
    pub fn cpu_time(&self) -> Result<Duration> {
        Ok(nix::time::clock_getcpuclockid(Pid::from_raw(self.child.id() as i32))?.now()?.into())
    }

    /// Waits for work left over from a turn, which would otherwise take the core in another server's turn.
    /// What ripcache has left in the disk's write cache is such work too: the next server to flush would write it.
    pub fn settle(&self) -> Result<()> {
        for _ in 0..SETTLE_STEPS_MAX {
            let before = self.cpu_time()?;
            std::thread::sleep(SETTLE_STEP);
            if self.cpu_time()? - before < SETTLE_STEP / 20 {
                break;
            }
        }
        if let Ok(flash) = File::open(self.home.path().join(FLASH_FILE)) {
            flash.sync_data().context("cannot flush the flash file")?;
        }
        Ok(())
    }

    pub fn resident_bytes(&self) -> Result<f64> {
        self.memory_bytes("VmRSS:")
    }

    pub fn peak_resident_bytes(&self) -> Result<f64> {
        self.memory_bytes("VmHWM:")
    }

    fn memory_bytes(&self, label: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let kib = status.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next());
        Ok(kib.with_context(|| format!("{} has ended{}", self.name, self.log_tail()))?.parse::<f64>()?
            * 1024.0)
    }

    /// The numbers of `stats GROUP`.
    pub fn stats(&self, group: &str) -> Result<Stats> {
        let mut stream = self.connect()?;
        stream.write_all(format!("stats {group}\r\n").as_bytes())?;
        let mut stats = Stats::default();
        for line in BufReader::new(stream).lines() {
            let line = line?;
            let Some((name, value)) = line.strip_prefix("STAT ").and_then(|rest| rest.split_once(' ')) else {
                break;
            };
            stats.0.extend(value.parse().map(|value| (name.to_owned(), value)));
        }
        Ok(stats)
    }

    /// Since it started. extstore counts only the objects that it writes, not their padding.
    pub fn flash_bytes_written(&self) -> Result<f64> {
        match self.admin {
            Some(_) => self.cache_stats()?.get("device.written_bytes"),
            None => self.stats("")?.get("extstore_bytes_written"),
        }
    }

    /// The counters of ripcache's shards, by names such as `usage.objects`.
    pub fn cache_stats(&self) -> Result<Stats> {
        let admin = self.admin.as_ref().context("only ripcache has an admin port")?.address.to_string();
        let json: serde_json::Value = serde_json::from_str(&net::admin_get(&admin, "/stats")?)?;
        let mut stats = Stats::default();
        for (group, counters) in json["cache"].as_object().into_iter().flatten() {
            for (name, value) in counters.as_object().into_iter().flatten() {
                stats.0.extend(value.as_f64().map(|value| (format!("{group}.{name}"), value)));
            }
        }
        Ok(stats)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[derive(Default)]
pub struct Stats(pub BTreeMap<String, f64>);

impl Stats {
    pub fn get(&self, name: &str) -> Result<f64> {
        self.0.get(name).copied().with_context(|| format!("the server has no statistic named {name}"))
    }

    pub fn sum(&self, names: &[&str]) -> Result<f64> {
        names.iter().map(|name| self.get(name)).sum()
    }
}
