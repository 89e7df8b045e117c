//! The workload in Casbin: groups as roles, a line for each row, and a deny that overrides.

use casbin::{CoreApi, DefaultModel, Enforcer, MemoryAdapter, MgmtApi};
use tagward_bench::{
    Fallible,
    slice::group,
    workload::{USER, Workload},
};
use tagward_core::{Operation, Permissions};

/// The test that fails most often comes first.
const MODEL: &str = r#"
[request_definition]
r = sub, obj, act
[policy_definition]
p = sub, obj, act, eft
[role_definition]
g = _, _
[policy_effect]
e = some(where (p.eft == allow)) && !some(where (p.eft == deny))
[matchers]
m = keyMatch(r.obj, p.obj) && (p.act == "*" || p.act == r.act) && g(r.sub, p.sub)
"#;

pub(crate) struct Casbin(Enforcer);

impl Casbin {
    pub(crate) fn new(workload: &Workload) -> Fallible<Self> {
        let line = |grant: &tagward_core::Grant| {
            let (action, effect) = match grant.allow {
                None => ("Write", "deny"),
                Some(bits) => (if bits.contains(Permissions::Write) { "*" } else { "Read" }, "allow"),
            };
            vec![group(grant), format!("{}/*", grant.at.clone().unwrap_or_default()), action.into(), effect.into()]
        };
        let lines: std::collections::BTreeSet<_> = workload.document.grants.iter().map(line).collect();
        let groups = workload.groups.iter().map(|group| vec![USER.to_owned(), group.clone()]).collect();
        tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
            let mut enforcer = Enforcer::new(DefaultModel::from_str(MODEL).await?, MemoryAdapter::default()).await?;
            enforcer.add_policies(lines.into_iter().collect()).await?;
            enforcer.add_grouping_policies(groups).await?;
            Ok(Self(enforcer))
        })
    }

    pub(crate) fn allows(&self, (operation, path): &(Operation, String)) -> bool {
        self.0.enforce((USER, format!("{path}/"), operation.as_str())).unwrap_or(false)
    }
}
