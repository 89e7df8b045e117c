//! One small plant that has every feature, and short ways to ask about it.

use tagward_core::{AccountId, Channel, Document, Group, GroupName, Identity, Limits, Policy, Principal, Signer};

pub(crate) const PLANT: &str = r#"
cluster: brewery
namespaces: [{name: galaxy, kind: folders}]
roles:
  - {name: Brewer, members: ["group:brewers"], levels: [Site/Hall]}
grants:
  - {to: "role:Anonymous", at: /, allow: [Read]}
  - {to: "role:Brewer", at: galaxy/Hall, allow: [Operator]}
  - {to: "group:archivists", at: galaxy, allow: [InsertHistory]}
  - {to: "group:archivists", at: galaxy/Hall, allow: [ModifyHistory, Read]}
  - {to: "group:fitters", security_group: Pumps, allow: [Browse, Write]}
  - {to: "group:chemists", at: galaxy/Hall, allow: [VerifyWrite]}
  - {to: "group:trainees", at: galaxy, deny: [Write]}
  - {to: "group:trainees", security_group: Pumps, deny: [Call]}
nodes:
  - {at: galaxy/Hall/Pump, id: i=1, security_group: Pumps, classification: Operate}
  - {at: galaxy/Hall/Valve, require: {write: {any_of: [Site/Hall, Site/Cellar]}}}
  - {at: galaxy/Hall/Valve/Batch, classification: VerifiedWrite}
  - {at: galaxy/Hall/Release, classification: SecuredWrite}
  - {at: galaxy/Hall/Note, classification: FreeAccess}
  - {at: galaxy/Hall/Total, classification: ViewOnly}
  - {at: galaxy/Hall/Recipe, inherit: none, restrictions: [encryption, browse], require: {read: {all_of: [Public]}}}
"#;

pub(crate) fn read(text: &str) -> Document {
    tagward_formats::policy::read(text.as_bytes(), &Limits::default()).unwrap_or_else(|why| panic!("{why}:\n{text}"))
}

pub(crate) fn compile(text: &str) -> Policy {
    Policy::compile(&read(text)).unwrap()
}

/// Someone in these groups. The list is the account too.
fn identity(groups: &str) -> Identity {
    let names = groups.split_whitespace().map(|name| Group::from(name.parse::<GroupName>().unwrap()));
    Identity { account: AccountId::new(groups), user: "someone".parse().unwrap(), groups: names.collect() }
}

pub(crate) fn session(policy: &Policy, groups: &str) -> Principal {
    policy.principal_of(Some(&identity(groups)), &Channel::default())
}

pub(crate) fn signer(policy: &Policy, groups: &str) -> Signer {
    policy.signer(&identity(groups), &Channel::default())
}
