//! Keeps the upstream connected and scanned, and hands out the current [`Space`].

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use opcua::{
    sync::Mutex,
    types::{NodeId, StatusCode, VariableId, Variant},
};
use tokio::{
    sync::{Notify, watch},
    time::{sleep, timeout, timeout_at},
};

use super::{graph::Index, paths::Layout, scan::scan, snapshot::Space};
use crate::{
    metrics::METRICS,
    pki::Pki,
    settings::Settings,
    upstream::{Endpoint, Failure, Link},
    wire::{Fault, Result},
};

const KEEP_ALIVE: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
/// How long after a difference was seen requests wait for the new scan. Less than clients' usual timeouts.
const WAIT_FOR_SCAN: Duration = Duration::from_secs(3);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);

/// The upstream as the services see it.
pub(crate) struct Upstream {
    /// `None` while the upstream is away.
    current: watch::Sender<Option<Arc<Space>>>,
    rescan: Notify,
    recheck: Duration,
    /// When the upstream last told of a change to its address space.
    changed: Mutex<Option<Instant>>,
}

impl Upstream {
    pub(crate) fn new(settings: &Settings) -> Self {
        let (current, recheck) = (watch::Sender::new(None), settings.upstream.recheck);
        Self { current, rescan: Notify::new(), recheck, changed: Mutex::default() }
    }

    /// The space as it is, for what does not forward a node.
    pub(crate) fn space(&self) -> Result<Arc<Space>> {
        let space = self.current.borrow().clone();
        space.filter(|space| space.link.fault().is_none()).ok_or(StatusCode::BadNoCommunication)
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Option<Arc<Space>>> {
        self.current.subscribe()
    }

    /// After a model change event, no earlier check counts.
    pub(crate) fn model_changed(&self) {
        *self.changed.lock() = Some(Instant::now());
        self.rescan.notify_one();
    }

    /// A space in which the paths of these nodes were checked recently enough to read them.
    pub(crate) async fn space_to_read(&self, ids: &[&NodeId]) -> Result<Arc<Space>> {
        self.checked_space(ids, false).await
    }

    /// A space in which the paths of these nodes have been checked just now.
    pub(crate) async fn space_to_change(&self, ids: &[&NodeId]) -> Result<Arc<Space>> {
        self.checked_space(ids, true).await
    }

    async fn checked_space(&self, ids: &[&NodeId], now: bool) -> Result<Arc<Space>> {
        let space = self.space()?;
        if self.check(&space, ids, now).await? && self.wait_for_scan(&space).await {
            let newer = self.space()?;
            self.check(&newer, ids, now).await?;
            return Ok(newer);
        }
        Ok(space)
    }

    /// Returns whether a new scan would change the answer for one of the nodes.
    async fn check(&self, space: &Space, ids: &[&NodeId], now: bool) -> Result<bool> {
        let (mut nodes, mut unknown) = (Vec::with_capacity(ids.len()), Vec::new());
        for id in ids {
            match space.graph.find(id) {
                Some(node) => nodes.push(node),
                None if id.is_null() => {}
                None => unknown.push(*id),
            }
        }
        let was_outdated = space.is_outdated();
        let since = Instant::now().checked_sub(self.recheck).max(*self.changed.lock());
        let checks = async {
            match since {
                _ if now => space.confirm_now(&nodes).await?,
                Some(since) => space.confirm(&nodes, since).await?,
                None => {}
            }
            Ok(!unknown.is_empty() && (was_outdated || space.probe(&unknown).await?))
        };
        let added: Result<bool> = checks.await;
        self.rescan_if_newly_outdated(space, was_outdated);
        Ok(added? || nodes.iter().any(|node| space.has_moved(*node)))
    }

    /// Lists nodes again whose children a client's browse has shown to differ from the map.
    pub(crate) async fn compare(&self, space: &Space, parents: &[Index]) -> Result<()> {
        let was_outdated = space.is_outdated();
        let differs = space.list_again(parents).await;
        self.rescan_if_newly_outdated(space, was_outdated);
        if differs? {
            self.wait_for_scan(space).await;
        }
        Ok(())
    }

    fn rescan_if_newly_outdated(&self, space: &Space, was_outdated: bool) {
        if !was_outdated && space.is_outdated() {
            self.rescan.notify_one();
        }
    }

    /// Returns whether the space has been replaced.
    async fn wait_for_scan(&self, outdated: &Space) -> bool {
        let deadline = outdated.rechecks.outdated_since.get().map_or_else(Instant::now, |since| *since + WAIT_FOR_SCAN);
        let replaced = |space: &Option<Arc<Space>>| space.as_ref().is_none_or(|it| it.serial != outdated.serial);
        timeout_at(deadline.into(), self.watch().wait_for(replaced)).await.is_ok()
    }
}

/// Connects, scans, and does so again whenever the link fails.
pub(crate) struct UpstreamTask {
    upstream: Arc<Upstream>,
    endpoint: Endpoint,
    pki: Arc<Pki>,
    layout: Layout,
    max_nodes: usize,
    rescan_interval: Duration,
    /// The link of the moment, also while it is being scanned.
    link: Mutex<Option<Arc<Link>>>,
}

impl UpstreamTask {
    pub(crate) fn new(
        upstream: Arc<Upstream>,
        endpoint: Endpoint,
        pki: Arc<Pki>,
        layout: Layout,
        settings: &Settings,
    ) -> Self {
        let (max_nodes, rescan_interval) = (settings.limits.nodes, settings.upstream.rescan);
        Self { upstream, endpoint, pki, layout, max_nodes, rescan_interval, link: Mutex::default() }
    }

