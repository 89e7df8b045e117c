//! The client's settings and their validation.

use std::{net::IpAddr, time::Duration};

use reqwest::{Certificate, Identity, Url, header::HeaderValue};
use tagward_credentials::{certificates_pem, identity_pem};

use crate::{
    Client, Error,
    error::with_causes,
    transport::{Transport, bearer},
};

/// Shorter than the service's own idle timeout, so that no request is sent on a connection that is being closed.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);

/// Configures a [`Client`].
///
/// ```
/// let client = tagward_client::Client::builder(["http://127.0.0.1:8470", "http://127.0.0.1:8471"], "tw_key")
///     .timeout(std::time::Duration::from_secs(2))
///     .build()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct Builder {
    urls: Vec<String>,
    key: Result<HeaderValue, Error>,
    timeout: Duration,
    authorities: Option<Vec<u8>>,
    identity: Option<Result<Identity, Error>>,
    allow_cleartext: bool,
}

fn unusable(what: &str) -> impl Fn(reqwest::Error) -> Error {
    move |error| Error::Usage(format!("{what} cannot be used: {}", with_causes(&error)))
}

fn unreadable(what: &str) -> impl Fn(tagward_credentials::Error) -> Error {
    move |error| Error::Usage(format!("{what} cannot be used: the file {error}"))
}

impl Client {
    /// Starts to configure a client of the replicas at `urls`, which authenticates with the gateway key `key`.
    pub fn builder(urls: impl IntoIterator<Item: AsRef<str>>, key: &str) -> Builder {
        let (urls, timeout) = (urls.into_iter().map(|url| url.as_ref().to_owned()).collect(), Duration::from_secs(10));
        Builder { urls, key: bearer(key), timeout, authorities: None, identity: None, allow_cleartext: false }
    }
}

impl Builder {
    /// The time limit of each call, including its retries. Each URL gets an equal part of it. Default: 10 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// The certificate authorities to trust instead of the system's: the bytes of a PEM or DER file.
    pub fn authorities(self, pem: &[u8]) -> Self {
        Self { authorities: Some(pem.to_vec()), ..self }
    }

    /// A client certificate and its private key, together in PEM format. A byte-order mark does no harm.
    pub fn identity(self, pem: &[u8]) -> Self {
        const WHAT: &str = "the client certificate";
        let pem = identity_pem(pem).map_err(unreadable(WHAT));
        Self { identity: Some(pem.and_then(|pem| Identity::from_pem(pem.as_bytes()).map_err(unusable(WHAT)))), ..self }
    }

    /// Permits `http://` to another machine. Keys and passwords are then sent unencrypted.
    pub fn allow_cleartext(self, allow_cleartext: bool) -> Self {
        Self { allow_cleartext, ..self }
    }

    fn url(&self, number: usize, text: &str) -> Result<Url, Error> {
        // The error gives the URL's number and not its text, which may contain a password.
        let wrong = |cause: &str| Error::Usage(format!("service URL {}: {cause}", number + 1));
        let url = Url::parse(text).map_err(|error| wrong(&error.to_string()))?;
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let local = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback());
        match url.scheme() {
            _ if !url.username().is_empty() || url.password().is_some() => Err(wrong("it cannot hold credentials")),
            "http" if !local && !self.allow_cleartext => {
                Err(wrong("keys and passwords would cross the network in the clear: use https://, or allow_cleartext"))
            }
            "http" | "https" => Ok(url),
            _ => Err(wrong("it must begin with http:// or https://")),
        }
    }

    /// Validates the settings and creates the client. Nothing is sent yet.
    ///
    /// If the process has no default crypto provider for rustls, `ring` is installed as the default.
    pub fn build(self) -> Result<Client, Error> {
        let urls: Vec<Url> = self.urls.iter().enumerate().map(|(n, url)| self.url(n, url)).collect::<Result<_, _>>()?;
        if urls.is_empty() || self.timeout.is_zero() {
            return Err(Error::Usage("a client needs a service URL, and a timeout above zero".into()));
        }
        #[expect(deprecated, reason = "ring is the one provider of this build")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let timeout = self.timeout.min(Duration::from_secs(86_400));
        let url_timeout = timeout / u32::try_from(urls.len()).unwrap_or(u32::MAX);
        let pem =
            self.authorities.as_deref().map(certificates_pem).transpose().map_err(unreadable("the authorities"))?;
        let authorities = pem.map(|pem| Certificate::from_pem_bundle(pem.as_bytes())).transpose();
        let authorities = authorities.map_err(unusable("the authorities"))?;
        // Plain HTTP must also work on a machine that has no CA certificates installed.
        let authorities = authorities.or_else(|| urls.iter().all(|url| url.scheme() == "http").then(Vec::new));
        let identity = self.identity.transpose()?;
        let http = |kept_open| {
            let mut http = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
            // Connecting times out before the request does, so we know that an unreachable host never received it.
            http = http
                .connect_timeout(url_timeout / 4 * 3)
                .pool_idle_timeout(IDLE_TIMEOUT)
                .pool_max_idle_per_host(kept_open);
            http = authorities.clone().into_iter().fold(http, |http, only| http.tls_certs_only(only));
            let http = identity.clone().into_iter().fold(http, |http, identity| http.identity(identity));
            http.build().map_err(unusable("the settings for TLS"))
        };
        Ok(Client(Transport::new([http(usize::MAX)?, http(0)?], urls, self.key?, timeout, url_timeout).into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrong_settings_are_named_and_the_key_never_prints() {
        let error = |urls: &[&str], key| Client::builder(urls, key).build().unwrap_err().to_string();
        assert_eq!(error(&["http://[::1]:1", "ftp://x"], "k"), "service URL 2: it must begin with http:// or https://");
        assert_eq!(error(&["https://u:secret@x"], "k"), "service URL 1: it cannot hold credentials");
        assert!(error(&["http://plant.test"], "k").ends_with("in the clear: use https://, or allow_cleartext"));
        assert_eq!(error(&[], "k"), "a client needs a service URL, and a timeout above zero");
        assert_eq!(error(&["http://localhost"], " "), "the key is empty, or is not one line of text");
        let builder = Client::builder(["http://plant.test"], "tw_secret").allow_cleartext(true);
        assert!(!format!("{builder:?}").contains("tw_secret"));
        assert!(!format!("{:?}", builder.build().unwrap()).contains("tw_secret"));
    }
}
