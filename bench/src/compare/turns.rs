//! Filling servers, and giving them the same work in turns.

use std::time::Duration;

use anyhow::{Result, anyhow};

use super::process::Server;
use super::results::{Row, Samples, Unit};
use super::testbed::Testbed;
use crate::load::{Client, KeyWorkload, Order, Pace, Protocol, Report, Verb};

pub const TEN_GETS_A_SET: Order = Order::Random { gets: 10, sets: 1, zipf: None };
pub const ONLY_GETS: Order = Order::Random { gets: 1, sets: 0, zipf: None };
pub const ONLY_SETS: Order = Order::Random { gets: 0, sets: 1, zipf: None };
/// extstore evicts from a faster stream of sets instead of writing it out.
const SLOW_BYTES_PER_SECOND: f64 = 100e6;
const REFILL_PASSES_MAX: usize = 4;
/// A client that is busier than this may be what limits the rate.
const CLIENT_BUSY_MAX: f64 = 0.97;

/// A server with the work that it is given.
#[derive(Clone)]
pub struct Contender<'a> {
    pub name: String,
    pub server: &'a Server,
    pub work: KeyWorkload,
    pub client: Client,
}

impl<'a> Contender<'a> {
    pub fn new(server: &'a Server, work: &KeyWorkload, connections: usize, depth: usize) -> Self {
        let pace = Pace {
            protocol: Protocol::Binary,
            depth,
            rate: None,
            warmup: Duration::ZERO,
            warmup_requests: 0,
            duration: None,
            requests: None,
            spin: true,
            timeout: Duration::from_secs(60),
            generation: 0,
        };
        let client = Client { server: server.port.address.to_string(), connections, threads: 1, pace };
        Self { name: server.name.clone(), server, work: work.clone(), client }
    }

    /// Goes through the keys once.
    pub fn sweep(server: &'a Server, work: &KeyWorkload, verb: Verb) -> Self {
        let mut contender =
            Self::new(server, &KeyWorkload { order: Order::Sweep(verb), ..work.clone() }, 8, 64);
        contender.client.pace.spin = false;
        contender
    }

    pub fn run(&self) -> Result<Report> {
        let report =
            self.client.run_keys(&self.work).and_then(|report| report.check_values().map(|()| report));
        report.map_err(|error| anyhow!("{}: {error:#}{}", self.name, self.server.log_tail()))
    }

    /// Runs for a time, and waits for the server to fall idle.
    pub fn turn(&self, testbed: &Testbed, duration: Duration) -> Result<Turn> {
        let mut timed = self.clone();
        timed.work.seed = testbed.next_seed();
        timed.client.pace.duration = Some(duration);
        let before = self.server.cpu_time()?;
        let report = timed.run()?;
        let cpu = self.server.cpu_time()? - before;
        self.server.settle()?;
        Ok(Turn { report, cpu })
    }
}

/// Sets every key at full speed.
pub fn fill(server: &Server, work: &KeyWorkload) -> Result<()> {
    Contender::sweep(server, work, Verb::Set).run()?.check_none_refused()?;
    server.settle()
}

/// Sets every key slowly.
pub fn fill_slowly(server: &Server, work: &KeyWorkload, value_bytes: u32) -> Result<()> {
    paced_sweep(server, work, Verb::Set, value_bytes).run().map(drop)
}

/// Sets every key slowly, and then again those that were lost.
pub fn fill_slowly_until_held(server: &Server, work: &KeyWorkload, value_bytes: u32) -> Result<()> {
    fill_slowly(server, work, value_bytes)?;
    let mut repair = paced_sweep(server, work, Verb::Get, value_bytes);
    repair.work.set_on_miss = true;
    for _ in 0..REFILL_PASSES_MAX {
        if Contender::sweep(server, work, Verb::Get).run()?.hit_ratio > 0.999 {
            break;
        }
        repair.run()?;
    }
    server.settle()
}

fn paced_sweep<'a>(server: &'a Server, work: &KeyWorkload, verb: Verb, value_bytes: u32) -> Contender<'a> {
    let mut contender = Contender::sweep(server, work, verb);
    contender.client.pace.rate = Some(SLOW_BYTES_PER_SECOND / f64::from(value_bytes + 200));
    contender
}

pub struct Turn {
    pub report: Report,
    /// The server's processor time.
    pub cpu: Duration,
}

/// One contender's turns.
pub struct Turns {
    pub name: String,
    pub turns: Vec<Turn>,
}

impl Turns {
    pub fn samples(&self, metric: impl Fn(&Report) -> f64) -> Samples {
        self.turns.iter().map(|turn| metric(&turn.report)).collect()
    }

    /// Hits and stored sets a second. A miss is quick, and earns nothing.
    pub fn rate(&self) -> Samples {
        self.samples(|report| report.served_per_second)
    }

    pub fn cpu_ns(&self) -> Samples {
        let served = |report: &Report| (report.hits + report.stored).max(1) as f64;
        self.turns.iter().map(|turn| turn.cpu.as_nanos() as f64 / served(&turn.report)).collect()
    }

    pub fn record(&self, row: &mut Row) {
        row.measurement(&self.name, "served", Unit::PerSecond, self.rate());
        if self.turns.iter().any(|turn| turn.report.latency.get.count > 0) {
            row.measurement(&self.name, "hit ratio", Unit::Share, self.samples(|report| report.hit_ratio));
        }
        row.measurement(&self.name, "server CPU a request", Unit::Nanoseconds, self.cpu_ns());
        let busy = self.samples(|report| report.client_busy);
        if busy.median() > CLIENT_BUSY_MAX {
            row.note(format!(
                "The client was never idle against {}, which may be faster than shown.",
                self.name
            ));
        }
        row.measurement(&self.name, "client busy", Unit::Share, busy);
    }
}

/// Warms each contender up, then gives each a turn in every round.
pub fn take_turns(testbed: &Testbed, contenders: &[Contender]) -> Result<Vec<Turns>> {
    for contender in contenders {
        contender.turn(testbed, testbed.turn / 2)?;
    }
    take_rounds(testbed, contenders, testbed.rounds)
}

pub fn take_rounds(testbed: &Testbed, contenders: &[Contender], rounds: usize) -> Result<Vec<Turns>> {
    let all = in_rotation(contenders, rounds, |contender| contender.turn(testbed, testbed.turn))?;
    Ok(contenders.iter().zip(all).map(|(one, turns)| Turns { name: one.name.clone(), turns }).collect())
}

/// Each contender's results. Another goes first in each round, so that a drift in the machine's speed favours none.
pub fn in_rotation<C, T>(
    contenders: &[C],
    rounds: usize,
    turn: impl Fn(&C) -> Result<T>,
) -> Result<Vec<Vec<T>>> {
    let mut all: Vec<_> = contenders.iter().map(|_| Vec::new()).collect();
    for round in 0..rounds {
        for place in (round..round + contenders.len()).map(|place| place % contenders.len()) {
            all[place].push(turn(&contenders[place])?);
        }
    }
    Ok(all)
}
