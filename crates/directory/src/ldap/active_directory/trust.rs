//! What each side of a trust between two forests is asked.

use tagward_core::{AccountId, Group, GroupName, Name, Sid};

use super::domain::Domain;
use super::{ActiveDirectory, foreign, groups};
use crate::Refreshed;
use crate::ldap::connection::Connection;
use crate::ldap::fault::Fault;

/// The user's groups without the domain-local ones, which count only at home.
const CROSSING_GROUPS: &str = "tokenGroupsGlobalAndUniversal";

/// The side that is trusted: the user's own domain.
impl ActiveDirectory {
    /// The user at home, and the SIDs that a trusting domain would be shown: the user's own, and those of their global
    /// and universal groups.
    pub(in crate::ldap) async fn refresh_for_trust(
        &self,
        connection: &mut Connection,
        id: &AccountId,
    ) -> Result<(Refreshed, Vec<Sid>), Fault> {
        self.refresh_with(connection, id, &["objectSid", CROSSING_GROUPS]).await
    }

    /// The users who would show one of these SIDs to a trusting domain.
    pub(in crate::ldap) async fn holders(&self, connection: &mut Connection, sids: &[Sid]) -> Result<Vec<Name>, Fault> {
        let (root, mut filters) = (&self.domain(connection).await?.root, groups::with_sids(sids));
        let mut crossing = Vec::new();
        for group in connection.search_any(root, groups::GROUPS, &filters, groups::ATTRIBUTES).await? {
            if !groups::is_domain_local(&group)? {
                crossing.push(group);
            }
        }
        filters.extend(groups::member_filters(&groups::with_nested(connection, root, crossing).await?)?);
        self.enabled_users(connection, &filters).await
    }

    pub(in crate::ldap) async fn name_groups(
        &self,
        connection: &mut Connection,
        sids: &[Sid],
    ) -> Result<Vec<Group>, Fault> {
        let root = &self.domain(connection).await?.root;
        groups::named(connection, root, sids.to_vec()).await
    }

    /// The domain's names and its SID.
    pub(in crate::ldap) async fn describe(&self, connection: &mut Connection) -> Result<(Domain, Sid), Fault> {
        let domain = self.domain(connection).await?;
        Ok((domain.clone(), domain.read_sid(connection).await?))
    }
}

/// The side that trusts: the plant's domain.
impl ActiveDirectory {
    pub(in crate::ldap) async fn groups_holding(
        &self,
        connection: &mut Connection,
        sids: &[Sid],
    ) -> Result<Vec<Group>, Fault> {
        let root = &self.domain(connection).await?.root;
        foreign::groups_holding(connection, root, sids, self.max_groups).await
    }

    /// The SIDs from other forests that are in a group, or in one within it.
    pub(in crate::ldap) async fn foreign_members(
        &self,
        connection: &mut Connection,
        name: &GroupName,
    ) -> Result<Vec<Sid>, Fault> {
        let nested = self.with_nested(connection, name).await?;
        foreign::members(connection, &nested).await
    }

    pub(in crate::ldap) async fn are_links_hidden(&self, connection: &mut Connection) -> Result<bool, Fault> {
        let root = &self.domain(connection).await?.root;
        foreign::are_links_hidden(connection, root).await
    }

    pub(in crate::ldap) async fn trusted(&self, connection: &mut Connection) -> Result<Vec<String>, Fault> {
        let root = &self.domain(connection).await?.root;
        foreign::trusted(connection, root).await
    }
}
