//! The `trust` command: lists certificates, and adds one to those that are trusted.

use std::path::PathBuf;

use anyhow::{bail, ensure};
use opcua::crypto::X509;

use crate::pki::{List, Pki, Side, read_certificate, subject, thumbprint};

const SIDES: [Side; 2] = [Side::Upstream, Side::Client];

/// Which certificate to trust. With none, the command lists them.
#[derive(Debug, clap::Args)]
#[group(multiple = false)]
pub(crate) struct Choice {
    /// The thumbprint of a rejected certificate, or at least its first 8 digits
    thumbprint: Option<String>,
    /// A file with a client's certificate, in DER or PEM
    #[arg(long, value_name = "FILE")]
    client: Option<PathBuf>,
    /// A file with the upstream server's certificate, in DER or PEM
    #[arg(long, value_name = "FILE")]
    server: Option<PathBuf>,
}

fn role(side: Side) -> &'static str {
    if side == Side::Client { "client" } else { "upstream" }
}

pub(crate) fn run(pki: &Pki, choice: Choice) -> anyhow::Result<()> {
    let (side, certificate) = match choice {
        Choice { thumbprint: Some(prefix), .. } => find(pki, &prefix)?,
        Choice { client: Some(file), .. } => (Side::Client, read_certificate(&file)?),
        Choice { server: Some(file), .. } => (Side::Upstream, read_certificate(&file)?),
        _ => {
            list(pki);
            return Ok(());
        }
    };
    pki.trust(side, &certificate)?;
    println!("Trusted the {} {} ({})", role(side), subject(&certificate), thumbprint(&certificate));
    Ok(())
}

fn find(pki: &Pki, prefix: &str) -> anyhow::Result<(Side, X509)> {
    let digits = prefix.replace([':', ' '], "").to_ascii_lowercase();
    ensure!(
        digits.len() >= 8 && digits.chars().all(|it| it.is_ascii_hexdigit()),
        "{prefix:?} is not a thumbprint of 8 or more hexadecimal digits. For a file, use --client FILE or --server FILE"
    );
    let mut found: Vec<(Side, X509)> = Vec::new();
    // One that is trusted already is looked for too, so that the command can be run twice.
    for (side, list) in SIDES.into_iter().flat_map(|side| [(side, List::Rejected), (side, List::Trusted)]) {
        let listed = pki.list(side, list).into_iter().map(|(_, certificate)| (side, certificate));
        found.extend(listed.filter(|(_, certificate)| thumbprint(certificate).starts_with(&digits)));
    }
    found.dedup_by_key(|(side, certificate)| (*side, thumbprint(certificate)));
    match (found.pop(), found.is_empty()) {
        (Some(only), true) => Ok(only),
        (Some(_), false) => bail!("{prefix} matches several certificates: name the file with --client or --server"),
        (None, _) => {
            bail!("no rejected certificate has the thumbprint {prefix}. Run the command without it to list them")
        }
    }
}

fn list(pki: &Pki) {
    let own = &pki.identity.certificate;
    println!("The gateway's own certificate is {} ({})", pki.own_certificate_path().display(), thumbprint(own));
    for (list, state) in [(List::Trusted, "trusted"), (List::Rejected, "rejected")] {
        for side in SIDES {
            for (_, certificate) in pki.list(side, list) {
                println!("{state:8}  {:8}  {}  {}", role(side), thumbprint(&certificate), subject(&certificate));
            }
        }
    }
}