    /// Connects and scans once. After that, the upstream is served.
    pub(crate) async fn connect(&self) -> anyhow::Result<Arc<Link>> {
        let link = self.endpoint.connect(&self.pki).await?;
        *self.link.lock() = Some(Arc::clone(&link));
        // Read before the scan, so that a download during the scan is noticed.
        let first = timeout(self.endpoint.timeout, vital_signs(&link)).await.ok().and_then(Result::ok);
        tokio::spawn(keep_alive(Arc::clone(&link), first, self.endpoint.timeout));
        if let Err(error) = self.scan(&link).await {
            let error = link.fault().map_or(error, |fault| anyhow::anyhow!("lost the upstream during a scan: {fault}"));
            link.close().await;
            return Err(error);
        }
        Ok(link)
    }

    async fn scan(&self, link: &Arc<Link>) -> anyhow::Result<()> {
        let (began, mut logged) = (Instant::now(), Instant::now());
        let progress = |browsed, known| {
            if logged.elapsed() >= PROGRESS_INTERVAL {
                tracing::info!("scanning the upstream: {browsed} of {known} nodes so far");
                logged = Instant::now();
            }
        };
        let graph = scan(link, self.max_nodes, progress).await?;
        tracing::info!("scanned {} nodes of {} in {:.1?}", graph.len(), self.endpoint.url, began.elapsed());
        METRICS.upstream_scans.inc();
        METRICS.nodes.set(graph.len() as i64);
        let space = Space::new(Arc::clone(link), graph, self.layout.clone(), began);
        if let Some(before) = self.upstream.current.borrow().as_ref() {
            space.keep_conditions_of(before);
        }
        self.upstream.current.send_replace(Some(Arc::new(space)));
        Ok(())
    }

    /// Runs for ever, beginning with the link that [`UpstreamTask::connect`] gave.
    pub(crate) async fn run(&self, mut link: Arc<Link>) {
        loop {
            let fault = tokio::select! {
                fault = link.failed() => fault,
                () = self.rescan_when_needed(&link) => continue,
            };
            self.upstream.current.send_replace(None);
            tracing::warn!("lost the upstream {}: {fault}", self.endpoint.url);
            link = self.reconnect().await;
        }
    }

    async fn rescan_when_needed(&self, link: &Arc<Link>) {
        let outdated = || self.upstream.space().is_ok_and(|space| space.is_outdated());
        if !outdated() {
            let _ = timeout(self.rescan_interval, self.upstream.rescan.notified()).await;
        }
        let began = Instant::now();
        if let Err(error) = self.scan(link).await {
            tracing::warn!("cannot scan the upstream again: {error:#}");
            sleep(LONGEST_RETRY).await;
            self.upstream.rescan.notify_one();
        }
        // A server that changes all the time is scanned for a third of the time at most.
        sleep((began.elapsed() * 2).max(FIRST_RETRY)).await;
    }

    async fn reconnect(&self) -> Arc<Link> {
        let (mut pause, mut last_logged) = (FIRST_RETRY, String::new());
        loop {
            sleep(pause).await;
            let began = Instant::now();
            match self.connect().await.map_err(|error| format!("{error:#}")) {
                Ok(link) => return link,
                Err(message) if message == last_logged => {}
                Err(message) => {
                    tracing::warn!("{message}");
                    last_logged = message;
                }
            }
            pause = (pause * 2).min(LONGEST_RETRY).max(began.elapsed().min(LONGEST_RETRY * 12) / 2);
        }
    }

    /// Closes the session on the upstream.
    pub(crate) async fn close(&self) {
        let link = self.link.lock().take();
        if let Some(link) = link {
            link.close().await;
        }
    }
}

/// What changes when the upstream restarts, or takes a new program, without dropping the connection.
async fn vital_signs(link: &Link) -> Result<Vec<Variant>, Failure> {
    use VariableId::{Server_NamespaceArray, Server_ServerStatus_StartTime, Server_ServerStatus_State};
    link.own_values(&[Server_ServerStatus_StartTime, Server_ServerStatus_State, Server_NamespaceArray]).await
}

/// Keeps the session alive, and ends the link when the upstream falls silent or its vital signs change.
async fn keep_alive(link: Arc<Link>, mut known: Option<Vec<Variant>>, silence: Duration) {
    while timeout(KEEP_ALIVE, link.failed()).await.is_err() {
        let mut reading = std::pin::pin!(vital_signs(&link));
        let signs = loop {
            let responses = link.responses();
            match timeout(silence, &mut reading).await {
                Ok(signs) => break signs,
                // It is slow, but it answers other requests.
                Err(_) if link.responses() != responses => {}
                Err(_) => {
                    let limit = humantime::format_duration(silence);
                    return link.abandon(Fault::new(StatusCode::BadTimeout, format_args!("no answer in {limit}")));
                }
            }
        };
        if let Err(Failure::InDoubt(status)) = signs {
            return link.abandon(Fault::new(status, "it does not tell its state"));
        }
        if signs.is_ok_and(|signs| *known.get_or_insert_with(|| signs.clone()) != signs) {
            return link
                .abandon(Fault::new(StatusCode::BadServerHalted, "its start time, state or namespaces changed"));
        }
    }
}
