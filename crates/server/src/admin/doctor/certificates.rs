//! Checks that the TLS files can be used, and for how much longer.

use std::path::Path;

use jiff::Timestamp;
use tagward_api::Finding;
use x509_cert::{Certificate, der::Decode, time::Time};

use super::finding::{failed, good, warning};
use crate::{settings::Settings, tls::Tls};

const DAY: i64 = 24 * 60 * 60;
const NOTICE_DAYS: i64 = 30;

/// From when until when, in Unix time.
type Validity = (i64, i64);

pub(super) fn check(settings: &Settings, now: Timestamp) -> Vec<Finding> {
    let mut findings = Vec::new();
    let local = settings.listen.ip().to_canonical().is_loopback();
    let exposed = format!("it is off, and keys and passwords reach {} in the clear", settings.listen);
    match &settings.tls {
        None if local => findings.push(good("tls", format!("it is off, and {} is loopback", settings.listen))),
        None if settings.allow_cleartext => {
            findings.push(warning("tls", exposed, "set [tls], unless a proxy on this machine provides it"))
        }
        None => findings.push(failed("tls", exposed, "set [tls], or allow_cleartext = true")),
        Some(tls) => {
            let remedy = "give readable PEM or DER files, with the private key that belongs to the first certificate";
            findings.extend(Tls::new(tls).err().map(|error| failed("tls", error, remedy)));
            // A chain is valid only while every certificate in it is.
            let chain = validities(&tls.cert_file).reduce(|a, b| (a.0.max(b.0), a.1.min(b.1)));
            findings.extend(chain.map(|validity| judge("tls.cert_file", validity, now)));
        }
    }
    let authorities = [
        ("tls.client_ca_file", settings.tls.as_ref().and_then(|tls| tls.client_ca_file.as_ref())),
        ("ldap.ca_file", settings.ldap.as_ref().and_then(|ldap| ldap.ca_file.as_ref())),
    ];
    let further = settings.ldap.iter().flat_map(|ldap| &ldap.domains);
    let further = further.map(|(name, domain)| (format!("ldap.domains.{name}.ca_file"), domain.ca_file.as_ref()));
    for (setting, file) in authorities.map(|(setting, file)| (setting.to_owned(), file)).into_iter().chain(further) {
        // A bundle often keeps an old authority beside its successor.
        let last = file.and_then(|file| validities(file).max_by_key(|(_, until)| *until));
        findings.extend(last.map(|validity| judge(&setting, validity, now)));
    }
    findings
}

/// Empty for a file that cannot be read. The code that uses the file reports that error.
fn validities(file: &Path) -> impl Iterator<Item = Validity> {
    let seconds = |time: Time| time.to_unix_duration().as_secs().try_into().unwrap_or(i64::MAX);
    let all = tagward_credentials::read(file, tagward_credentials::certificates).into_iter().flatten();
    all.filter_map(|der| Certificate::from_der(&der).ok()).map(move |certificate| {
        let validity = certificate.tbs_certificate().validity();
        (seconds(validity.not_before), seconds(validity.not_after))
    })
}

fn judge(setting: &str, (from, until): Validity, now: Timestamp) -> Finding {
    let date = |second| format!("{:.0}", Timestamp::from_second(second).unwrap_or(Timestamp::MAX));
    let (now, ends) = (now.as_second(), date(until));
    if now < from {
        failed("tls", format!("{setting} is not valid before {}", date(from)), "set this machine's clock")
    } else if now > until {
        failed("tls", format!("{setting} expired at {ends}"), "renew the certificate, or set this machine's clock")
    } else if until - now <= NOTICE_DAYS * DAY {
        warning("tls", format!("{setting} expires within {NOTICE_DAYS} days, at {ends}"), "renew the certificate")
    } else {
        good("tls", format!("{setting} is valid until {ends}"))
    }
}

#[cfg(test)]
mod tests {
    use tagward_api::Health;

    use super::*;

    #[test]
    fn a_certificate_is_judged_by_the_time_that_it_has_left() {
        let on = |day| {
            let found = judge("f", (DAY, 100 * DAY), Timestamp::from_second(day * DAY).unwrap());
            (found.health, found.detail)
        };
        assert_eq!(on(0), (Health::Failed, "f is not valid before 1970-01-02T00:00:00Z".into()));
        assert_eq!(on(69), (Health::Ok, "f is valid until 1970-04-11T00:00:00Z".into()));
        assert_eq!(on(70), (Health::Warning, "f expires within 30 days, at 1970-04-11T00:00:00Z".into()));
        assert_eq!(on(101), (Health::Failed, "f expired at 1970-04-11T00:00:00Z".into()));
    }
}
