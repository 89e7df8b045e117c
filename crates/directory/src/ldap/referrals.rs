//! Which referrals leave an answer whole. None is ever followed: that would send our password to another server.

use percent_encoding::percent_decode_str;
use tagward_core::Dn;

use super::fault::Fault;
use crate::{Flavor, LdapSettings, SettingsError};

pub(super) enum Referrals {
    /// Active Directory refers to its other partitions and domains. They hold none of this domain's users or groups.
    AllIgnored,
    Ignored(Vec<Target>),
}

/// Where a referral leads.
pub(super) struct Target {
    /// `None` for any server.
    server: Option<String>,
    dn: Dn,
}

impl Target {
    /// Takes a DN, or an LDAP URL with a DN. What follows the DN, such as `??sub`, depends on the search.
    fn parse(text: &str) -> Option<Self> {
        let Some((_, rest)) = text.trim().split_once("://") else {
            return Some(Self { server: None, dn: text.parse().ok()? });
        };
        let (server, path) = rest.split_once('/')?;
        let dn = percent_decode_str(path.split('?').next()?).decode_utf8().ok()?;
        Some(Self { server: Some(server.to_ascii_lowercase()), dn: dn.parse().ok()? })
    }
}

impl Referrals {
    pub(super) fn new(settings: &LdapSettings) -> Result<Self, SettingsError> {
        let parse = |(index, text): (usize, &String)| {
            let problem = "must be a URL with a DN, as `tagward doctor` prints it, or that DN alone";
            Target::parse(text).ok_or_else(|| SettingsError::new(format!("ignored_referrals[{index}]"), problem))
        };
        let listed = &settings.ignored_referrals;
        match settings.flavor {
            Flavor::OpenLdap => listed.iter().enumerate().map(parse).collect::<Result<_, _>>().map(Self::Ignored),
            Flavor::ActiveDirectory if listed.is_empty() => Ok(Self::AllIgnored),
            Flavor::ActiveDirectory => Err(SettingsError::new(
                "ignored_referrals",
                "has no effect with flavor = \"active-directory\": remove it",
            )),
        }
    }

    /// Checks the referrals that came with the entries of a search.
    pub(super) fn check_search(&self, base: &str, urls: &[String]) -> Result<(), Fault> {
        self.check(&format!("a part of {base:?}"), urls, |dn, listed| dn.key() == listed.key())
    }

    /// Checks the referral that came in place of one entry, which may lie anywhere below the place that is listed.
    pub(super) fn check_read(&self, dn: &str, urls: &[String]) -> Result<(), Fault> {
        match self {
            Self::Ignored(_) if urls.is_empty() => Err(Fault::answer(format!("{dn:?} is referred to nowhere"))),
            _ => self.check(&format!("{dn:?}"), urls, Dn::is_within),
        }
    }

    fn check(&self, what: &str, urls: &[String], covers: fn(&Dn, &Dn) -> bool) -> Result<(), Fault> {
        let Self::Ignored(listed) = self else { return Ok(()) };
        let is_listed = |found: Target| {
            listed.iter().any(|it| (it.server.is_none() || it.server == found.server) && covers(&found.dn, &it.dn))
        };
        let others: Vec<_> = urls.iter().filter(|url| !Target::parse(url).is_some_and(is_listed)).collect();
        if others.is_empty() {
            return Ok(());
        }
        Err(Fault::Referral(format!("{what} is on another server, so the answer is partial: it refers to {others:?}")))
    }
}
