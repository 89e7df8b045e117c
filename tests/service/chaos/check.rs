//! Holds what the callers were told against what the servers stored.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde_json::{Value, json};
use tagward_testbed::Postgres;

use super::load::{Answer, SCOPES, Told};

/// The generations of several primaries in turn.
#[derive(Default)]
pub(super) struct History {
    /// The variant of each digest, and its place in the order in which they were first published.
    policies: HashMap<String, (u32, usize)>,
    stamps: HashSet<(u64, String)>,
}

impl History {
    /// Fails if a server's history ever goes back to an earlier policy.
    pub(super) fn of(primaries: &[&Postgres]) -> Self {
        let mut history = Self::default();
        for server in primaries {
            let rows = server.sql(
                "SELECT number, digest, substr(path, 13) FROM generations \
                 LEFT JOIN grants ON generation = generations.id AND path LIKE 'uns/variant/%' ORDER BY number",
            );
            let mut places = Vec::new();
            for row in rows.lines().map(|row| row.split('|').collect::<Vec<_>>()) {
                let new = (row[2].parse().unwrap(), history.policies.len());
                places.push(history.policies.entry(row[1].into()).or_insert(new).1);
                history.stamps.insert((row[0].parse().unwrap(), row[1].into()));
            }
            assert!(places.is_sorted_by(|earlier, later| earlier < later), "{rows}");
        }
        history
    }

    /// The variant and the place of the generation that an answer names.
    pub(super) fn find(&self, stamp: &Value) -> (u32, usize) {
        let digest = stamp["digest"].as_str().unwrap_or_else(|| panic!("{stamp} is no stamp"));
        assert!(self.stamps.contains(&(stamp["generation"].as_u64().unwrap(), digest.into())), "{stamp} is unknown");
        self.policies[digest]
    }
}

/// Each answer is what its stamp's policy says, no replica goes back to an earlier policy, and the trail of `primary`
/// has each allowed signed write once.
pub(super) fn check(history: &History, primary: &Postgres, told: &Told) {
    told.installs.iter().for_each(|(variant, installed)| assert_eq!(history.find(installed).0, *variant));

    let recorded = primary.sql("SELECT signer_comment || ' ' || generation FROM audit WHERE verdict = 'Allow'");
    let mut records = HashSet::new();
    recorded.lines().for_each(|record| assert!(records.insert(record), "{record} is in the trail twice"));
    let (mut reasons, mut latest) = (BTreeMap::<&str, u32>::new(), HashMap::new());
    for Answer { between, request, answer } in &told.answers {
        let reason = answer["reason"].as_str().unwrap();
        *reasons.entry(reason).or_default() += 1;
        if ["unknown_session", "session_stale", "policy_stale"].contains(&reason) {
            assert_eq!(answer["verdict"], "NotGranted");
            continue;
        }
        let (variant, place) = history.find(&answer["stamp"]);
        assert!(latest.insert(between, place) <= Some(place), "a replica went back: {request} got {answer}");
        let allowed = variant >> SCOPES.iter().position(|scope| request["scope"] == *scope).unwrap() & 1 == 1;
        let expected = if allowed { json!(["Allow", "granted"]) } else { json!(["NotGranted", "no_grant"]) };
        assert_eq!(json!([answer["verdict"], reason]), expected, "{request} got {answer}");
        if let Some(comment) = request["signature"]["comment"].as_str().filter(|_| allowed) {
            let record = format!("{comment} {}", answer["stamp"]["generation"]);
            assert!(records.contains(&*record), "the trail lacks {request}");
        }
    }
    eprintln!("{} installs, {} signed writes, answers: {reasons:?}", told.installs.len(), records.len());
}
