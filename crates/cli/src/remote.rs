//! Talks to a running service as an administrator.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, anyhow, bail};
use reqwest::{Method, RequestBuilder, Url};
use secrecy::{ExposeSecret, SecretString};
use serde::de::DeserializeOwned;
use tagward_api::{Clusters, Problem};
use tagward_core::Name;
use tagward_credentials::{certificates_pem, identity_pem, read, secret};

/// Long enough to install the largest policy.
const TIMEOUT: Duration = Duration::from_secs(1800);

/// The options of the commands that work on the service. The key comes from TAGWARD_KEY, never from an argument, which
/// other users of the machine could read.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Service (the admin key is read from TAGWARD_KEY)")]
pub(crate) struct Connection {
    #[command(flatten)]
    endpoint: Endpoint,
    /// A file that holds the key, in place of TAGWARD_KEY
    #[arg(long, global = true, env = "TAGWARD_KEY_FILE", value_name = "FILE")]
    key_file: Option<PathBuf>,
}

/// Where the service is, and the TLS that reaches it.
#[derive(Debug, clap::Args)]
pub(crate) struct Endpoint {
    /// The service's address
    #[arg(long, global = true, env = "TAGWARD_URL", default_value = "http://127.0.0.1:8470")]
    url: Url,
    /// The authorities to trust (PEM or DER), in place of the system's
    #[arg(long, global = true, env = "TAGWARD_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// A client certificate and its private key, in one PEM file
    #[arg(long, global = true, env = "TAGWARD_IDENTITY_FILE", value_name = "FILE")]
    identity_file: Option<PathBuf>,
}

pub(crate) struct Remote {
    client: reqwest::Client,
    url: Url,
    key: SecretString,
}

fn below(base: &Url, segments: &[&str]) -> Url {
    let mut url = base.clone();
    url.path_segments_mut().into_iter().for_each(|mut path| _ = path.pop_if_empty().extend(segments));
    url
}

impl Connection {
    pub(crate) fn open(&self) -> anyhow::Result<Remote> {
        let client = self.endpoint.client()?;
        let key = match &self.key_file {
            Some(file) => read(file, secret)?,
            None => std::env::var("TAGWARD_KEY").unwrap_or_default(),
        };
        if key.trim().is_empty() {
            bail!("set TAGWARD_KEY to an admin key; `tagward keys create NAME --role admin` makes one");
        }
        Ok(Remote { client, url: self.endpoint.url.clone(), key: key.trim().into() })
    }
}

impl Endpoint {
    /// The address of a route outside `/v1`.
    pub(crate) fn route(&self, segment: &str) -> Url {
        below(&self.url, &[segment])
    }

    pub(crate) fn client(&self) -> anyhow::Result<reqwest::Client> {
        if !matches!(self.url.scheme(), "http" | "https") {
            bail!("TAGWARD_URL must begin with http:// or https://");
        }
        // This fails only if a crypto provider is already installed.
        #[expect(
            deprecated,
            reason = "ring is the one provider of this build; it lacks only post-quantum key exchange"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let mut client = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        client = client.connect_timeout(Duration::from_secs(10)).timeout(TIMEOUT);
        if let Some(file) = &self.ca_file {
            client =
                client.tls_certs_only(reqwest::Certificate::from_pem_bundle(read(file, certificates_pem)?.as_bytes())?);
        } else if self.url.scheme() == "http" {
            // Plain HTTP must also work on a machine that has no CA certificates installed.
            client = client.tls_certs_only([]);
        }
        if let Some(file) = &self.identity_file {
            let identity = reqwest::Identity::from_pem(read(file, identity_pem)?.as_bytes());
            client = client.identity(identity.with_context(|| file.display().to_string())?);
        }
        Ok(client.build()?)
    }
}

impl Remote {
    /// A request to `/v1/` followed by these segments, which are escaped here.
    pub(crate) fn request(&self, method: Method, segments: &[&str]) -> RequestBuilder {
        let url = below(&self.url, &[&["v1"], segments].concat());
        self.client.request(method, url).bearer_auth(self.key.expose_secret())
    }

    /// Sends a request. An answer that is a problem document becomes an error that holds the [`Problem`].
    pub(crate) async fn send<T: DeserializeOwned>(&self, request: RequestBuilder) -> anyhow::Result<T> {
        let origin = self.url.origin().ascii_serialization();
        let unreachable =
            |error: reqwest::Error| anyhow!(error.without_url()).context(format!("no answer from {origin}"));
        let response = request.send().await.map_err(unreachable)?;
        let (status, body) = (response.status(), response.bytes().await.map_err(unreachable)?);
        let strange = || format!("{origin} answered {status}, and not as tagward does");
        if status.is_success() {
            let body: &[u8] = if status == reqwest::StatusCode::NO_CONTENT { b"null" } else { &body };
            return serde_json::from_slice(body).with_context(strange);
        }
        Err(serde_json::from_slice::<Problem>(&body).map_or_else(|_| anyhow!(strange()), Into::into))
    }

    pub(crate) async fn get<T: DeserializeOwned>(&self, segments: &[&str]) -> anyhow::Result<T> {
        self.send(self.request(Method::GET, segments)).await
    }

    /// The cluster that was named, or else the only one that the key sees.
    pub(crate) async fn cluster(&self, named: Option<Name>) -> anyhow::Result<Name> {
        if let Some(cluster) = named {
            return Ok(cluster);
        }
        let Clusters { clusters } = self.get(&["clusters"]).await?;
        match clusters.as_slice() {
            [only] => Ok(only.name.clone()),
            [] => bail!("the key sees no cluster with a policy: install one with `tagward apply FILE`"),
            several => {
                let names: Vec<&str> = several.iter().map(|cluster| cluster.name.as_str()).collect();
                bail!("say which cluster with --cluster: {}", names.join(", "))
            }
        }
    }
}
