//! Pinned workers, their connections and the routing between cores.

mod settings;
mod snapshot;

pub use settings::*;
pub use snapshot::*;

use crate::cache::command::Status;
use crate::cache::{Action, Lease, PoolSettings};
use crate::store::{StoreError, StoreSettings};

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// What the program does at points in the server's life. All of it runs on the thread that calls `run`.
pub struct Hooks<'a> {
    /// Called once, when the workers serve.
    pub ready: Box<dyn FnOnce() + 'a>,
    /// Called on SIGHUP to read the configuration again. An error is logged and changes no share.
    pub reload: Box<dyn FnMut() -> Result<Vec<PoolSettings>, String> + 'a>,
}

/// A server that listens and has not yet touched a device.
pub struct Server {}

impl Server {
    /// Checks the settings and binds the listeners. Call it before starting any thread: threads started
    /// afterwards leave SIGTERM, SIGINT and SIGHUP to `run`, and stay off the workers' cores.
    pub fn bind(settings: ServerSettings, store: StoreSettings) -> Result<Self, ServerError> {
        todo!()
    }

    pub fn handle(&self) -> Handle {
        todo!()
    }

    /// Opens the devices, recovers, tells systemd, and serves until SIGTERM or SIGINT.
    pub fn run(self, hooks: Hooks<'_>) -> Result<(), ServerError> {
        todo!()
    }
}

/// What a worker made of an [`Action`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Acted {
    pub status: Status,
    pub lease: Option<Lease>,
}

/// The way into the server for other threads. Cheap to clone.
#[derive(Clone)]
pub struct Handle {}

impl Handle {
    /// Blocks for at most two seconds. It works in every phase.
    pub fn snapshot(&self) -> Snapshot {
        todo!()
    }

    /// Runs the action on the key's worker. It waits for a place in that worker's bounded queue, and for
    /// the end of recovery. `None` once the server stops.
    pub async fn act(&self, key: &[u8], action: Action, data: Vec<u8>) -> Option<Acted> {
        todo!()
    }
}
