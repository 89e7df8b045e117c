//! A seeded plant five levels deep, a user, and the questions asked of it.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::json;
use tagward_core::{
    Channel, Document, Grant, Group, GroupName, Operation, Permissions, Policy, Principal, Question, Scope,
};

use crate::Fallible;

/// The size at which most things are measured.
pub const USUAL_ROWS: usize = 10_000;
/// The size of a very large site.
pub const MILLION: usize = 1_000_000;
/// Who asks.
pub const USER: &str = "operator";

const GROUPS: usize = 500;
const HELD: usize = 20;
const SCOPES: usize = 100_000;
/// Each level below the namespace: its name, and the children that each node above has there.
const LEVELS: [(&str, usize); 4] = [("area", 10), ("line", 10), ("equipment", 100), ("tag", 100)];

/// An operation and its scope.
pub type Asked = (Operation, Scope);

/// A policy, and one user's questions.
#[derive(Clone)]
pub struct Workload {
    /// Allows and denies to groups.
    pub document: Document,
    /// The user's groups.
    pub groups: Vec<String>,
    /// Each is of another tag, and one in ten is a write.
    pub questions: Vec<Asked>,
}

/// A workload's policy, and what its user holds there.
pub struct Compiled(pub Policy, pub Principal);

impl Compiled {
    /// tagward's answer.
    #[inline]
    pub fn allows(&self, (operation, scope): &Asked) -> bool {
        self.0.decide(&self.1, &Question::new(*operation, scope)).allows()
    }
}

impl Workload {
    /// The questions are the same at every size. Past a million rows, the plant has more areas.
    pub fn new(rows: usize) -> Fallible<Self> {
        let (mut rng, mut paths) = (Rng::with_seed(1), BTreeSet::new());
        while paths.len() < SCOPES {
            paths.insert(path(&mut rng, 1, LEVELS.len()));
        }
        let mut paths = Vec::from_iter(paths);
        rng.shuffle(&mut paths);
        let ask =
            |path: &String| Ok((if rng.u8(..10) == 0 { Operation::Write } else { Operation::Read }, path.parse()?));
        let questions = paths.iter().map(ask).collect::<Fallible<_>>()?;
        let groups = (0..GROUPS).step_by(GROUPS / HELD).map(|group| format!("group-{group}")).collect();
        Ok(Self { document: plant(&mut rng, rows)?, groups, questions })
    }

    /// Compiles it.
    pub fn compile(&self) -> Fallible<Compiled> {
        let groups = self.groups.iter().map(|name| name.parse::<GroupName>().map(Group::from));
        let (policy, groups) = (Policy::compile(&self.document)?, groups.collect::<Result<Vec<_>, _>>()?);
        let who = policy.principal(Some(&USER.parse()?), &groups, &Channel::default());
        Ok(Compiled(policy, who))
    }

    /// Fails unless `other` answers each question, in order, as tagward does.
    pub fn agrees(&self, other: &str, answers: impl IntoIterator<Item = bool>) -> Fallible {
        let ours = self.compile()?;
        match self.questions.iter().zip(answers).find(|(asked, answer)| ours.allows(asked) != *answer) {
            Some(((operation, scope), _)) => Err(format!("{other} gives another answer to {operation} {scope}").into()),
            None => Ok(()),
        }
    }
}

fn path(rng: &mut Rng, scale: usize, depth: usize) -> String {
    LEVELS.iter().take(depth).enumerate().fold("uns".to_owned(), |path, (index, (level, width))| {
        format!("{path}/{level}-{}", rng.usize(..if index == 0 { width * scale } else { *width }))
    })
}

/// Areas and lines have few rows however large the policy, or every group would hold everything.
fn plant(rng: &mut Rng, rows: usize) -> Fallible<Document> {
    let namespaces = json!([{"name": "uns", "kind": "equipment"}, {"name": "galaxy", "kind": "folders"}]);
    let mut document: Document = serde_json::from_value(json!({"cluster": "plant", "namespaces": namespaces}))?;
    let (scale, mut left) = (rows.div_ceil(MILLION), rows);
    let (reader, operator): (Permissions, Permissions) = ("ReadOnly".parse()?, "Operator".parse()?);
    for (depth, most) in [(1, 60), (2, 1000), (3, 100_000), (4, MILLION)] {
        let here = if depth == LEVELS.len() { left } else { (left / 2).min(most * scale) };
        left -= here;
        for _ in 0..here {
            let to = format!("group:group-{}", rng.usize(..GROUPS)).parse()?;
            let at = path(rng, scale, depth).parse()?;
            document.grants.push(match rng.u8(..20) {
                0 => Grant::deny(to, at, Permissions::Write),
                1..10 => Grant::allow(to, at, reader),
                _ => Grant::allow(to, at, operator),
            });
        }
    }
    // Rows come in no helpful order, and lie in memory as they do when they have been read.
    rng.shuffle(&mut document.grants);
    Ok(serde_json::from_slice(&serde_json::to_vec(&document)?)?)
}
