//! `tagward ready`

use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use reqwest::{Client, StatusCode, Url};
use serde_json::json;
use tagward_api::Problem;

use crate::{
    Status,
    output::{Output, printable},
    remote::Endpoint,
};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(100);

/// Ask whether a replica can decide, and exit with 1 if it cannot or does not answer. It needs no key
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  systemctl restart tagward && tagward ready --wait 2m")]
pub(crate) struct Ready {
    /// Ask again for so long, until it can
    #[arg(long, default_value = "0s", value_name = "DURATION", value_parser = humantime::parse_duration)]
    wait: Duration,
    #[command(flatten)]
    endpoint: Endpoint,
}

async fn ask(client: &Client, url: &Url) -> anyhow::Result<()> {
    let origin = url.origin().ascii_serialization();
    let silent = |error: reqwest::Error| anyhow!(error.without_url()).context(format!("no answer from {origin}"));
    let response = client.get(url.clone()).timeout(ANSWER_TIMEOUT).send().await.map_err(silent)?;
    let status = response.status();
    if status == StatusCode::OK {
        return Ok(());
    }
    match response.json::<Problem>().await {
        Ok(problem) => bail!(problem.detail),
        Err(_) => bail!("{origin} answered {status}"),
    }
}

impl Ready {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        let (client, url, began) = (self.endpoint.client()?, self.endpoint.route("readyz"), Instant::now());
        let cause = loop {
            match ask(&client, &url).await {
                Err(_) if began.elapsed() < self.wait => tokio::time::sleep(PAUSE).await,
                answer => break answer.err().map(|cause| format!("{cause:#}")),
            }
        };
        output.show(&json!({ "ready": cause.is_none(), "cause": cause }), |_| match &cause {
            None => "Ready.\n".to_owned(),
            Some(cause) => format!("Not ready: {}\n", printable(cause)),
        })?;
        Ok(Status::of(cause.is_none()))
    }
}
