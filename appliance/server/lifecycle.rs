//! A server's lifecycle: bind, open the devices, serve, reload, stop.

use std::sync::{Arc, Mutex, OnceLock, RwLock};
use std::thread::{self, Scope, ScopedJoinHandle};

use crossbeam_channel::{Receiver, Sender, bounded};
use mio::Poll;
use nix::unistd::User;
use sd_notify::NotifyState;
use tracing::{info, warn};

use super::acceptor::{Acceptor, Action};
use super::activation::PassedSockets;
use super::admin_command::{ADMIN_REQUESTS_MAX, AdminRequest, PageRequest};
use super::admin_thread;
use super::channels::{Inbox, channels};
use super::clock::SystemClock;
use super::core_locks::CoreLocks;
use super::cores;
use super::in_force::InForce;
use super::inputs::Inputs;
use super::listen::Listener;
use super::plan::{Plan, resources_for};
use super::process;
use super::quota::BufferQuota;
use super::request::WorkerId;
use super::shared::{Handle, Shared, State};
use super::worker::Worker;
use super::{Phase, ServerError, ServerSettings, banner, listings};
use crate::curves::Curves;
use crate::origin::{CacheCall, CachePort};
use crate::store::{Resources, Router, Store, StoreSettings};

/// What the program does at points in the server's lifecycle. All of it runs on the thread that calls `run`.
pub struct Hooks<'a> {
    /// Called once, when the workers serve.
    pub ready: Box<dyn FnOnce() + 'a>,
    /// Called on SIGHUP, to read the settings again and give them to [`Handle::reload`].
    pub reload: Box<dyn FnMut() + 'a>,
}

/// A server that listens and has not yet touched a device.
pub struct Server {
    shared: Arc<Shared>,
    store: StoreSettings,
    resources: Resources,
    core_locks: CoreLocks,
    user: Option<User>,
    acceptor: Acceptor,
    inboxes: Vec<(Inbox, Poll)>,
    admin_requests: Receiver<AdminRequest>,
    page_requests: Receiver<PageRequest>,
}

type WorkerThread<'scope> = ScopedJoinHandle<'scope, Result<(), ServerError>>;

impl Server {
    /// Checks the settings and binds the listeners. Call it before starting any thread: threads started
    /// afterwards leave SIGTERM, SIGINT and SIGHUP to `run`, and stay off the workers' cores.
    pub fn bind(
        mut settings: ServerSettings,
        store: StoreSettings,
        passed: PassedSockets,
    ) -> Result<Self, ServerError> {
        let plan = Plan::new(&mut settings, &store)?;
        let (resources, files_max) = (plan.resources(), process::raise_file_limit(plan.open_files()));
        let Plan { placement, core_locks, mut budget, warnings } = plan;
        warnings.iter().for_each(|warning| warn!("{warning}"));
        let (workers, pools) = (placement.workers, &store.cache.pools);
        budget.fit_file_limit(&settings, files_max, workers);
        process::tune_allocator(budget.buffer_bytes / 2 / workers, store.cache.value_bytes_max);

        let Inputs { user, secrets, origin } = Inputs::load(&settings)?;
        let listeners = Listener::open_all(&settings, passed, user.as_ref())?;
        banner::warn_if_exposed(&settings, &listeners);

        let signals = process::take_signals().map_err(ServerError::system("take signals"))?;
        cores::pin(&placement.shared_cores);
        let ends = (0..workers).map(|_| channels()).collect::<Result<Vec<_>, _>>();
        let (handles, inboxes) =
            ends.map_err(ServerError::system("make the workers' channels"))?.into_iter().unzip();
        let (admin_requests, page_requests) = (bounded(ADMIN_REQUESTS_MAX), bounded(ADMIN_REQUESTS_MAX));
        let shared = Arc::new(Shared {
            value_bytes_max: store.cache.value_bytes_max,
            listeners: listeners.iter().map(|listener| listener.address().clone()).collect(),
            placement,
            clock: SystemClock::start(),
            quota: BufferQuota::new(budget.buffer_bytes, budget.large_bytes),
            curves: Curves::start(&settings.curves, pools, workers)
                .map_err(ServerError::system("start a thread"))?,
            admin_requests: admin_requests.0,
            page_requests: page_requests.0,
            purging: Mutex::default(),
            store: OnceLock::new(),
            prefixes: Arc::default(),
            fetches: Arc::default(),
            state: State::default(),
            in_force: RwLock::new(Arc::new(InForce {
                server: settings.clone(),
                cache: store.cache.clone(),
                budget,
                shards: None,
            })),
            changing: Mutex::default(),
            secrets,
            origin,
            workers: handles,
            settings,
        });
        shared.set_verbosity(shared.settings.verbosity);
        let acceptor =
            Acceptor::new(listeners, signals, &shared).map_err(ServerError::system("watch the listeners"))?;
        Ok(Self {
            shared,
            store,
            resources,
            core_locks,
            user,
            acceptor,
            inboxes,
            admin_requests: admin_requests.1,
            page_requests: page_requests.1,
        })
    }

