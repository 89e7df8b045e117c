//! Tries the service account's password when its file changes, and again when the pause after a refusal is over.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::server::Server;

const INTERVAL: Duration = Duration::from_secs(1);

/// Runs until the servers are dropped.
pub(super) async fn watch_password(servers: Vec<Weak<Server>>) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let servers: Vec<Arc<Server>> = servers.iter().filter_map(Weak::upgrade).collect();
        let Some(account) = servers.first().and_then(|server| server.endpoint.account.as_ref()) else { return };
        account.reload().await;
        for server in servers.iter().filter(|server| account.is_due(server.endpoint.url.as_str())) {
            if server.is_up() {
                server.try_new_connection().await;
            } else {
                server.request_retry();
            }
        }
    }
}
