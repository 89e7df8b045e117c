//! What the refreshes of one domain's users share. Each domain has its own, so that its outage delays no other's users.

use std::{sync::Mutex, time::Duration};

use tagward_core::{Moment, Name};
use tokio::sync::Semaphore;

use crate::resources::Resources;

pub(super) struct DomainRefreshes {
    /// Background refreshes use at most half of the domain's connections, which leaves the rest for sign-ins.
    pub(super) permits: Semaphore,
    /// When a refresh last found a domain that it needs unavailable, unless one has succeeded since.
    pub(super) outage: Mutex<Option<Moment>>,
    /// How long a request waits for a refresh.
    pub(super) timeout: Duration,
}

impl DomainRefreshes {
    fn new(connections: usize, timeout: Duration) -> Self {
        let permits = Semaphore::new(connections.div_ceil(2).min(Semaphore::MAX_PERMITS));
        Self { permits, outage: Mutex::default(), timeout: timeout + Duration::from_millis(100) }
    }
}

pub(super) struct RefreshLimits {
    first: DomainRefreshes,
    further: Vec<(Name, DomainRefreshes)>,
}

impl RefreshLimits {
    pub(super) fn new(from: &Resources) -> Self {
        let (ldap, database) = (from.settings.ldap.as_ref(), &from.settings.database);
        let (connections, timeout) =
            ldap.map_or((database.pool_size.get() as usize, database.timeout), |ldap| (ldap.pool_size, ldap.timeout));
        // A user of a further domain is looked up there, and then in the first.
        let further = ldap.into_iter().flat_map(|ldap| &ldap.domains).filter_map(|(name, domain)| {
            Some((name.to_uppercase().parse().ok()?, DomainRefreshes::new(domain.pool_size, domain.timeout + timeout)))
        });
        Self { first: DomainRefreshes::new(connections, timeout), further: further.collect() }
    }

    pub(super) fn of(&self, domain: Option<&Name>) -> &DomainRefreshes {
        self.further.iter().find(|(name, _)| Some(name) == domain).map_or(&self.first, |(_, limits)| limits)
    }
}
