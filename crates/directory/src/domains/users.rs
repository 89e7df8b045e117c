//! Finds the domain, and the account in it, that a user's name means.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tagward_core::Name;
use tokio::time::{Duration, Instant, timeout_at};

use super::{Domain, Domains};
use crate::{Account, Error};

/// When one domain has a principal name, the longest wait for the domains that are not expected to have it too.
const GRACE: Duration = Duration::from_secs(1);

impl Domains {
    /// The one account with this name. Each domain that is asked has its own timeout, counted from `began`.
    pub(crate) async fn find(&self, typed: &str, began: Instant) -> Result<Option<Account>, Error> {
        let mut accounts = match typed.trim().rsplit_once('@') {
            Some((_, suffix)) if !typed.contains('\\') && !self.further.is_empty() => {
                self.find_principal(typed, &suffix.to_lowercase(), began).await?
            }
            _ => self.find_in(self.typed_domain(typed), typed, began).await?,
        };
        if accounts.len() > 1 {
            tracing::warn!(name = ?typed, "several LDAP entries have this user name, so none of them can sign in");
            return Ok(None);
        }
        Ok(accounts.pop())
    }

    /// The domain that `IT\alice`, `it.example.com\alice` or `alice@it.example.com` names, or else the first.
    fn typed_domain(&self, typed: &str) -> &Domain {
        let typed = typed.trim();
        let named = typed.split_once('\\').map(|(domain, _)| domain).or_else(|| Some(typed.rsplit_once('@')?.1));
        named.and_then(|named| self.with_dns_name(&named.to_lowercase())).unwrap_or_else(|| self.split(typed).0)
    }

    async fn find_in(&self, domain: &Domain, typed: &str, began: Instant) -> Result<Vec<Account>, Error> {
        let mut accounts = domain.find(typed, began + domain.ldap.timeout()).await?;
        accounts.retain(|account| domain.prefix.is_some() || !self.is_imitation(&account.name));
        Ok(accounts)
    }

    /// The accounts that have this principal name, in any domain that may have it.
    ///
    /// A domain's DNS name is a suffix for that domain, and for the first, whose accounts are often given the company's
    /// addresses. Any other suffix may be in every domain. A domain that does not answer is an error if it is the first,
    /// if it is known to use the suffix, or if no other has the name.
    async fn find_principal(&self, typed: &str, suffix: &str, began: Instant) -> Result<Vec<Account>, Error> {
        let owner = self.with_dns_name(suffix);
        let is_needed = |domain: &Domain| domain.prefix.is_none() || domain.uses_suffix(suffix);
        let may_have_it =
            |domain: &&Domain| domain.prefix.is_none() || owner.is_none_or(|owner| std::ptr::eq(owner, *domain));
        let mut awaited: Vec<&Domain> = self.all().filter(may_have_it).collect();
        let mut answers = FuturesUnordered::new();
        for &domain in &awaited {
            answers.push(async move { (domain, self.find_in(domain, typed, began).await) });
        }
        let grace_ends = began + GRACE.min(self.first.ldap.timeout() / 5);
        let (mut accounts, mut failure) = (Vec::new(), None);
        loop {
            let next = if accounts.is_empty() || awaited.iter().any(|domain| is_needed(domain)) {
                answers.next().await
            } else if awaited.iter().all(|domain| domain.is_down()) {
                None
            } else {
                timeout_at(grace_ends, answers.next()).await.ok().flatten()
            };
            let Some((domain, answer)) = next else { break };
            awaited.retain(|other| !std::ptr::eq(*other, domain));
            match answer {
                Ok(found) if found.is_empty() => {}
                Ok(found) => {
                    domain.remember_suffix(suffix);
                    accounts.extend(found);
                }
                Err(error) if is_needed(domain) => return Err(error),
                Err(error) => failure = Some(error),
            }
        }
        failure.filter(|_| accounts.is_empty()).map_or(Ok(accounts), Err)
    }

    /// A typed name as a policy would write it, as far as that is known without asking: `IT\alice` for
    /// `alice@it.example.com`, and `alice` for `CORP\alice`.
    pub(crate) fn usual_spelling(&self, typed: &str) -> String {
        let domain = self.typed_domain(typed);
        let name = domain.ldap.known_domain().and_then(|names| names.account_name(typed)?.parse::<Name>().ok());
        name.map_or_else(|| typed.trim().to_owned(), |name| domain.qualify(&name).to_string())
    }

    /// The own names of the accounts that the servers find by these names.
    pub(crate) async fn user_names(&self, names: &[Name], began: Instant) -> Result<Vec<Name>, Error> {
        let mut found = Vec::new();
        for domain in self.all() {
            let split = names.iter().map(|name| self.split(name.as_str()));
            let own: Vec<&str> =
                split.filter(|(of, name)| std::ptr::eq(*of, domain) && !name.is_empty()).map(|it| it.1).collect();
            if !own.is_empty() {
                let deadline = began + domain.ldap.timeout();
                domain.confirm_prefix(deadline).await?;
                found.extend(domain.ldap.user_names(&own, deadline).await?.iter().map(|name| domain.qualify(name)));
            }
        }
        Ok(found)
    }
}
