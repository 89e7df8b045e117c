//! Builds a replica from its parts, runs it, and stops it gracefully.

use std::{net::SocketAddr, sync::Arc};

use tagward_store::Error;
use tokio::{net::TcpListener, task::JoinSet};

use crate::{
    admin::{AuditTrail, DenyChecker, Doctor, Generations, Installer, Planner, Reviewer, SessionAdmin},
    audit::RunMark,
    authzen::{AuthZenEvaluator, AuthZenSearch, SubjectResolver},
    body::BodyReader,
    console, data_dir,
    database::open_store,
    decisions::{Authorizer, BatchAuthorizer, Simulator},
    error::StartError,
    events::EventStreams,
    http::{self, Router},
    key_check::KeyChecker,
    mirrors::MirrorService,
    monitor::Monitor,
    policies::PolicyRegistry,
    replication::{Housekeeper, Replicator, SnapshotKeeper},
    resources::Resources,
    sessions::Sessions,
    settings::Settings,
    state::AppState,
    tls::Tls,
};

/// A replica that has its port, and is ready to run.
pub struct Server {
    resources: Resources,
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<Arc<Tls>>,
}

impl Server {
    /// Checks the settings and the schema, and binds the port. A PostgreSQL that is down does not stop it.
    pub async fn bind(settings: Settings) -> Result<Self, StartError> {
        let tls = settings.tls.as_ref().map(Tls::new).transpose()?.map(Arc::new);
        if tls.is_none() && !settings.allow_cleartext && !settings.listen.ip().to_canonical().is_loopback() {
            let remedy =
                "keys and passwords would cross the network in the clear: set [tls], or allow_cleartext = true";
            return Err(StartError::setting("listen", format!("{} is not loopback, so {remedy}", settings.listen)));
        }
        let (data_dir, store) = (data_dir::prepare(&settings)?, open_store(&settings)?);
        let cannot_listen =
            |error| StartError::setting("listen", format!("cannot listen on {}: {error}", settings.listen));
        let socket = TcpListener::bind(settings.listen).await.map_err(cannot_listen)?;
        let address = socket.local_addr().map_err(cannot_listen)?;
        if store.is_embedded() {
            store.migrate().await?;
        }
        let replica = format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), address.port());
        let resources = Resources::new(settings, store, &data_dir, replica)?;
        match resources.database.store().check_schema().await {
            Ok(_) | Err(Error::Unavailable(_) | Error::Busy(_)) => Ok(Self { resources, socket, address, tls }),
            Err(error) => Err(error.into()),
        }
    }

    /// Its base URL.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Serves until `stop` completes. Then it finishes the requests in flight, and writes out what it still holds.
    pub async fn run(self, stop: impl Future<Output = ()>) -> std::io::Result<()> {
        let url = self.url();
        let Self { resources, socket, tls, .. } = self;
        let (state, snapshots, denies) = build(&resources);
        let (state, mark) = (Arc::new(state), RunMark::set(&resources.data_dir));
        tokio::spawn(mark.report_others(resources.auditor.clone()));
        let (policies, sessions, mut background) = (&state.policies, &state.sessions, JoinSet::new());
        background.spawn(Replicator::new(&resources, policies.clone(), sessions).run());
        background.spawn(Housekeeper::new(&resources, policies.clone(), sessions.clone()).run());
        background.spawn(snapshots.clone().run());
        background.spawn(sessions.writer.clone().run());
        background.spawn(denies.run());
        background.spawn(AuditTrail::new(&resources).watch());
        if let Some(tls) = tls.clone() {
            background.spawn(tls.watch(resources.metrics.clone()));
        }
        let routes = http::routes().into_iter().chain(console::routes(&resources.settings.console));
        let router = Router::new(state.clone(), routes).map_err(std::io::Error::other)?;
        let serving = tokio::spawn(http::serve(state.clone(), router, socket, tls));
        tracing::info!(%url, version = env!("CARGO_PKG_VERSION"), "listening");

        let outcome = tokio::select! {
            () = stop => Ok(()),
            // Without that task, the replica would go on answering from what it last knew.
            ended = background.join_next() => Err(std::io::Error::other(format!("background work failed: {ended:?}"))),
        };
        tracing::info!("stopping");
        state.monitor.start_draining();
        tokio::time::sleep(resources.settings.http.shutdown_delay).await;
        resources.shutdown.cancel();
        if let Err(error) = serving.await {
            tracing::error!(%error, "the listener failed");
        }
        background.shutdown().await;
        let ((), (), audited) = tokio::join!(sessions.writer.flush(), snapshots.save(), resources.auditor.shutdown());
        if audited.is_ok() {
            mark.remove();
        }
        resources.database.store().close().await;
        outcome.and(audited.map_err(std::io::Error::other))
    }
}

/// Builds each layer from those below it. The last two results also have work to do in the background.
pub(crate) fn build(from: &Resources) -> (AppState, Arc<SnapshotKeeper>, Arc<DenyChecker>) {
    let policies = Arc::new(PolicyRegistry::new(from));
    let sessions = Sessions::new(from, &policies);
    let (policy, manager) = (|| policies.clone(), || sessions.manager.clone());
    let simulator = Arc::new(Simulator::new(from, policy()));
    let snapshots = Arc::new(SnapshotKeeper::new(from, policy()));
    let denies = Arc::new(DenyChecker::new(from, policy()));
    let generations = Arc::new(Generations::new(from, policy()));
    let subjects = SubjectResolver::new(manager(), simulator.clone(), policy());
    let state = AppState {
        resources: from.clone(),
        request_bodies: BodyReader::for_requests(&from.settings),
        policy_bodies: BodyReader::for_policies(&from.settings),
        keys: KeyChecker::new(from),
        authorizer: Authorizer::new(from, manager(), sessions.authenticator.clone()),
        batches: BatchAuthorizer::new(from, manager()).into(),
        events: EventStreams::new(from, policy(), sessions.clone()),
        mirrors: MirrorService::new(from, policy(), manager()),
        authzen: AuthZenEvaluator::new(from, subjects.clone()),
        authzen_search: AuthZenSearch::new(from, subjects, manager()),
        installer: Installer::new(from, policy(), denies.clone(), snapshots.clone()),
        planner: Planner::new(from, generations.clone(), policy(), denies.clone()),
        reviewer: Reviewer::new(from, generations.clone(), simulator.clone()),
        session_admin: SessionAdmin::new(from, sessions.table.clone(), policy()),
        audit_trail: AuditTrail::new(from),
        doctor: Doctor::new(from, policy()),
        monitor: Monitor::new(from, policy(), manager()).into(),
        policies,
        sessions,
        simulator,
        generations,
    };
    (state, snapshots, denies)
}
