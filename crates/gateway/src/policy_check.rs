//! Warns of what the policy says about nodes that the upstream does not have. A deny at such a path protects nothing.

use std::sync::Arc;

use tagward_client::Mirror;
use tagward_core::{Path, Policy, Tree};

use crate::{
    access::EVENT_TYPES,
    metrics::METRICS,
    space::{Space, Upstream},
};

/// How many paths of each kind are named.
const NAMED: usize = 20;

pub(crate) struct PolicyCheck {
    mirror: Mirror,
    upstream: Arc<Upstream>,
    /// The generation and the space that were last checked.
    checked: Option<(Option<u64>, u64)>,
    last_warnings: Vec<String>,
}

impl PolicyCheck {
    pub(crate) fn new(mirror: Mirror, upstream: Arc<Upstream>) -> Self {
        Self { mirror, upstream, checked: None, last_warnings: Vec::new() }
    }

    /// This also places the nodes under the policy, so that no client has to wait for that.
    pub(crate) fn check(&mut self) {
        let Ok(space) = self.upstream.space() else { return };
        let now = Some((self.mirror.status().generation, space.serial));
        if std::mem::replace(&mut self.checked, now) == now {
            return;
        }
        let no_policy =
            || vec![format!("the cluster {} has no policy yet, so everything is refused", self.mirror.cluster())];
        let warnings = tokio::task::block_in_place(|| {
            self.mirror.with_policy(|policy| warnings(&space, policy)).unwrap_or_else(no_policy)
        });
        if warnings != self.last_warnings {
            warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            self.last_warnings = warnings;
        }
    }

    /// Checks each new generation and each new scan, for ever.
    pub(crate) async fn run(mut self) {
        let (mut policies, mut spaces) = (self.mirror.changes(), self.upstream.watch());
        loop {
            self.check();
            tokio::select! {
                () = policies.next() => {}
                _ = spaces.changed() => {}
            }
        }
    }
}

fn warnings(space: &Space, policy: &Policy) -> Vec<String> {
    let (placement, mut warnings) = (space.placement(policy), Vec::new());
    let declares = |name: &str| name.parse().is_ok_and(|name: Path| policy.mentions(&name));
    if let Some(namespace) =
        space.layout.namespace().filter(|name| !policy.namespaces().iter().any(|it| it.name == **name))
    {
        warnings.push(format!("the policy has no namespace {namespace}, so every node of the upstream is refused"));
    }
    if !declares(EVENT_TYPES) {
        warnings.push(format!("the policy has no namespace {EVENT_TYPES}, so no client gets events or alarms"));
    }

    // The index of the policy's rows takes a while to build.
    let rows = (!placement.missing.is_empty()).then(|| Tree::new(policy));
    let has_deny = |path: &&Path| {
        rows.as_ref()
            .and_then(|rows| rows.get(path))
            .is_some_and(|row| row.grants.iter().any(|grant| !grant.deny.is_empty()))
    };
    let (denies, others): (Vec<&Path>, Vec<&Path>) = placement.missing.iter().partition(has_deny);
    METRICS.missing_policy_paths.set(placement.missing.len() as i64);
    METRICS.missing_deny_paths.set(denies.len() as i64);
    for (paths, says) in [(denies, "has a deny at"), (others, "names")] {
        warnings.extend(
            paths.iter().take(NAMED).map(|path| format!("the policy {says} {path}, which the upstream does not have")),
        );
        if paths.len() > NAMED {
            warnings
                .push(format!("the policy {says} {} more paths that the upstream does not have", paths.len() - NAMED));
        }
    }
    warnings
}
