//! On seeded random policies, every way of asking gives the same answer.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::{Value, json};
use tagward_client::{Mirror, OpenSession, Operation, Scope, Session};
use tagward_testbed::{Replica, Site, check_or_shrink, eventually};

use crate::{
    c_library::CProgram,
    client::{client, cluster, wait},
    rig::soak,
};

const USERS: [(&str, &[&str]); 3] = [("ana", &["operators", "Qualität"]), ("Jäger", &["operators"]), ("cy", &[])];
const SUBJECTS: &[&str] =
    &["group:operators", "group:QUALITÄT", "user:jäger", "role:Shift", "role:Anonymous", "role:AuthenticatedUser"];
const BITS: &[&str] =
    &["All", "All", "Operator", "Engineer", "Browse", "Read", "Write", "WriteTune", "Call", "EditHistory"];
const SCOPES: usize = 12;

struct Dice(Rng);

impl Dice {
    fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.0.usize(..items.len())].clone()
    }

    /// A namespace, and the path below it.
    fn place(&mut self, deepest: usize) -> (&'static str, String) {
        let segments: Vec<&str> = (0..self.0.usize(1..=deepest)).map(|_| self.pick(&["a", "A", r"p\/h"])).collect();
        (self.pick(&["uns", "galaxy"]), segments.join("/"))
    }

    fn path(&mut self, deepest: usize) -> String {
        let (namespace, below) = self.place(deepest);
        format!("{namespace}/{below}")
    }

    /// An object with some of these keys, each with one of its values.
    fn some_of(&mut self, choices: Value) -> Value {
        let keys: Vec<_> = choices.as_object().unwrap().iter().filter(|_| self.0.u8(..3) == 0).collect();
        keys.into_iter().map(|(key, values)| (key, self.pick(values.as_array().unwrap()))).collect()
    }

    fn grant(&mut self) -> Value {
        let (to, effect) = (self.pick(SUBJECTS), self.pick(&["allow", "allow", "allow", "allow", "deny"]));
        let at = if self.0.u8(..5) == 0 { self.pick(&["/", "uns", "galaxy"]).to_owned() } else { self.path(2) };
        json!({ "to": to, "at": at, effect: [self.pick(BITS)] })
    }

    fn policy(&mut self) -> Value {
        let paths: BTreeSet<String> = (0..8).map(|_| self.path(2).to_lowercase()).collect();
        let node = |path: String| {
            let mut node = self.some_of(json!({
                "inherit": ["none", "namespace"],
                "classification": [0, 1, 2, 3, 4, 5, 6],
                "restrictions": [["signing"], ["encryption", "browse"], []],
                "require": [{ "write": { "any_of": ["SecurityZones/Hall"] } }, { "read": { "all_of": ["Authenticated"] } }],
            }));
            (node["id"], node["at"]) = (json!(format!("id of {path}")), json!(path));
            node
        };
        let nodes: Vec<Value> = paths.into_iter().map(node).collect();
        json!({
            "cluster": "plant",
            "namespaces": [{ "name": "uns", "kind": "equipment" }, { "name": "galaxy", "kind": "folders", "case_sensitive": self.0.bool() }],
            "roles": [{ "name": "Shift", "members": ["group:operators"], "zones": ["Hall"] }],
            "nodes": nodes,
            "grants": (0..14).map(|_| self.grant()).collect::<Vec<_>>(),
        })
    }

    fn opening(&mut self) -> OpenSession {
        let mut opening = OpenSession::anonymous(cluster());
        opening.user = USERS.get(self.0.usize(..=USERS.len())).map(|(user, _)| user.to_string());
        let channel =
            json!({ "security_mode": ["Sign", "SignAndEncrypt"], "zones": [["Hall"]], "trusted_application": [true] });
        opening.channel = serde_json::from_value(self.some_of(channel)).unwrap();
        opening
    }
}

fn column(list: &Value, pointer: &str) -> Vec<Value> {
    list.as_array().unwrap().iter().map(|item| item.pointer(pointer).unwrap().clone()).collect()
}

/// Scopes, each as a namespace and the path below it, and operations.
type Questions = (Vec<(String, String)>, Vec<Operation>);

