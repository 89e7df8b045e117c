//! The requests that only Active Directory answers, which are needed when there are several domains.

use tagward_core::{AccountId, Group, GroupName, Name, Sid};
use tokio::time::Instant;

use super::active_directory::Domain;
use super::fault::Fault;
use super::{Ldap, Schema};
use crate::{Error, Refreshed};

/// Writes methods that each call Active Directory's method of the same name, with a connection from the pool.
macro_rules! requests {
    ($(fn $method:ident($($argument:ident: $type:ty),*) -> $answer:ty;)+) => {
        impl Ldap {$(
            pub(crate) async fn $method(&self, $($argument: $type,)* deadline: Instant) -> Result<$answer, Error> {
                let request = |mut connection| async move {
                    let Schema::ActiveDirectory(schema) = &self.schema else {
                        return Err(Fault::answer("only Active Directory has domains".to_owned()));
                    };
                    Ok((schema.$method(&mut connection, $($argument),*).await?, connection))
                };
                self.pool.run(deadline, request).await
            }
        )+}
    };
}

requests! {
    fn describe() -> (Domain, Sid);
    fn refresh_for_trust(id: &AccountId) -> (Refreshed, Vec<Sid>);
    fn holders(sids: &[Sid]) -> Vec<Name>;
    fn name_groups(sids: &[Sid]) -> Vec<Group>;
    fn groups_holding(sids: &[Sid]) -> Vec<Group>;
    fn foreign_members(group: &GroupName) -> Vec<Sid>;
    fn are_links_hidden() -> bool;
    fn trusted() -> Vec<String>;
}
