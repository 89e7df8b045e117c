//! Checks that a further domain and the first one fit together.

use futures_util::future::join_all;
use tagward_core::{Dn, GroupName};

use super::{Domain, Domains, TrustDiagnosis};
use crate::Error;
use crate::ldap::{dns_name_of, issuer_of};

impl Domains {
    /// Within one forest, groups hold members by DN and not as foreign security principals. The first domain's groups
    /// would then be missed without an error, so that is refused.
    pub(super) async fn check_separate(&self, further: &Domain) -> Result<(), Error> {
        let (first, other) =
            (self.first.describe(self.first.deadline()).await?, further.describe(further.deadline()).await?);
        let problem = if first.names.forest == other.names.forest {
            "is in the forest of the first domain, and a further domain must be in another forest"
        } else if first.names.netbios_name == other.names.netbios_name {
            "has the NetBIOS name of the first domain"
        } else if self.all().filter_map(Domain::described).filter(|it| it.sid == other.sid).count() > 1 {
            "has the SID of another domain"
        } else {
            return Ok(());
        };
        Err(Error::Unavailable(format!("the domain {} {problem}", further.dns_name)))
    }

    pub(crate) async fn diagnose_trusts(&self) -> Vec<TrustDiagnosis> {
        let named = self.further.iter().filter_map(|further| Some((further.prefix.clone()?, further)));
        let mut diagnoses = Vec::new();
        for (domain, further) in named {
            diagnoses.push(async move { TrustDiagnosis { domain, trusted: self.is_trusted(further).await } });
        }
        join_all(diagnoses).await
    }

    pub(crate) async fn may_miss_hidden_groups(&self) -> bool {
        !self.further.is_empty() && self.first.ldap.are_links_hidden(self.first.deadline()).await == Ok(true)
    }

    pub(crate) async fn may_miss_members_of(&self, group: &GroupName) -> bool {
        let GroupName::Sid(sid) = group else { return false };
        let first = self.first.described().map(|it| &it.sid);
        issuer_of(sid).is_none_or(|issuer| first == Some(&issuer)) && self.may_miss_hidden_groups().await
    }

    async fn is_trusted(&self, further: &Domain) -> Result<bool, Error> {
        self.check_separate(further).await?;
        let forest = further.described().and_then(|it| it.names.forest.parse::<Dn>().ok()).map(|dn| dns_name_of(&dn));
        let trusted = self.first.ldap.trusted(self.first.deadline()).await?;
        Ok(trusted.iter().any(|partner| *partner == further.dns_name || Some(partner) == forest.as_ref()))
    }
}
