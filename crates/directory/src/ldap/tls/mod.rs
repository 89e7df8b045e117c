//! Decides whether a server's certificate is trusted: by its pinned fingerprint, or by an authority.

pub(super) mod advice;
pub(super) mod probe;

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, PeerMisbehaved, RootCertStore, SignatureScheme,
};
use sha2::{Digest, Sha256};
use tagward_credentials::{certificates, read};

use self::advice::{has_short_key, rejected};
use crate::{LdapSettings, SettingsError};

type Fingerprint = [u8; 32];

/// What the settings trust.
#[derive(Clone, Debug)]
pub(super) struct Trust {
    pins: Vec<Fingerprint>,
    authorities: Option<Arc<WebPkiServerVerifier>>,
    provider: Arc<CryptoProvider>,
}

/// TLS to one server.
pub(super) struct Tls {
    pub config: Arc<ClientConfig>,
    verifier: Arc<Verifier>,
}

#[derive(Debug)]
struct Verifier {
    trust: Trust,
    last_seen: Mutex<Option<Fingerprint>>,
}

impl Trust {
    pub(super) fn new(settings: &LdapSettings) -> Result<Self, SettingsError> {
        let parse = |(index, text): (usize, &String)| {
            parse_pin(text).map_err(|problem| SettingsError::new(format!("certificate_fingerprints[{index}]"), problem))
        };
        let pins = settings.certificate_fingerprints.iter().enumerate().map(parse).collect::<Result<Vec<_>, _>>()?;
        #[expect(
            deprecated,
            reason = "ring is the one provider of this build, and it lacks only post-quantum key exchange"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        // Someone who pins does not expect every public authority to be trusted as well.
        let authorities = (pins.is_empty() || settings.ca_file.is_some()).then(|| {
            let roots = roots(settings.ca_file.as_deref())?.into();
            WebPkiServerVerifier::builder_with_provider(roots, provider.clone()).build().map_err(|it| it.to_string())
        });
        let authorities = authorities.transpose().map_err(|problem| SettingsError::new("ca_file", problem))?;
        Ok(Self { pins, authorities, provider })
    }

    pub(super) fn for_server(&self) -> Result<Tls, Error> {
        let verifier = Arc::new(Verifier { trust: self.clone(), last_seen: Mutex::default() });
        let builder =
            ClientConfig::builder_with_provider(self.provider.clone()).with_safe_default_protocol_versions()?;
        let config = builder.dangerous().with_custom_certificate_verifier(verifier.clone()).with_no_client_auth();
        Ok(Tls { config: config.into(), verifier })
    }
}

impl Tls {
    /// The fingerprint of the certificate that the server showed last, as OpenSSL prints it.
    pub(super) fn fingerprint(&self) -> Option<String> {
        let seen = *self.verifier.last_seen.lock().unwrap_or_else(PoisonError::into_inner);
        seen.map(|bytes| bytes.map(|byte| format!("{byte:02X}")).join(":"))
    }

    /// Notes a certificate that the server showed outside a handshake of ours.
    pub(super) fn saw(&self, certificate: &[u8]) {
        self.verifier.saw(certificate);
    }
}

impl Verifier {
    fn saw(&self, certificate: &[u8]) -> Fingerprint {
        *self.last_seen.lock().unwrap_or_else(PoisonError::into_inner).insert(Sha256::digest(certificate).into())
    }
}

fn roots(ca_file: Option<&Path>) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    if let Some(file) = ca_file {
        for certificate in read(file, certificates).map_err(|error| error.to_string())? {
            roots.add(certificate).map_err(|error| format!("cannot read {}: {error}", file.display()))?;
        }
    } else {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if roots.is_empty() {
            return Err("is needed, since this system trusts no authority of its own".to_owned());
        }
    }
    Ok(roots)
}

/// Hex digits in either case, with any of the separators and labels that tools print.
fn parse_pin(text: &str) -> Result<Fingerprint, &'static str> {
    // Windows's certificate dialog puts an invisible mark before what is copied from it.
    let is_separator = |it: char| it.is_whitespace() || matches!(it, ':' | '-' | '=' | '\u{200E}' | '\u{FEFF}');
    let text = text.replace(is_separator, "").to_ascii_lowercase();
    let digits = ["sha256", "fingerprint", "0x"].iter().fold(&*text, |rest, label| rest.trim_start_matches(label));
    match hex::decode(digits).map(Fingerprint::try_from) {
        Ok(Ok(pin)) => Ok(pin),
        Ok(Err(bytes)) if bytes.len() == 20 => {
            Err("is a SHA-1 thumbprint: give the SHA-256 fingerprint, which `tagward doctor` prints")
        }
        _ => Err("must be a SHA-256 fingerprint of 64 hex digits, as `tagward doctor` prints it"),
    }
}

/// rustls's own way to a certificate's key refuses X.509 version 1. The reader for authorities does not.
fn public_key(certificate: &CertificateDer<'_>) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    let anchor = webpki::anchor_from_trusted_cert(certificate).map_err(|_| CertificateError::BadEncoding)?;
    Ok(webpki::spki_for_anchor(&anchor))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let fingerprint = self.saw(certificate);
        let has_pins = !self.trust.pins.is_empty();
        match &self.trust.authorities {
            // The handshake's signature would fail next, as if it were forged.
            _ if has_short_key(certificate) => Err(rejected(certificate, None, has_pins)),
            _ if self.trust.pins.contains(&fingerprint) => Ok(ServerCertVerified::assertion()),
            Some(authorities) => authorities
                .verify_server_cert(certificate, intermediates, name, ocsp, now)
                .map_err(|error| rejected(certificate, Some(error), has_pins)),
            None => Err(rejected(certificate, None, has_pins)),
        }
    }

    /// A certificate is public, so only this signature shows that the server has its key.
    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let mut schemes = self.trust.provider.signature_verification_algorithms.mapping.iter();
        let (_, algorithms) = schemes
            .find(|(scheme, _)| *scheme == signed.scheme)
            .ok_or(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme)?;
        let key = public_key(certificate)?;
        let key = webpki::RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        // In TLS 1.2 a scheme does not name the curve, so it can stand for several algorithms.
        if algorithms.iter().any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok()) {
            return Ok(HandshakeSignatureValid::assertion());
        }
        Err(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.trust.provider.signature_verification_algorithms;
        verify_tls13_signature_with_raw_key(message, &public_key(certificate)?, signed, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.trust.provider.signature_verification_algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pin_is_read_as_each_tool_prints_it() {
        let joined = |separator| ["aB"; 32].join(separator);
        for text in [
            joined(""),
            joined("-"),
            format!("sha256 Fingerprint={}\n", joined(":")),
            format!("SHA-256:{}", joined("")),
            format!("\u{200E}{}", joined(" ")),
        ] {
            assert_eq!(parse_pin(&text), Ok([0xAB; 32]), "{text}");
        }
        assert!(parse_pin(&"ab".repeat(20)).unwrap_err().starts_with("is a SHA-1 thumbprint"));
        assert!(["", "ab", &"ag".repeat(32), &"ab".repeat(33)].iter().all(|text| parse_pin(text).is_err()));
    }
}
