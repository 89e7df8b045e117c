//! Finds the name that was probably meant, when a policy names a user or group that no session can have.

use std::collections::BTreeSet;

use tagward_core::{GroupName, Name, nearest};

use crate::domains::Domains;
use crate::{Directory, Error};

/// A longer name has too many misspellings to ask for.
const LONGEST_NAME: usize = 32;

impl Directory {
    /// The own name of the account that `name` probably means: it is another way to sign in, lacks its domain, or has
    /// one typing error.
    pub async fn suggest_user(&self, name: &Name) -> Result<Option<Name>, Error> {
        if let Some(account) = self.lookup().find(name.as_str()).await? {
            return Ok(Some(account.name));
        }
        let (candidates, misspellings) = self.candidates(name);
        for candidate in candidates {
            // One domain's outage should not hide what another has.
            if let Some(found) = self.lookup().user_names(&[candidate]).await.unwrap_or_default().pop() {
                return Ok(Some(found));
            }
        }
        let found = self.lookup().user_names(&misspellings).await?;
        let best = nearest(&self.usual_spelling(name.as_str()), found.iter().map(Name::as_str));
        Ok(found.iter().find(|it| best.is_none_or(|best| best == it.as_str())).cloned())
    }

    /// The group that `name` probably means: it is written with a domain that it should not have, or lacks its domain.
    pub async fn suggest_group(&self, name: &Name) -> Option<GroupName> {
        for candidate in self.candidates(name).0.into_iter().map(GroupName::Short) {
            let lookup = self.lookup();
            // The built-in directory knows a group only by its members.
            let exists = match self.is_ldap() {
                true => lookup.check_group(&candidate).await == Ok(None),
                false => lookup.members(&candidate).await.is_ok_and(|members| !members.is_empty()),
            };
            if exists {
                return Some(candidate);
            }
        }
        None
    }

    /// The same name in each domain, the likeliest first. Then its misspellings in the likeliest domain.
    fn candidates(&self, name: &Name) -> (Vec<Name>, Vec<Name>) {
        let usual = self.usual_spelling(name.as_str());
        let bare = without_domain(&usual);
        let named_domain = usual.parse().ok().and_then(|usual| self.domain_of_user(&usual).cloned());
        let spell = |domain: Option<&Name>, text: &str| match domain {
            Some(domain) => format!("{domain}\\{text}").parse::<Name>().ok(),
            None => text.parse().ok(),
        };
        let further = self.ldap_domains().into_iter().flat_map(Domains::further_in_use);
        let mut domains: Vec<_> = [None].into_iter().chain(further.cloned().map(Some)).collect();
        domains.sort_by_key(|domain| *domain != named_domain);
        let elsewhere = domains.iter().filter_map(|domain| spell(domain.as_ref(), bare)).filter(|it| it != name);
        let misspelt = one_edit_away(bare).into_iter().filter_map(|text| spell(named_domain.as_ref(), &text));
        (elsewhere.collect(), misspelt.collect())
    }
}

/// `alice` for `CORP\alice` and for `alice@example.com`.
fn without_domain(name: &str) -> &str {
    name.rsplit_once('\\').map(|(_, name)| name).or_else(|| Some(name.rsplit_once('@')?.0)).unwrap_or(name)
}

/// Every text that differs by two swapped characters, or by one that is left out, added or replaced.
///
/// Asking for each of these uses the server's index. A search with wildcards could read the whole directory.
fn one_edit_away(name: &str) -> BTreeSet<String> {
    let chars: Vec<char> = name.to_lowercase().chars().collect();
    let mut edits = BTreeSet::new();
    for at in (0..=chars.len()).filter(|_| chars.len() <= LONGEST_NAME) {
        let (before, rest) = chars.split_at(at);
        let after = rest.get(1..).unwrap_or_default();
        let mut add = |middle: &[char], end: &[char]| edits.insert(before.iter().chain(middle).chain(end).collect());
        add(&[], after);
        if let [one, other, end @ ..] = rest {
            add(&[*other, *one], end);
        }
        for c in ('a'..='z').chain('0'..='9').chain(['.', '-', '_']) {
            add(&[c], rest);
            add(&[c], after);
        }
    }
    edits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_typing_error_is_undone() {
        for typed in ["alcie", "Alic", "lice", "allice", "alicee", "alike", "älice"] {
            assert!(one_edit_away(typed).contains("alice"), "{typed}");
        }
        assert!(!one_edit_away("alec").contains("alice"));
        assert!(one_edit_away(&"a".repeat(LONGEST_NAME + 1)).is_empty());
    }
}
