//! Starts a replica, runs it, and stops it gracefully.

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, atomic::Ordering},
};

use tagward_store::Error;
use tokio::{net::TcpListener, task::JoinSet};

use crate::{
    StartError,
    http::{self, Tls},
    policies,
    service::Service,
    sessions,
    settings::Settings,
    sync, wiring,
};

/// A replica that has its port, and is ready to run.
pub struct Server {
    service: Arc<Service>,
    socket: TcpListener,
    address: SocketAddr,
    data_dir: PathBuf,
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
        let (data_dir, store) = (wiring::data_dir(&settings)?, crate::open_store(&settings)?);
        let cannot_listen =
            |error| StartError::setting("listen", format!("cannot listen on {}: {error}", settings.listen));
        let socket = TcpListener::bind(settings.listen).await.map_err(cannot_listen)?;
        let address = socket.local_addr().map_err(cannot_listen)?;
        if store.is_embedded() {
            store.migrate().await?;
        }
        let replica = format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), address.port());
        let service = Arc::new(Service::new(settings, store, &data_dir, replica)?);
        match service.store.check_schema().await {
            Ok(_) | Err(Error::Unavailable(_)) => Ok(Self { service, socket, address, data_dir, tls }),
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
        let Self { service, socket, data_dir, tls, .. } = self;
        let mark = sync::RunMark::set(&data_dir);
        tokio::spawn(mark.report_others(Arc::clone(&service)));
        let mut background = JoinSet::new();
        background.spawn(sync::follow(Arc::clone(&service)));
        background.spawn(sync::keep_snapshot(Arc::clone(&service)));
        background.spawn(sync::keep_house(Arc::clone(&service)));
        background.spawn(sessions::write_back(Arc::clone(&service)));
        background.spawn(policies::watch_denies(Arc::clone(&service)));
        if let Some(tls) = tls.clone() {
            let service = Arc::clone(&service);
            background.spawn(async move { tls.watch(&service.metrics).await });
        }
        let serving = tokio::spawn(http::serve(Arc::clone(&service), socket, tls));
        tracing::info!(%url, version = env!("CARGO_PKG_VERSION"), "listening");

        let outcome = tokio::select! {
            () = stop => Ok(()),
            // Without it the replica would go on answering from what it last knew.
            ended = background.join_next() => Err(std::io::Error::other(format!("background work failed: {ended:?}"))),
        };
        tracing::info!("stopping");
        service.draining.store(true, Ordering::Relaxed);
        tokio::time::sleep(service.settings.http.shutdown_delay).await;
        service.closing.cancel();
        if let Err(error) = serving.await {
            tracing::error!(%error, "the listener failed");
        }
        background.shutdown().await;
        let ((), (), audited) =
            tokio::join!(sessions::write_out(&service), service.save_snapshot(), service.auditor.shutdown());
        if audited.is_ok() {
            mark.remove();
        }
        service.store.close().await;
        outcome.and(audited.map_err(std::io::Error::other))
    }
}