    pub fn handle(&self) -> Handle {
        Handle(self.shared.clone())
    }

    /// Opens the devices, recovers, tells systemd, and serves until SIGTERM or SIGINT.
    pub fn run(self, hooks: Hooks<'_>) -> Result<(), ServerError> {
        let Self {
            shared,
            store,
            resources,
            core_locks: _core_locks,
            user,
            acceptor,
            inboxes,
            admin_requests,
            page_requests,
        } = self;
        let others = |memory_bytes| resources_for(&shared.settings, &store, memory_bytes);
        let store = Arc::new(Store::open(&store, &resources, &others)?);
        let _ = shared.store.set(Arc::downgrade(&store));
        let shards = Some(Arc::new(store.configuration()));
        shared.set_in_force(InForce { shards, ..InForce::clone(&shared.in_force()) });
        let flash_bytes = store.devices().iter().map(|device| device.bytes).reduce(u64::saturating_add);
        shared.curves.set_capacity(flash_bytes.unwrap_or(resources.memory_bytes as u64));
        banner::print(&shared, &store);

        let thread_shared = shared.clone();
        let thread = thread::Builder::new().name("admin-commands".to_owned());
        thread
            .spawn(move || admin_thread::run(&thread_shared, &admin_requests))
            .map_err(ServerError::system("start a thread"))?;
        let (thread_shared, thread) = (shared.clone(), thread::Builder::new().name("listings".to_owned()));
        thread
            .spawn(move || listings::run(&thread_shared, &page_requests))
            .map_err(ServerError::system("start a thread"))?;

        thread::scope(|scope| {
            let (recovered, all_recovered) = bounded(inboxes.len());
            let spawn =
                |(index, inbox)| spawn_worker(scope, index, &shared, &store, inbox, recovered.clone());
            let workers: Result<Vec<WorkerThread<'_>>, ServerError> =
                inboxes.into_iter().enumerate().map(spawn).collect();
            drop(recovered);
            let served = match all_recovered.iter().count() == shared.workers.len() {
                true => serve(&shared, &store, user, acceptor, hooks),
                false => Ok(()),
            };
            shared.enter(Phase::Stopping);
            let joined =
                workers?.into_iter().map(|worker| worker.join().unwrap_or(Err(ServerError::WorkerPanicked)));
            joined.collect::<Vec<_>>().into_iter().fold(served, Result::and)
        })?;
        info!("stopped");
        Ok(())
    }
}

/// Stops the whole server when a worker ends, for whatever reason: its keys could no longer be served.
struct StopAll<'a>(&'a Shared);

impl Drop for StopAll<'_> {
    fn drop(&mut self) {
        self.0.enter(Phase::Stopping);
    }
}

fn spawn_worker<'scope>(
    scope: &'scope Scope<'scope, '_>,
    index: usize,
    shared: &'scope Arc<Shared>,
    store: &'scope Store,
    (inbox, poll): (Inbox, Poll),
    recovered: Sender<()>,
) -> Result<WorkerThread<'scope>, ServerError> {
    let work = move || {
        let _stop_all = StopAll(shared);
        shared.placement.pin_worker(index);
        store.reserve_hugepages(index)?;
        let engine = store.engine(index, &shared.clock)?;
        let worker = Worker::new(WorkerId::new(index), shared.clone(), inbox, poll, engine, store.router());
        let worker = worker.map_err(ServerError::system("watch a device"))?;
        let _ = recovered.send(());
        drop(recovered);
        worker.run().map_err(ServerError::system("poll the connections"))
    };
    let thread = thread::Builder::new().name(format!("worker-{index}"));
    thread.spawn_scoped(scope, work).map_err(ServerError::system("start a worker"))
}

struct Port {
    shared: Arc<Shared>,
    router: Router,
}

impl CachePort for Port {
    fn submit(&self, call: CacheCall) {
        self.shared.workers[self.router.worker(self.router.hash(&call.key))].submit(call);
    }
}

fn serve(
    shared: &Arc<Shared>,
    store: &Store,
    user: Option<User>,
    mut acceptor: Acceptor,
    mut hooks: Hooks<'_>,
) -> Result<(), ServerError> {
    user.as_ref().map_or(Ok(()), process::become_user)?;
    store
        .partial_flush(shared.clock.now())
        .into_iter()
        .for_each(|at| _ = admin_thread::flush(shared, Some(at)));
    let router = store.router();
    let origin =
        shared.origin.as_ref().map(|origin| origin.start(Arc::new(Port { shared: shared.clone(), router })));
    let _origin_thread = origin.transpose().map_err(ServerError::system("start the origin's thread"))?;
    shared.enter(Phase::Serving);
    info!("ready");
    (hooks.ready)();
    notify(NotifyState::Ready);
    while acceptor.serve(shared).map_err(ServerError::system("accept connections"))? == Action::Reload {
        (hooks.reload)();
    }
    info!("stopping");
    notify(NotifyState::Stopping);
    Ok(())
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(false, &[state]) {
        warn!("cannot notify systemd: {error}");
    }
}
