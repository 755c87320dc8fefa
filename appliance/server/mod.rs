//! Pinned workers, their connections and the routing between cores.
//!
//! The main thread accepts connections and hands each to one worker, which reads its requests and writes its
//! replies. A request runs on the worker that owns its key: at once if that is the same one, and otherwise by
//! way of the mail. `worker` is the connections' side of a worker thread, and `owner` is the keys' side.

mod acceptor;
mod banner;
mod budget;
mod connection;
mod cores;
mod errands;
mod ledger;
mod life;
mod limits;
mod link;
mod listen;
mod mail;
mod message;
mod owner;
mod passwords;
mod prefixes;
mod process;
mod secrets;
mod settings;
mod shared;
mod snapshot;
mod stats;
mod tally;
mod tls;
mod worker;

use std::io;
use std::path::PathBuf;

pub use life::{Forecast, Hooks, Server};
pub use settings::*;
pub use shared::Handle;
pub use snapshot::*;

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error(transparent)]
    Store(#[from] crate::store::StoreError),
    #[error(transparent)]
    Origin(#[from] crate::origin::SettingError),
    #[error("cannot {action}: {reason}")]
    System { action: String, reason: io::Error },
    #[error("cannot use the {role} {}: {reason}", path.display())]
    File { role: &'static str, path: PathBuf, reason: String },
    #[error("client certificates need the certificate of the authority that signs them")]
    NoClientAuthority,
    #[error("core {core} is not available; this process may use cores {allowed}")]
    Core { core: usize, allowed: String },
    #[error("there is no user {0:?}")]
    UnknownUser(String),
    #[error(
        "--memory {given} is too little: these settings need {needed} ({parts}, and the rest for the cache). \
         Raise -m, or lower -I, -c or -t"
    )]
    Memory { given: String, needed: String, parts: String },
    #[error("a worker stopped on an internal error")]
    WorkerPanicked,
}

impl ServerError {
    fn system<E: Into<io::Error>>(action: impl Into<String>) -> impl FnOnce(E) -> Self {
        move |reason| Self::System { action: action.into(), reason: reason.into() }
    }
}
