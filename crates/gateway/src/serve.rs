//! Builds the gateway from its parts, runs it until a signal, and stops it in order.

use std::{env, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, bail, ensure};
use tagward_client::{Client, Mirror, Name};
use tagward_credentials as credentials;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    time::sleep,
};
use tokio_util::sync::CancellationToken;

use crate::{
    brewery,
    metrics::METRICS,
    monitoring::Monitoring,
    pki::Pki,
    policy_check::PolicyCheck,
    server::{self, Endpoints, Sessions},
    services::Services,
    settings::{Protection, Settings},
    space::{Layout, Upstream, UpstreamTask},
    subscriptions::Hub,
    upstream::Endpoint,
    wire::POLICIES,
};

/// At a stop, the time for requests in progress to get their answers from the upstream, and so their records' outcomes.
const GRACE: Duration = Duration::from_millis(200);

fn client(settings: &Settings) -> anyhow::Result<Client> {
    ensure!(!settings.url.is_empty(), "name the tagward service with --url, TAGWARD_URL, or url in the settings file");
    let key = match (env::var("TAGWARD_KEY").ok().filter(|key| !key.is_empty()), &settings.key_file) {
        (Some(key), _) if !settings.prefer_key_file => key,
        (_, Some(file)) => credentials::read(file, credentials::secret)?,
        _ => bail!(
            "set TAGWARD_KEY to a gateway key created with --mirror, or name a file that holds one with --key-file"
        ),
    };
    let mut builder = Client::builder(&settings.url, &key);
    if let Some(file) = &settings.ca_file {
        builder = builder.authorities(credentials::read(file, credentials::certificates_pem)?.as_bytes());
    }
    if let Some(file) = &settings.identity_file {
        builder = builder.identity(credentials::read(file, credentials::identity_pem)?.as_bytes());
    }
    Ok(builder.build()?)
}

async fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

/// The upstream that the settings name, or else the sample, which is started here.
async fn choose_upstream(settings: &Settings) -> anyhow::Result<(Name, Endpoint, Layout)> {
    let Some(url) = &settings.upstream.url else {
        let stray = settings.upstream.namespace.is_some() || settings.upstream.user.is_some();
        ensure!(!stray, "--namespace and --upstream-user need --upstream, or upstream.url in the settings file");
        let (endpoint, layout) = brewery::start(settings).await.context("cannot start the sample brewery")?;
        return Ok((settings.cluster.clone().map_or_else(|| "brewery".parse(), Ok)?, endpoint, layout));
    };
    let (cluster, namespace) = settings.policy_names()?;
    Ok((cluster, Endpoint::new(url, settings)?, Layout::Namespace(namespace)))
}

pub(crate) async fn run(settings: &Settings) -> anyhow::Result<()> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let stop = CancellationToken::new();
    let stopper = stop.clone();
    tokio::spawn(async move {
        tokio::select! {
            _ = interrupt.recv() => stopper.cancel(),
            _ = terminate.recv() => stopper.cancel(),
        }
    });

    let client = client(settings)?;
    let pki = Arc::new(Pki::open(settings.pki()?, &settings.hostnames())?);
    let expiry = pki.identity.certificate.not_after().map_or(0, |time| time.timestamp());
    METRICS.certificate_expiry_timestamp_seconds.set(expiry);
    let (cluster, endpoint, layout) = choose_upstream(settings).await?;
    let listener = bind(settings.listen()).await?;
    let metrics_listener = match settings.metrics {
        Some(address) => Some(bind(address).await?),
        None => None,
    };
    let Some(mirror) = stop.run_until_cancelled(Mirror::connect(client, cluster)).await else { return Ok(()) };
    let mirror = mirror.context("cannot fetch the policy")?;

    let upstream = Arc::new(Upstream::new(settings));
    let hub = Arc::new(Hub::new(Arc::clone(&upstream), settings.limits));
    let endpoints = Endpoints {
        address: listener.local_addr()?,
        pki: Arc::clone(&pki),
        policies: if layout.namespace().is_some() { &POLICIES } else { &[brewery::POLICY] },
        weakest: settings.client_security.unwrap_or(Protection::None),
        zones: settings.zones.clone(),
    };
    let mut lines = endpoints.lines();
    let services = Services { upstream: Arc::clone(&upstream), hub: Arc::clone(&hub), limits: settings.limits };
    let sessions = Arc::new(Sessions::new(endpoints, services, mirror.clone()));
    if let Some(listener) = metrics_listener {
        lines.push(format!("http://{}/metrics", listener.local_addr()?));
        let (upstream, sessions, hub) = (Arc::clone(&upstream), Arc::clone(&sessions), Arc::clone(&hub));
        tokio::spawn(Monitoring { mirror: mirror.clone(), upstream, sessions, hub }.serve(listener));
    }

    let task = Arc::new(UpstreamTask::new(Arc::clone(&upstream), endpoint, pki, layout, settings));
    let serve = async {
        let link = task.connect().await?;
        mirror.close_strays().await.context("cannot close the sessions of an earlier run")?;
        let mut policy_check = PolicyCheck::new(mirror.clone(), upstream);
        policy_check.check();

        let mut parts = tokio::task::JoinSet::new();
        let (task, expiring) = (Arc::clone(&task), Arc::clone(&sessions));
        parts.spawn(async move { task.run(link).await });
        parts.spawn(async move { hub.run().await });
        parts.spawn(async move { expiring.expire().await });
        parts.spawn(policy_check.run());
        parts.spawn(server::listen(listener, Arc::clone(&sessions), stop.clone()));
        println!("{}", lines.join("\n"));
        // None of them ends before the stop, unless it panics.
        parts.join_next().await.transpose().context("a part of the gateway has failed").map(drop)
    };
    let served = stop.run_until_cancelled(serve).await.unwrap_or(Ok(()));

    stop.cancel();
    sleep(GRACE).await;
    task.close().await;
    let closed = sessions.close_all().await.context("cannot close the sessions");
    served.and(closed)
}
