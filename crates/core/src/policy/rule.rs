//! The compiled form of a grant.

use crate::Permissions;

/// What one subject is allowed and denied at one node or in one security group. `deny` includes the refining bits.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Rule {
    pub(crate) subject: u32,
    pub(crate) allow: Permissions,
    pub(crate) deny: Permissions,
}

impl Rule {
    /// The rule for `subject` in the sorted `rules`, or an empty rule if there is none.
    pub(crate) fn find(rules: &[Self], subject: u32) -> Self {
        let index = rules.binary_search_by_key(&subject, |rule| rule.subject).ok();
        index.and_then(|index| rules.get(index)).copied().unwrap_or_default()
    }

    pub(crate) fn bits(&self) -> [Permissions; 2] {
        [self.allow, self.deny]
    }
}
