//! Workers, their connections and the messages between them.
//!
//! The main thread accepts connections and hands each to one worker, which reads its requests, runs them on the
//! shards and writes its replies. `worker` is the event loop, `connection` the clients' side of it, and `executor` the
//! shards' side.

mod acceptor;
mod activation;
mod admin_command;
mod admin_thread;
mod banner;
mod budget;
mod cgroup;
mod channels;
mod clock;
mod connection;
mod core_locks;
mod cores;
mod error;
mod executor;
mod in_force;
mod inputs;
mod lifecycle;
mod limits;
mod listen;
mod listings;
mod mailbox;
mod passwords;
mod plan;
mod prefixes;
mod process;
mod purges;
mod quota;
mod reconfigure;
mod request;
mod scheduler;
mod secrets;
mod settings;
mod shared;
mod snapshot;
mod stats;
mod steering;
mod tls;
mod waker;
mod worker;
mod worker_stats;

pub use activation::PassedSockets;
pub use cgroup::CgroupLimits;
pub use error::ServerError;
pub use inputs::Inputs;
pub use lifecycle::{Hooks, Server};
pub use listen::Listener;
pub use passwords::Login;
pub use plan::{Requirements, resources_for};
pub use purges::{PurgeError, PurgeTarget};
pub use reconfigure::Changes;
pub use settings::*;
pub use shared::{Handle, ReloadOutcome};
pub use snapshot::*;
pub use tls::{read_certificates, read_private_key};
