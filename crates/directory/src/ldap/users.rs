//! Where users are in the directory, and the search for them.

use std::collections::HashSet;

use super::connection::Connection;
use super::entry::Entry;
use super::fault::Fault;

pub(super) struct Users {
    /// `user_base`. One base may lie below another.
    pub bases: Vec<String>,
    /// What an entry must match to be a user.
    pub filter: String,
}

impl Users {
    /// Every user who matches one of `alternatives`, once. All bases are searched, so that a name which is in two of
    /// them is found twice.
    pub(super) async fn search(
        &self,
        connection: &mut Connection,
        alternatives: &[String],
        attributes: &[&str],
    ) -> Result<Vec<Entry>, Fault> {
        let (mut users, mut seen) = (Vec::new(), HashSet::new());
        for base in &self.bases {
            let found = connection.search_any(base, &self.filter, alternatives, attributes).await?;
            users.extend(found.into_iter().filter(|user| seen.insert(user.dn.clone())));
        }
        Ok(users)
    }

    /// The base under which a user was found.
    pub(super) fn base_of(&self, user: &Entry) -> Option<&str> {
        let dn = user.parsed_dn().ok()?;
        self.bases.iter().map(String::as_str).find(|base| base.parse().is_ok_and(|base| dn.is_within(&base)))
    }
}
