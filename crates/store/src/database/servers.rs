//! Finds the primary among the hosts of a PostgreSQL URL, and finds it again after a promotion.

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use futures_util::{StreamExt as _, future::join_all, stream::FuturesUnordered};
use tokio::time::{Instant, timeout, timeout_at};

use super::{
    host::{Connected, Host, HostFault},
    primary::PrimaryCheck,
    tls::TlsFiles,
    url::PostgresUrl,
};

/// What one host of the URL was found to be.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HostReport {
    /// Its name and port.
    pub host: String,
    /// `None` if it is the primary.
    pub fault: Option<HostFault>,
    /// Whether it is the primary and will not give its timeline, so that a former primary cannot be recognised.
    pub hides_timeline: bool,
}

pub(crate) struct Servers {
    hosts: Vec<Host>,
    files: TlsFiles,
    connect_timeout: Duration,
    /// The index of the host that was the primary last.
    current: Mutex<Option<usize>>,
    pub(crate) primary: PrimaryCheck,
    pub(crate) warnings: Vec<String>,
}

type Outcome = (usize, Result<Connected, HostFault>);

impl Servers {
    pub(super) fn new(PostgresUrl { hosts, has_hostaddr, files, connect_timeout, warnings }: PostgresUrl) -> Self {
        let hosts = hosts.into_iter().map(|options| Host::new(options, has_hostaddr)).collect();
        Self { hosts, files, connect_timeout, current: Mutex::default(), primary: PrimaryCheck::default(), warnings }
    }

    pub(crate) fn has_several_hosts(&self) -> bool {
        self.hosts.len() > 1
    }

    fn current(&self) -> MutexGuard<'_, Option<usize>> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How long one host is waited for while another might do.
    fn patience(&self) -> Duration {
        self.connect_timeout / 3
    }

    fn no_answer(&self) -> HostFault {
        HostFault::Unreachable(format!("no answer within {:?}", self.connect_timeout))
    }

    async fn attempt(&self, (index, host): (usize, &Host)) -> Outcome {
        let connecting = Box::pin(host.connect(&self.files, &self.primary, self.patience()));
        (index, timeout(self.connect_timeout, connecting).await.unwrap_or_else(|_| Err(self.no_answer())))
    }

    /// Connects to the host that was the primary last. If that fails or is slow, it asks all the others at once.
    pub(crate) async fn connect(&self) -> Result<Connected, HostFault> {
        let (current, mut until) = (*self.current(), Instant::now() + self.connect_timeout);
        let (first, others): (Vec<_>, Vec<_>) = self.hosts.iter().enumerate().partition(|it| Some(it.0) == current);
        let (mut attempts, mut outcomes) = (FuturesUnordered::new(), Vec::new());
        for host in first {
            attempts.push(self.attempt(host));
        }
        match timeout(self.patience(), attempts.next()).await {
            Ok(Some((_, outcome @ (Ok(_) | Err(HostFault::Full(_)))))) => return outcome,
            failed => outcomes.extend(failed.ok().flatten()),
        }
        for host in others {
            attempts.push(self.attempt(host));
        }
        while let Ok(Some(outcome)) = timeout_at(until, attempts.next()).await {
            // The first to call itself the primary may be a former one, which only a later answer can show.
            if outcome.1.is_ok() {
                until = until.min(Instant::now() + self.patience());
            }
            outcomes.push(outcome);
        }
        let (mut chosen, mut faults) = (None, vec![self.no_answer(); self.hosts.len()]);
        for (index, outcome) in self.choose(outcomes) {
            match (outcome, faults.get_mut(index)) {
                (Ok(connected), _) if chosen.is_none() => chosen = Some(connected),
                (Err(fault), Some(place)) => *place = fault,
                _ => {}
            }
        }
        chosen.ok_or_else(|| summary(faults))
    }

    /// Checks the answers against each other, and makes the best host the current one. It comes first in the result.
    fn choose(&self, outcomes: Vec<Outcome>) -> Vec<Outcome> {
        let check = |connected: Connected| Ok(self.primary.check(connected.role).map(|()| connected)?);
        let mut outcomes =
            Vec::from_iter(outcomes.into_iter().map(|(index, outcome)| (index, outcome.and_then(check))));
        let mut current = self.current();
        outcomes.sort_by_key(|(index, outcome)| (outcome.is_err(), Some(*index) != *current, *index));
        if let Some((index, Ok(_))) = outcomes.first()
            && current.replace(*index).is_some_and(|before| before != *index)
        {
            let host = self.hosts.get(*index).map(Host::name);
            tracing::warn!(host, "another host of database_url is the primary now");
        }
        outcomes
    }

    /// Asks every host what it is. If one has been promoted, connections to the former primary are refused from now on.
    pub(crate) async fn survey(&self) -> Vec<HostReport> {
        let mut attempts = Vec::new();
        for host in self.hosts.iter().enumerate() {
            attempts.push(self.attempt(host));
        }
        let (mut outcomes, mut reports) = (self.choose(join_all(attempts).await), Vec::new());
        outcomes.sort_by_key(|(index, _)| *index);
        for (host, (_, outcome)) in self.hosts.iter().zip(outcomes) {
            let hides_timeline = outcome.as_ref().is_ok_and(|connected| connected.role.timeline.is_none());
            reports.push(HostReport { host: host.name(), fault: outcome.as_ref().err().cloned(), hides_timeline });
            if let Ok(connected) = outcome {
                connected.close().await;
            }
        }
        reports
    }
}

/// One fault for all hosts. They are given by number, since the text may reach a caller who should not learn names.
fn summary(faults: Vec<HostFault>) -> HostFault {
    match <[_; 1]>::try_from(faults) {
        Ok([only]) => only,
        Err(faults) => {
            let each = Vec::from_iter((1..).zip(&faults).map(|(number, fault)| format!("host {number}: {fault}")));
            let is_full = faults.iter().any(|fault| matches!(fault, HostFault::Full(_)));
            let text = format!("no host of database_url answers as the primary ({})", each.join("; "));
            if is_full { HostFault::Full(text) } else { HostFault::Unreachable(text) }
        }
    }
}
