//! `tagward serve`

use tagward_server::Server;
use tokio::signal::unix::{SignalKind, signal};

use crate::{Status, allocator, logging, settings::Config};

/// Run the service
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tagward serve --config /etc/tagward/tagward.toml")]
pub(crate) struct Serve {
    #[command(flatten)]
    config: Config,
}

/// Completes on SIGTERM or SIGINT. Both are caught from this call on.
pub(super) fn stop_signal() -> anyhow::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

impl Serve {
    pub(super) async fn run(self) -> anyhow::Result<Status> {
        let settings = self.config.load()?;
        logging::start(&settings.log);
        allocator::keep_returning_memory()?;
        let server = Server::bind(settings).await?;
        server.run(stop_signal()?).await?;
        Ok(Status::Success)
    }
}
