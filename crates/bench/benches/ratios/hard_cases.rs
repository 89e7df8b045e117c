//! What a decision costs, for each segment of its path, where the policy or the user is unusual.

use fastrand::Rng;
use serde_json::json;
use tagward_bench::{
    Fallible,
    table::{self, Target},
    timing::{by_turns, each},
    workload::{Asked, USUAL_ROWS, Workload},
};
use tagward_core::{Grant, Path, Permissions};

use crate::hash_trie;

type Case = (&'static str, fn(&mut Workload) -> Fallible, f64);

const CASES: [Case; 8] = [
    ("A user in 2,000 groups", many_groups, 5.0),
    ("5,000 grants on one node", crowded_node, 5.0),
    ("100,000 children of one folder", wide_folder, 5.0),
    ("Depth 64", deep_paths, 5.0),
    ("Names outside ASCII", |workload| respell(workload, |name| format!("Установка-{name}-É")), 5.0),
    ("Long names", |workload| respell(workload, |name| format!("{name}-of-the-northern-bottling-hall")), 5.0),
    ("Every feature in play", |workload| features(workload, "uns"), 5.0),
    ("Every feature, in another namespace", |workload| features(workload, "galaxy"), 1.1),
];

pub(crate) fn run() -> Fallible {
    let ordinary = Workload::new(USUAL_ROWS)?;
    for (name, change, most) in CASES {
        let mut hard = ordinary.clone();
        change(&mut hard)?;
        hash_trie::check(&hard)?;
        // Where questions lie in memory bears on the time, so the same questions are not asked from a copy.
        let questions = if hard.questions == ordinary.questions { &ordinary.questions } else { &hard.questions };
        let [hard, ordinary] = by_turns(
            11,
            [&mut for_each_segment(&hard, questions)?, &mut for_each_segment(&ordinary, &ordinary.questions)?],
        )?;
        table::times(&format!("{name} ÷ ordinary, for each segment"), &hard, &ordinary, Target::AtMost(most));
    }
    Ok(())
}

fn for_each_segment<'a>(workload: &Workload, questions: &'a [Asked]) -> Fallible<impl FnMut() -> Fallible<f64> + 'a> {
    let segments: usize = questions.iter().filter_map(|(_, scope)| scope.path()).map(Path::depth).sum();
    let policy = workload.compile()?;
    let mut time = each(questions, move |asked| policy.allows(asked));
    Ok(move || Ok(time()? * questions.len() as f64 / segments as f64))
}

fn grant(workload: &mut Workload, group: &str, at: Path, allow: Permissions) -> Fallible {
    workload.document.grants.push(Grant::allow(format!("group:{group}").parse()?, at, allow));
    Ok(())
}

/// The policy names 5,000 groups, and each of the user's is among them.
fn many_groups(workload: &mut Workload) -> Fallible {
    for (index, grant) in workload.document.grants.iter_mut().enumerate() {
        grant.to = Some(format!("group:group-{}", index % 5000).parse()?);
    }
    workload.groups = (0..5000).filter(|group| group % 5 < 2).map(|group| format!("group-{group}")).collect();
    Ok(())
}

/// Each is to another group, the user's among them, and every question passes that node.
fn crowded_node(workload: &mut Workload) -> Fallible {
    (0..5000).try_for_each(|group| grant(workload, &format!("group-{group}"), "uns".parse()?, Permissions::Browse))
}

/// Each child has a row, and each question is about one of them.
fn wide_folder(workload: &mut Workload) -> Fallible {
    let child = |index: usize| format!("galaxy/site/hall/folder/tag-{index}").parse::<Path>();
    let mut order: Vec<usize> = (0..workload.questions.len()).collect();
    Rng::with_seed(2).shuffle(&mut order);
    for ((_, scope), index) in workload.questions.iter_mut().zip(&order) {
        *scope = child(*index)?.into();
    }
    (0..order.len()).try_for_each(|it| grant(workload, &format!("group-{}", it % 500), child(it)?, Permissions::Read))
}

/// The plant hangs below 59 folders, each of which has a row.
fn deep_paths(workload: &mut Workload) -> Fallible {
    let folders: String = (0..59).map(|depth| format!("/folder-{depth}")).collect();
    let moved = |path: &Path| path.to_string().replacen("uns", &format!("galaxy{folders}"), 1).parse::<Path>();
    rewrite(workload, |path| Ok(moved(path)?))?;
    let stem = moved(&"uns".parse()?)?;
    (2..=60).try_for_each(|depth| grant(workload, &format!("group-{depth}"), stem.prefix(depth), Permissions::Browse))
}

fn respell(workload: &mut Workload, spell: fn(&str) -> String) -> Fallible {
    rewrite(workload, |path| {
        let below = path.segments().skip(1).map(|segment| spell(segment.as_str()));
        Ok(Path::from_segments(std::iter::once("uns".to_owned()).chain(below))?)
    })
}

fn rewrite(workload: &mut Workload, moved: impl Fn(&Path) -> Fallible<Path>) -> Fallible {
    for at in workload.document.grants.iter_mut().filter_map(|grant| grant.at.as_mut()) {
        *at = moved(at)?;
    }
    for (_, scope) in &mut workload.questions {
        *scope = moved(scope.path().ok_or("a scope has no path")?)?.into();
    }
    Ok(())
}

/// Roles, and every kind of declaration on the areas and lines of `namespace`. They change no answer.
fn features(Workload { document, .. }: &mut Workload, namespace: &str) -> Fallible {
    for role in 0..50 {
        let (name, members) = (format!("role-{role}"), [format!("group:group-{}", role * 5)]);
        let role = json!({"name": name, "members": members, "zones": ["Default"], "levels": ["Site/Hall"]});
        document.roles.push(serde_json::from_value(role)?);
        let grant = json!({"to": format!("role:{name}"), "security_group": "Pumps", "allow": ["WriteTune"]});
        document.grants.push(serde_json::from_value(grant)?);
    }
    document.grants.push(serde_json::from_value(json!({"preset": "RoleBasis", "at": "galaxy"}))?);
    for area in 0..10 {
        let (at, levels) = (format!("{namespace}/area-{area}"), json!({"any_of": ["Site"]}));
        let node = json!({"at": at, "id": at, "inherit": "namespace", "require": {"read": levels, "write": levels}});
        document.nodes.push(serde_json::from_value(node)?);
        for line in 0..10 {
            let at = format!("{at}/line-{line}");
            let node = json!({"at": at, "security_group": "Pumps", "classification": "Operate", "restrictions": []});
            document.nodes.push(serde_json::from_value(node)?);
        }
    }
    Ok(())
}
