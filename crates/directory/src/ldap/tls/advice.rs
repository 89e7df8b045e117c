//! Says why a TLS handshake failed, and what helps.

use std::sync::Arc;

use rustls::{
    AlertDescription as Alert, CertificateError as Problem, Error, OtherError, PeerIncompatible, PeerMisbehaved,
};
use x509_cert::Certificate;
use x509_cert::certificate::Version;
use x509_cert::der::Decode;
use x509_cert::der::asn1::UintRef;
use x509_cert::der::oid::ObjectIdentifier as Oid;

const RSA_KEY: Oid = Oid::new_unwrap("1.2.840.113549.1.1.1");
const SUBJECT_ALTERNATIVE_NAME: Oid = Oid::new_unwrap("2.5.29.17");
const WEAK_SIGNATURES: [(Oid, &str); 4] = [
    (Oid::new_unwrap("1.2.840.113549.1.1.4"), "is signed with MD5"),
    (Oid::new_unwrap("1.2.840.113549.1.1.5"), "is signed with SHA-1"),
    (Oid::new_unwrap("1.3.14.3.2.29"), "is signed with SHA-1"),
    (Oid::new_unwrap("1.2.840.10045.4.1"), "is signed with SHA-1"),
];

const PIN: &str = "compare the fingerprint with that on the server and add it to ldap.certificate_fingerprints, or give \
                   the server a certificate from your authority, with its name as a subject alternative name";
pub(super) const SHORT_KEY: (&str, &str) = (
    "the certificate's RSA key is shorter than 2048 bits",
    "give the server a certificate with a longer key; a pin does not help",
);
pub(super) const CIPHERS: &str = "on the server, enable TLS 1.2 or 1.3 with an ECDHE cipher suite that uses AES-GCM, and SHA-256 \
                       for its handshake; no setting of tagward allows older ones";

#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct Advice {
    pub cause: String,
    pub remedy: &'static str,
}

/// Whether the certificate has an RSA key that is too short to be used.
pub(super) fn has_short_key(der: &[u8]) -> bool {
    let Ok(certificate) = Certificate::from_der(der) else { return false };
    let key = certificate.tbs_certificate().subject_public_key_info();
    let numbers = Vec::<UintRef<'_>>::from_der(key.subject_public_key.raw_bytes());
    key.algorithm.oid == RSA_KEY
        && numbers.is_ok_and(|it| it.first().is_some_and(|modulus| modulus.as_bytes().len() < 2048 / 8))
}

/// What would keep any authority from vouching for the certificate. rustls reports only the first obstacle, and that
/// is often an unknown issuer, although no `ca_file` would help.
fn defects(der: &[u8]) -> Vec<&'static str> {
    let Ok(certificate) = Certificate::from_der(der) else { return Vec::new() };
    let (body, signature) = (certificate.tbs_certificate(), certificate.signature_algorithm().oid);
    let has_names = body.extensions().into_iter().flatten().any(|it| it.extn_id == SUBJECT_ALTERNATIVE_NAME);
    let found = [
        (body.issuer() == body.subject()).then_some("is self-signed"),
        (body.version() == Version::V1).then_some("is of X.509 version 1"),
        WEAK_SIGNATURES.iter().find(|(oid, _)| *oid == signature).map(|(_, defect)| *defect),
        (!has_names).then_some("has no subject alternative name"),
    ];
    found.into_iter().flatten().collect()
}

/// The error for a certificate that is not trusted. `error` is what the check against the authorities gave, if any.
pub(super) fn rejected(der: &[u8], error: Option<Error>, has_pins: bool) -> Error {
    let defects = defects(der);
    let unpinned = has_pins.then_some("is not in ldap.certificate_fingerprints");
    let listed = |more: &[&str]| format!("it {}", [more, unpinned.as_slice()].concat().join(", and "));
    let (cause, remedy) = match error {
        _ if has_short_key(der) => (SHORT_KEY.0.to_owned(), SHORT_KEY.1),
        Some(Error::InvalidCertificate(problem)) if defects.is_empty() => {
            let (defect, remedy) = of_problem(&problem);
            (listed(&[&defect]), remedy)
        }
        Some(error) if defects.is_empty() => return error,
        _ => (listed(&defects), PIN),
    };
    Problem::Other(OtherError(Arc::new(Advice { cause: format!("invalid peer certificate: {cause}"), remedy }))).into()
}

fn of_problem(problem: &Problem) -> (String, &'static str) {
    let (defect, remedy) = match problem {
        Problem::NotValidForName | Problem::NotValidForNameContext { .. } => {
            ("is for another name", "use a name from the server's certificate in ldap.urls")
        }
        Problem::Expired | Problem::ExpiredContext { .. } => {
            ("has expired", "renew the server's certificate, or set this machine's clock")
        }
        Problem::NotValidYet | Problem::NotValidYetContext { .. } => ("is not valid yet", "set this machine's clock"),
        Problem::UnknownIssuer | Problem::BadSignature => (
            "is not from a trusted authority",
            "set ldap.ca_file to the authority that signed the server's certificate",
        ),
        Problem::UnsupportedSignatureAlgorithmContext { .. } => {
            return ("has a signature in its chain that is not supported, such as one with SHA-1".to_owned(), PIN);
        }
        _ => ("cannot be verified", PIN),
    };
    (format!("{defect} ({})", problem.to_string().escape_debug()), remedy)
}

/// The cause of a failed handshake, and its remedy.
pub(crate) fn of(error: &Error) -> Advice {
    let (cause, remedy) = match error {
        Error::InvalidCertificate(Problem::Other(OtherError(inner))) if let Some(advice) = inner.downcast_ref() => {
            return Advice::clone(advice);
        }
        Error::InvalidCertificate(Problem::BadSignature) => (
            "the server did not prove that it has its certificate's key",
            "check that the server has the right key, and that nothing on the way intercepts TLS",
        ),
        Error::AlertReceived(Alert::ProtocolVersion)
        | Error::PeerIncompatible(
            PeerIncompatible::ServerDoesNotSupportTls12Or13 | PeerIncompatible::ServerTlsVersionIsDisabledByOurConfig,
        ) => ("the server offers only versions of TLS before 1.2", CIPHERS),
        Error::AlertReceived(Alert::HandshakeFailure | Alert::InsufficientSecurity) | Error::PeerIncompatible(_) => {
            ("the server has no cipher suite or version of TLS in common with tagward, or has no certificate", CIPHERS)
        }
        Error::PeerMisbehaved(
            PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme | PeerMisbehaved::SignedKxWithWrongAlgorithm,
        ) => ("the server signs its handshake in a way that is not supported, such as with SHA-1", CIPHERS),
        Error::InvalidMessage(_) => (
            "the port does not speak TLS",
            "use ldap:// (StartTLS) for this port, or ldaps:// with the server's TLS port",
        ),
        _ => ("the handshake failed", "check the server's certificate and its settings for TLS"),
    };
    Advice { cause: format!("{cause} ({error})"), remedy }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_remedy_follows_the_type_of_the_error() {
        let remedy = |problem: Problem| of(&rejected(b"", Some(problem.into()), false)).remedy;
        assert!(remedy(Problem::NotValidForName).starts_with("use a name from"));
        assert!(remedy(Problem::Expired).starts_with("renew"));
        assert!(remedy(Problem::UnknownIssuer).starts_with("set ldap.ca_file"));
        assert!(of(&Error::General("certificate expired".into())).remedy.starts_with("check the server's"));
    }
}
