//! Decides for a node that can be reached by more than one path, as in an OPC UA address space.

use super::{
    Policy, Principal,
    trie::ROOT,
    walk::{Party, Position},
};
use crate::{Classification, Operation, Path, Permissions, Reason, Scope};

impl Policy {
    /// Whether a row of the policy names this path, or one below it. Every other path only inherits.
    pub fn mentions(&self, path: &Path) -> bool {
        self.node_at(path).is_some()
    }

    /// What a second `route` to the node at `scope` has against an unsigned operation: `Granted` if nothing.
    ///
    /// The route's denies, restrictions, classification and requirements bind. Its allows count for nothing, so this
    /// never allows by itself: the answer for the node is the least of [`Policy::decide`] at `scope`, and of this for
    /// each other route. A route need not be a known scope. It binds as far as the policy mentions it.
    #[must_use]
    pub fn decide_route(&self, who: &Principal, operation: Operation, scope: &Scope, route: &Scope) -> Reason {
        if !self.derived(who) {
            return Reason::NoPolicy;
        }
        let nearest = |path: &Path| {
            let node =
                self.node_at(path).or_else(|| (1..path.depth()).rev().find_map(|n| self.node_at(&path.prefix(n))));
            Position { node: node.unwrap_or(ROOT), exact: false }
        };
        let (Some(own), Some(other)) = (self.locate(scope), route.path().map(nearest).or_else(|| self.locate(route)))
        else {
            return Reason::UnknownScope;
        };
        let walk = |position| self.walk::<true>(position, (Party::Session, who), operation, &mut ());
        let other = walk(other);
        let classification = other.classification.map(|(class, _)| class).filter(|_| operation.writes_value());
        // The route's classification can call for another right, which must be held at the node's own scope.
        let needed = classification.map_or(Permissions::empty(), |class| operation.needs(Some(class)));
        let own = if needed.is_empty() { Default::default() } else { walk(own) };

        if other.deny.intersects(other.blocking_bits(Party::Session, operation)) || own.deny.intersects(needed) {
            Reason::Denied
        } else if other.restrictions.is_some_and(|(list, _)| who.mode < list.mode_for(operation)) {
            Reason::InsecureChannel
        } else if classification == Some(Classification::ViewOnly) {
            Reason::NotWritable
        } else if classification.is_some_and(Classification::is_signed) {
            Reason::SignatureRequired
        } else if !own.allow.contains(needed) {
            Reason::NoGrant
        } else if other.lacks_level {
            Reason::LevelRequired
        } else {
            Reason::Granted
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::Channel;

    #[test]
    fn a_second_route_binds_and_its_allows_count_for_nothing() {
        let document = json!({
            "cluster": "c",
            "namespaces": [{"name": "n", "kind": "folders", "declared_only": true}],
            "grants": [
                {"to": "user:u", "at": "n/own", "allow": ["Operator"]},
                {"to": "user:u", "at": "n/tuner", "allow": ["Engineer"]},
                {"to": "user:u", "at": "n/tune", "allow": ["All"]},
                {"to": "user:u", "at": "n/denied", "deny": ["Write"]},
            ],
            "nodes": [
                {"at": "n/own"}, {"at": "n/tuner"}, {"at": "n/denied"}, {"at": "n/plain"},
                {"at": "n/tune", "classification": "Tune"},
                {"at": "n/view", "classification": "ViewOnly"},
                {"at": "n/secured", "classification": "SecuredWrite"},
                {"at": "n/secret", "restrictions": ["encryption"]},
                {"at": "n/room", "require": {"write": {"all_of": ["SecurityZones/Room"]}}},
            ],
        });
        let policy = Policy::compile(&serde_json::from_value(document).unwrap()).unwrap();
        let who = policy.principal(Some(&"u".parse().unwrap()), &[], &Channel::default());
        let decide = |operation, scope: &str, route: &str| {
            policy.decide_route(&who, operation, &scope.parse().unwrap(), &route.parse().unwrap())
        };
        for (route, write, read) in [
            ("n/plain/undeclared", Reason::Granted, Reason::Granted),
            ("elsewhere/x", Reason::Granted, Reason::Granted),
            ("n/denied/undeclared/x", Reason::Denied, Reason::Granted),
            ("n/secret", Reason::InsecureChannel, Reason::InsecureChannel),
            ("n/view", Reason::NotWritable, Reason::Granted),
            ("n/secured", Reason::SignatureRequired, Reason::Granted),
            ("n/tune", Reason::NoGrant, Reason::Granted),
            ("n/room", Reason::LevelRequired, Reason::Granted),
        ] {
            let answers = [Operation::Write, Operation::Read].map(|operation| decide(operation, "n/own", route));
            assert_eq!(answers, [write, read], "{route}");
        }
        assert_eq!(decide(Operation::Write, "n/tuner", "n/tune"), Reason::Granted);
        assert_eq!(decide(Operation::Read, "n/undeclared", "n/plain"), Reason::UnknownScope);
        assert_eq!(["n", "n/own", "n/own/x"].map(|path| policy.mentions(&path.parse().unwrap())), [true, true, false]);
    }
}
