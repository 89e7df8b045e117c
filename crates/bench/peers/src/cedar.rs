//! The workload in Cedar: as one policy over prepared entities, and as a policy for each row.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    rc::Rc,
};

use cedar_policy::{
    Authorizer, Context, Decision, Entities, Entity, EntityId, EntityUid, PolicySet, Request, RestrictedExpression,
};
use tagward_bench::{
    Fallible,
    slice::{Slice, group, lineage, slicer},
    workload::{Asked, USER, Workload},
};
use tagward_core::Permissions;

/// Two ways to ask whether the user is in one of a set of groups. The quicker counts.
const FORMS: [&str; 2] = [
    r#"permit(principal, action, resource) when {
        if action == Action::"Read" then principal in resource.readers
        else principal in resource.writers && !(principal in resource.barred) };"#,
    r#"permit(principal, action, resource) when {
        if action == Action::"Read" then resource.readers.containsAny(principal.groups)
        else resource.writers.containsAny(principal.groups) && !resource.barred.containsAny(principal.groups) };"#,
];

pub(crate) struct Cedar {
    authorizer: Authorizer,
    policies: PolicySet,
    entities: Entities,
}

impl Cedar {
    fn new(policies: &str, entities: Entities) -> Fallible<Self> {
        Ok(Self { authorizer: Authorizer::new(), policies: policies.parse()?, entities })
    }

    pub(crate) fn allows(&self, request: &Request) -> bool {
        self.authorizer.is_authorized(request, &self.policies, &self.entities).decision() == Decision::Allow
    }
}

fn uid(kind: &str, id: &str) -> Fallible<EntityUid> {
    Ok(EntityUid::from_type_name_and_id(kind.parse()?, EntityId::new(id)))
}

fn set<'a>(groups: impl IntoIterator<Item = &'a String>) -> Fallible<RestrictedExpression> {
    let group = |name: &String| Ok(RestrictedExpression::new_entity_uid(uid("Group", name)?));
    Ok(RestrictedExpression::new_set(groups.into_iter().map(group).collect::<Fallible<Vec<_>>>()?))
}

fn user(workload: &Workload) -> Fallible<Entity> {
    let groups = workload.groups.iter().map(|name| uid("Group", name)).collect::<Fallible<_>>()?;
    Ok(Entity::new(uid("User", USER)?, [("groups".into(), set(&workload.groups)?)].into(), groups)?)
}

fn request((operation, _): &Asked, node: &str) -> Fallible<Request> {
    let (user, action) = (uid("User", USER)?, uid("Action", operation.as_str())?);
    Ok(Request::new(user, action, uid("Node", node)?, Context::empty(), None)?)
}

/// Each of the [`FORMS`], and a request for every question. Equal requests share their memory.
pub(crate) fn one_policy(workload: &Workload) -> Fallible<([Cedar; 2], Vec<Rc<Request>>)> {
    let mut shared = HashMap::new();
    let (slice, mut seen) = (slicer(&workload.document), BTreeSet::new());
    let (mut entities, mut requests) = (vec![user(workload)?], Vec::new());
    for asked in &workload.questions {
        let Slice { node, readers, writers, barred } = slice(&asked.1);
        requests.push(Rc::clone(shared.entry((asked.0, node.clone())).or_insert(Rc::new(request(asked, &node)?))));
        if seen.insert(node.clone()) {
            let sets = [("readers", set(&readers)?), ("writers", set(&writers)?), ("barred", set(&barred)?)];
            let attributes = HashMap::from(sets.map(|(name, set)| (name.to_owned(), set)));
            entities.push(Entity::new(uid("Node", &node)?, attributes, HashSet::new())?);
        }
    }
    let entities = Entities::from_entities(entities, None)?;
    let [first, second] = FORMS;
    Ok(([Cedar::new(first, entities.clone())?, Cedar::new(second, entities)?], requests))
}

/// Cedar, and a request for each of `questions`.
pub(crate) fn policy_per_row(workload: &Workload, questions: &[Asked]) -> Fallible<(Cedar, Vec<Request>)> {
    let mut policies = String::new();
    for grant in &workload.document.grants {
        let (effect, actions) = match grant.allow {
            None => ("forbid", r#"== Action::"Write""#),
            Some(bits) if bits.contains(Permissions::Write) => ("permit", r#"in [Action::"Read", Action::"Write"]"#),
            Some(_) => ("permit", r#"== Action::"Read""#),
        };
        let (to, at) = (group(grant), grant.at.clone().unwrap_or_default());
        policies += &format!(r#"{effect}(principal in Group::"{to}", action {actions}, resource in Node::"{at}");"#);
    }
    let (mut entities, mut requests) = (vec![user(workload)?], Vec::new());
    for asked in questions {
        let mut above = lineage(&asked.1).map(|path| uid("Node", &path.to_string())).collect::<Fallible<Vec<_>>>()?;
        entities.extend(above.pop().map(|tag| Entity::new_no_attrs(tag, above.into_iter().collect())));
        requests.push(request(asked, &asked.1.to_string())?);
    }
    Ok((Cedar::new(&policies, Entities::from_entities(entities, None)?)?, requests))
}
