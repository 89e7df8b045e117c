//! TLS on the listener, with its files read again when they change.

use std::{path::Path, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use rustls::{RootCertStore, ServerConfig, crypto::ring, pki_types::CertificateDer, server::WebPkiClientVerifier};
use sha2::{Digest, Sha256};
use x509_cert::der::Decode;

use crate::{error::StartError, metrics::Metrics, settings::TlsSettings};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// The listener's TLS configuration at this moment.
#[derive(Debug)]
pub(crate) struct Tls {
    settings: TlsSettings,
    config: ArcSwap<ServerConfig>,
}

/// The files as they were read.
struct Files {
    chain: Vec<u8>,
    key: Vec<u8>,
    client_roots: Option<Vec<u8>>,
}

impl Files {
    fn read(settings: &TlsSettings) -> Result<Self, StartError> {
        let read = |setting: &'static str, path: &Path| {
            std::fs::read(path).map_err(|error| StartError::setting(setting, format!("{}: {error}", path.display())))
        };
        Ok(Self {
            chain: read("tls.cert_file", &settings.cert_file)?,
            key: read("tls.key_file", &settings.key_file)?,
            client_roots: settings.client_ca_file.as_ref().map(|path| read("tls.client_ca_file", path)).transpose()?,
        })
    }

    fn fingerprint(&self) -> [u8; 32] {
        let parts = [&self.chain, &self.key].into_iter().chain(&self.client_roots);
        parts.fold(Sha256::new(), Digest::chain_update).finalize().into()
    }

    /// The configuration, and when its certificate expires in Unix time.
    fn config(&self) -> Result<(ServerConfig, i64), StartError> {
        let wrong = |setting: &'static str| move |error: rustls::Error| StartError::setting(setting, error);
        let chain = certificates("tls.cert_file", &self.chain)?;
        let leaf = chain.first().and_then(|leaf| x509_cert::Certificate::from_der(leaf).ok());
        let leaf = leaf.ok_or_else(|| StartError::setting("tls.cert_file", "the first certificate is malformed"))?;
        let expiry = leaf.tbs_certificate().validity().not_after.to_unix_duration().as_secs();
        let key = tagward_credentials::private_key(&self.key).map_err(unusable("tls.key_file"))?;

        #[expect(
            deprecated,
            reason = "ring is the one provider of this build; it lacks only post-quantum key exchange"
        )]
        let provider = Arc::new(ring::default_provider());
        let builder = ServerConfig::builder_with_provider(Arc::clone(&provider));
        let builder = builder.with_safe_default_protocol_versions().map_err(wrong("tls"))?;
        let builder = match &self.client_roots {
            None => builder.with_no_client_auth(),
            Some(bytes) => {
                let mut roots = RootCertStore::empty();
                for root in certificates("tls.client_ca_file", bytes)? {
                    roots.add(root).map_err(wrong("tls.client_ca_file"))?;
                }
                let verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider).build();
                builder.with_client_cert_verifier(verifier.map_err(|e| StartError::setting("tls.client_ca_file", e))?)
            }
        };
        let mut config = builder.with_single_cert(chain, key).map_err(wrong("tls.key_file"))?;
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok((config, expiry.try_into().unwrap_or(i64::MAX)))
    }
}

fn unusable(setting: &'static str) -> impl Fn(tagward_credentials::Error) -> StartError {
    move |error| StartError::setting(setting, format!("it {error}"))
}

fn certificates(setting: &'static str, bytes: &[u8]) -> Result<Vec<CertificateDer<'static>>, StartError> {
    tagward_credentials::certificates(bytes).map_err(unusable(setting))
}

impl Tls {
    pub(crate) fn new(settings: &TlsSettings) -> Result<Self, StartError> {
        let (config, _) = Files::read(settings)?.config()?;
        Ok(Self { settings: settings.clone(), config: ArcSwap::from_pointee(config) })
    }

    pub(crate) fn acceptor(&self) -> tokio_rustls::TlsAcceptor {
        self.config.load_full().into()
    }

    /// Reloads the files whenever they change. If the new files cannot be used, the previous ones stay in use.
    pub(crate) async fn watch(self: Arc<Self>, metrics: Arc<Metrics>) {
        let mut seen = None;
        loop {
            let settings = self.settings.clone();
            let Ok(files) = tokio::task::spawn_blocking(move || Files::read(&settings)).await else { return };
            let fingerprint = files.as_ref().ok().map(Files::fingerprint);
            let before = seen.replace(fingerprint);
            if before != seen {
                match files.and_then(|files| files.config()) {
                    Ok((config, expiry)) => {
                        self.config.store(Arc::new(config));
                        let labels = [("certificate", "listener")];
                        metrics.tls_certificate_expiry_timestamp_seconds.get_or_create(&labels).set(expiry);
                        before.inspect(|_| tracing::info!("took up the changed TLS files"));
                    }
                    Err(error) => {
                        metrics.tls_reload_errors.inc();
                        tracing::error!(%error, "cannot use the changed TLS files; the last good ones stay in force");
                    }
                }
            }
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    }
}
