//! Goes through the open sessions of all replicas, and finds those that a change takes something from.

use std::time::{Duration, Instant};

use tagward_api::{SessionLoss, SessionLosses};
use tagward_core::{
    Name,
    review::{Comparison, Plan},
};
use tagward_store::{Session, SessionFilter};
use tokio::runtime::Handle;

use crate::database::Database;

const TIMEOUT: Duration = Duration::from_secs(10);
const PAGE: usize = 1000;
const LISTED: usize = 200;
const LINES: usize = 5;

/// Without a `comparison`, no session loses anything. This blocks, since a comparison cannot move between threads.
pub(super) fn session_losses(
    (database, idle): (&Database, Duration),
    cluster: &Name,
    comparison: Option<&mut Comparison<'_>>,
    most: Option<u64>,
) -> SessionLosses {
    let mut found = SessionLosses::default();
    // Sessions that cannot be read must not stop a change, but the plan must say that they were not checked.
    found.stopped = check_sessions((database, idle), cluster, comparison, most, &mut found).err();
    found
}

fn check_sessions(
    (database, idle): (&Database, Duration),
    cluster: &Name,
    comparison: Option<&mut Comparison<'_>>,
    most: Option<u64>,
    found: &mut SessionLosses,
) -> Result<(), String> {
    let (runtime, began) = (Handle::current(), Instant::now());
    let mut filter = SessionFilter { clusters: Some(vec![cluster.clone()]), ..SessionFilter::default() };
    let count = database.query("count_sessions", |store| store.count_sessions(&filter, idle));
    found.open = runtime.block_on(count).map_err(|error| error.to_string())?;
    let Some(comparison) = comparison else {
        found.checked = found.open;
        return Ok(());
    };
    loop {
        let page = database.query("list_sessions", |store| store.list_sessions(&filter, idle, PAGE));
        let page = runtime.block_on(page).map_err(|error| error.to_string())?;
        for session in &page {
            if most == Some(found.checked) {
                return Err("no more were asked for".into());
            }
            if began.elapsed() > TIMEOUT {
                return Err(format!("the check stops after {} seconds", TIMEOUT.as_secs()));
            }
            check(comparison, session, found);
        }
        match page.last().filter(|_| page.len() == PAGE) {
            Some(last) => filter.after = Some((last.key_name.clone(), last.id.clone())),
            None => break,
        }
    }
    // Sessions may have opened or closed since they were counted.
    found.open = found.checked;
    Ok(())
}

fn check(comparison: &mut Comparison<'_>, session: &Session, found: &mut SessionLosses) {
    found.checked += 1;
    found.open = found.open.max(found.checked);
    if session.membership.as_ref().is_some_and(|membership| membership.disabled) {
        return;
    }
    let identity = session.membership.as_ref().map(|membership| &membership.identity);
    let (user, groups) = (identity.map(|it| &it.user), identity.map_or(&[][..], |it| &it.groups));
    let Some(lost) = comparison.losses(user, groups, &session.channel) else { return };
    found.losing += 1;
    if found.listed.len() < LISTED {
        let (loses, more) = in_words(&lost);
        let (gateway, id) = (session.key_name.clone(), session.id.clone());
        found.listed.push(SessionLoss { gateway, id, user: user.cloned(), loses, more });
    }
}

/// The first lines, and how many more there are.
fn in_words(lost: &Plan) -> (Vec<String>, usize) {
    let by_path = lost.changes.iter().flat_map(|change| {
        change.areas.iter().map(|area| format!("{} {area}", tagward_core::review::words(&change.abilities)))
    });
    let by_id = lost.addresses.iter().map(|change| {
        let text = change.to_string();
        let first = text.lines().next().unwrap_or_default().trim_start_matches(['-', '~', ' ']);
        format!("access by id, since {first}")
    });
    let all = lost.changes.iter().map(|change| change.areas.len()).sum::<usize>() + lost.addresses.len();
    (by_path.chain(by_id).take(LINES).collect(), all.saturating_sub(LINES))
}