/// Asks each operation at each scope in every way, and gives the reasons that came up.
fn compare(
    replica: &Replica,
    key: &str,
    (session, in_c): (&Session, &mut CProgram),
    (places, operations): &Questions,
    dice: &mut Dice,
) -> Vec<Value> {
    let (gateway, id) = (replica.with_key(key), session.id());
    let mut scopes: Vec<Scope> =
        places.iter().map(|(namespace, below)| format!("{namespace}/{below}").parse().unwrap()).collect();
    let by_object = [
        json!({ "id": "id of uns/a" }),
        json!({ "cluster": "other", "namespace": "uns" }),
        json!({ "namespace": "galaxy", "tag": "a" }),
    ];
    scopes.extend(by_object.map(|scope| serde_json::from_value::<Scope>(scope).unwrap()));
    let shown = gateway.post("/v1/permissions", json!({ "session": id, "scopes": scopes })).expect(200);
    assert_eq!(shown["stamp"], json!(session.stamp()));
    for (scope, shown) in scopes.iter().zip(shown["results"].as_array().unwrap()) {
        let rights = session.permissions(scope);
        let (operations, level) = (Vec::from_iter(rights.operations()), rights.user_access_level());
        let mirrored = json!({ "operations": operations, "mask": rights.mask(), "user_access_level": level, "user_executable": rights.user_executable() });
        assert_eq!(*shown, mirrored, "{scope}");
    }
    let resources: Vec<Value> =
        places.iter().map(|(kind, id)| json!({ "resource": { "type": kind, "id": id } })).collect();
    let subjects = [
        Some(json!({ "type": "session", "id": id })),
        session.user().map(|user| json!({ "type": "user", "id": user })),
    ];
    let mut seen = Vec::new();
    for &operation in operations {
        let case = format!("{operation} {scopes:?}");
        let mirrored: Vec<Value> = scopes.iter().map(|scope| json!(session.authorize(operation, scope))).collect();
        let batch =
            gateway.post("/v1/authorize/batch", json!({ "session": id, "operation": operation, "scopes": scopes }));
        assert_eq!(column(&batch.expect(200)["results"], "/reason"), mirrored, "batch {case}");
        let listed = column(&shown["results"], "/operations")
            .into_iter()
            .map(|all| all.as_array().unwrap().contains(&json!(operation)));
        assert!(listed.eq(mirrored.iter().map(|reason| reason == "granted")), "permissions {case}");

        let checks: Vec<Value> = scopes.iter().map(|scope| json!({ "operation": operation, "scope": scope })).collect();
        let mut simulate = json!({ "channel": session.channel(), "checks": checks });
        session.user().into_iter().for_each(|user| simulate["user"] = json!(user));
        let simulated = replica.admin.post("/v1/clusters/plant/simulate", simulate).expect(200);
        assert_eq!(
            (column(&simulated["results"], "/reason"), &simulated["roles"]),
            (mirrored.clone(), &json!(session.roles())),
            "simulate {case}"
        );

        for subject in subjects.iter().flatten() {
            let (action, context) = (json!({ "name": operation }), json!({ "channel": session.channel() }));
            let request = json!({ "subject": subject, "action": action, "context": context, "evaluations": resources });
            let answers = gateway.post("/access/v1/evaluations", request).expect(200)["evaluations"].take();
            assert_eq!(column(&answers, "/context/reason"), mirrored[..places.len()], "AuthZEN {case}");
            assert!(
                column(&answers, "/decision").iter().zip(&mirrored).all(|(it, reason)| *it == (reason == "granted"))
            );
        }
        for (scope, reason) in scopes.iter().zip(&mirrored) {
            let single = gateway
                .post("/v1/authorize", json!({ "session": id, "operation": operation, "scope": scope }))
                .expect(200);
            assert_eq!(
                (&single["reason"], &single["provenance"]),
                (reason, &json!(session.provenance(operation, scope))),
                "single {case}"
            );
        }
        let (scope, with) = (dice.pick(&scopes), dice.pick(&scopes));
        let both = gateway
            .post("/v1/authorize", json!({ "session": id, "operation": operation, "scope": scope, "with": with }));
        assert_eq!(
            both.expect(200)["reason"],
            json!(session.authorize_with(operation, &scope, &with)),
            "{scope} with {with} {case}"
        );
        // C has paths and ids, but not the other forms of a scope.
        let in_both = &scopes[..=places.len()];
        for (scope, reason) in in_both.iter().zip(&mirrored) {
            let (with, rights) = (dice.pick(in_both), session.permissions(scope));
            let (reason, both) = (reason.as_str().unwrap(), session.authorize_with(operation, scope, &with));
            let (status, level) = (session.authorize(operation, scope).status_code(), rights.user_access_level());
            let [listed, executable] = [rights.allows(operation), rights.user_executable()].map(u8::from);
            let expected = format!(
                "{reason} {reason} {reason} {status} {both} {both} {listed} {} {level} {executable}",
                rights.mask()
            );
            assert_eq!(in_c.ask(operation, scope, &with), expected, "libtagward {scope} with {with} {case}");
        }
        seen.extend(mirrored);
    }
    seen
}

#[test]
fn single_batch_permissions_simulate_authzen_the_mirror_and_the_c_library_agree() {
    // No refresh comes between two ways of asking, so their stamps are the same too.
    let site = Site::embedded("sessions.max_staleness = '1d'\nsessions.membership_freshness = '1d'");
    USERS.iter().for_each(|(user, groups)| site.add_user(user, groups));
    let (key, replica) = (site.key("mirror", "--role gateway --mirror --assert-identity"), site.start());
    let mirror = wait(Mirror::connect(client(&[replica.port()], &key), cluster())).unwrap();
    let mut in_c = CProgram::start(&site, replica.url(), &key, &[]).unwrap();
    let (mut seen, mut installed) = (BTreeSet::new(), Value::Null);
    for seed in 0..12 * soak() as u64 {
        let mut dice = Dice(Rng::with_seed(seed));
        let (policy, opening) = (dice.policy(), dice.opening());
        let places = (0..SCOPES).map(|_| dice.place(5)).map(|(namespace, below)| (namespace.to_owned(), below));
        let questions: Questions = (places.collect(), Operation::ALL.to_vec());
        check_or_shrink(seed, &(policy, opening, questions), |(policy, opening, questions)| {
            // Opened under the generation before, so that it has to follow.
            let session = wait(mirror.open(opening.clone())).unwrap();
            in_c.open(opening);
            // Shrinking asks again under the same policy, which would make no new generation.
            if *policy != installed {
                let generation = replica.admin.install(&policy.to_string());
                installed = policy.clone();
                eventually("the mirror has it", || mirror.status().generation == Some(generation));
                eventually("libtagward has it", || in_c.generation() == generation);
            }
            let reasons = compare(&replica, &key, (&session, &mut in_c), questions, &mut Dice(dice.0.clone()));
            seen.extend(reasons.iter().map(|it| it.as_str().unwrap().to_owned()));
        });
    }
    let steps = "denied granted insecure_channel level_required no_grant not_writable signature_required unknown_scope wrong_cluster";
    assert_eq!(Vec::from_iter(seen).join(" "), steps, "the policies must reach every step");
}
