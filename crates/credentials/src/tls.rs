//! Certificates and private keys: as DER for rustls, and as strict PEM for libraries that take nothing else.

use rustls_pki_types::{CertificateDer, PrivateKeyDer};

use crate::{
    Error,
    blocks::{Block, blocks, to_pem},
};

/// The certificates, in their order. There is at least one.
pub fn certificates(bytes: &[u8]) -> Result<Vec<CertificateDer<'static>>, Error> {
    let certificate = |block| if let Block::Certificate(der) = block { Some(der.into()) } else { None };
    let found: Vec<_> = blocks(bytes)?.into_iter().filter_map(certificate).collect();
    if found.is_empty() { Err(Error::NoCertificate) } else { Ok(found) }
}

/// The first private key.
pub fn private_key(bytes: &[u8]) -> Result<PrivateKeyDer<'static>, Error> {
    let key = |block| if let Block::Key(key) = block { Some(key) } else { None };
    blocks(bytes)?.into_iter().find_map(key).ok_or(Error::NoPrivateKey)
}

/// [`certificates`], as PEM.
pub fn certificates_pem(bytes: &[u8]) -> Result<String, Error> {
    Ok(certificates(bytes)?.iter().map(|der| to_pem("CERTIFICATE", der)).collect())
}

/// [`private_key`], as PEM.
pub fn private_key_pem(bytes: &[u8]) -> Result<String, Error> {
    let key = private_key(bytes)?;
    let label = match key {
        PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
        PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
        _ => "PRIVATE KEY",
    };
    Ok(to_pem(label, key.secret_der()))
}

/// A certificate chain and its private key from one file, as PEM.
pub fn identity_pem(bytes: &[u8]) -> Result<String, Error> {
    Ok(certificates_pem(bytes)? + &private_key_pem(bytes)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// DER with the outline of a certificate.
    fn certificate(fill: u8) -> Vec<u8> {
        [&[0x30, 0x81, 204, 0x30, 100][..], &[fill; 100], &[0x30, 100], &[fill; 100]].concat()
    }

    #[test]
    fn a_bundle_is_read_whole_however_it_was_saved_or_joined() {
        let [first, second] = [1, 2].map(|fill| to_pem("CERTIFICATE", &certificate(fill)));
        let both = format!("{first}{second}");
        let forms: [Vec<u8>; 7] = [
            [certificate(1), certificate(2), b"\r\n".into()].concat(),
            format!("\u{FEFF}{first}\u{FEFF}{second}").replace('\n', "\r\n").into(),
            format!("\u{FEFF}{both}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            format!("subject=x\n{}{second}", first.trim_end()).into(),
            both.replace('\n', " \n\n  ").into(),
            both.replace('\n', " ").into(),
            [b"# M\xFCller\n", both.as_bytes()].concat(),
        ];
        for (number, form) in forms.iter().enumerate() {
            assert_eq!(certificates_pem(form).as_ref(), Ok(&both), "form {number}");
        }
        assert_eq!(certificates_pem(format!("# {first}{second}").as_bytes()), Ok(second));
    }

    #[test]
    fn what_cannot_be_used_is_named() {
        let pem = to_pem("CERTIFICATE", &certificate(1));
        let error = |bytes: &[u8]| certificates(bytes).unwrap_err();
        assert_eq!(error(format!("{pem}{}", &pem[..90]).as_bytes()), Error::DamagedPem(8));
        assert_eq!(error(pem.replace("AQEB", "A?EB").as_bytes()), Error::DamagedPem(1));
        assert_eq!(error(&certificate(1)[..90]), Error::DamagedDer);
        assert_eq!(error(&[0x30, 0x81, 3, 6, 1, 0]), Error::Pkcs7);
        assert_eq!(error(&[0x30, 0x81, 3, 2, 1, 3]), Error::Pkcs12);
        assert_eq!(error(b"0 certificates"), Error::NoCertificate);
        assert_eq!(identity_pem(pem.as_bytes()), Err(Error::NoPrivateKey));
        assert_eq!(private_key_pem(to_pem("ENCRYPTED PRIVATE KEY", &[1]).as_bytes()), Err(Error::NoPrivateKey));
    }
}
