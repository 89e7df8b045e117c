//! The gateway as a server: connections, secure channels, sessions and sign-in.

mod connection;
mod endpoints;
mod sessions;
mod sign_in;

use std::{sync::Arc, time::Duration};

use opcua::{core::comms::tcp_types::ErrorMessage, types::StatusCode};
use tokio::{net::TcpListener, sync::Semaphore, time::sleep};
use tokio_util::sync::CancellationToken;

pub(crate) use self::{endpoints::Endpoints, sessions::Sessions};
use crate::wire::Outbox;

/// Accepts clients until `stop`, which also closes their connections.
pub(crate) async fn listen(listener: TcpListener, sessions: Arc<Sessions>, stop: CancellationToken) {
    // A client that reconnects has two for a while, and discovery takes one without a session.
    let places = Arc::new(Semaphore::new(2 * sessions.services.limits.sessions + 16));
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        let (stream, address) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let (place, sessions, stop) = (Arc::clone(&places).try_acquire_owned(), Arc::clone(&sessions), stop.clone());
        tokio::spawn(async move {
            if place.is_ok() {
                return connection::serve(stream, address, &sessions, &stop).await;
            }
            tracing::debug!("refused a connection from {address}: too many are open");
            let error = ErrorMessage::new(StatusCode::BadTcpServerTooBusy, "the gateway has too many connections");
            let _ = Outbox::write_plain(&mut stream.into_split().1, &error).await;
        });
    }
}
