//! Asks the directory whether a session can have each of the users and groups that a policy names.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Mutex,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use tagward_core::{GroupName, Name, Quoted, Subject};
use tagward_directory::{Directory, Error, UnusableGroup};

use crate::{concurrency::lock, directory::DirectoryClient};

/// Leaves most of the directory's connections to sign-ins.
const AT_ONCE: usize = 2;
/// The users in one LDAP request. The built-in directory is read once for all of them.
const USERS_AT_A_TIME: usize = 200;
/// A suggestion takes several requests, so only the first names get one.
const MOST_SUGGESTIONS: usize = 50;
const SUGGESTION_TIME: Duration = Duration::from_secs(5);

/// A user or group that the directory did not confirm.
#[derive(Debug)]
pub(super) struct Unmatched {
    /// The reason, which follows the name in a sentence.
    pub(super) why: String,
    /// It is a SID that sessions may hold although the service account does not see its group.
    pub(super) may_be_hidden: bool,
    /// What was probably meant, as a policy writes it.
    pub(super) suggestion: Option<String>,
}

/// What the directory has said so far.
#[derive(Debug, Default)]
pub(super) struct NameCheck {
    pub(super) unmatched: HashMap<Subject, Unmatched>,
    /// Why not every name could be checked.
    pub(super) outage: Option<String>,
    pub(super) users_unchecked: bool,
    pub(super) groups_unchecked: bool,
    /// These are not asked again. The other domains still are.
    failed_domains: HashSet<Option<Name>>,
}

enum Request {
    Users(Vec<Name>),
    Group(GroupName),
}

impl NameCheck {
    /// Checks these names too, but starts no request once `time` has passed. Roles are skipped.
    pub(super) async fn add(&mut self, directory: &DirectoryClient, subjects: &[Subject], time: Duration) {
        let (began, failed) = (Instant::now(), &Mutex::new(std::mem::take(&mut self.failed_domains)));
        let ask = |(domain, request): (Option<Name>, Request)| async move {
            let answer = if lock(failed).contains(&domain) {
                Err(None)
            } else if began.elapsed() > time {
                Err(Some(format!("the directory took more than {} seconds", time.as_secs())))
            } else {
                request.send(directory).await.map_err(|error| {
                    lock(failed).insert(domain);
                    Some(error.to_string())
                })
            };
            (request, answer)
        };
        let mut answers = stream::iter(requests(directory.backend(), subjects)).map(ask).buffer_unordered(AT_ONCE);
        while let Some((request, answer)) = answers.next().await {
            match answer {
                Ok(unmatched) => self.unmatched.extend(unmatched),
                Err(cause) => {
                    self.outage = self.outage.take().or(cause);
                    self.users_unchecked |= matches!(request, Request::Users(_));
                    self.groups_unchecked |= matches!(request, Request::Group(_));
                }
            }
        }
        self.failed_domains = lock(failed).clone();
    }

    /// Looks for what was meant by those of these names that are unmatched. A failure only means no suggestion.
    pub(super) async fn suggest(&mut self, directory: &Directory, subjects: &[Subject]) {
        let (began, mut left) = (Instant::now(), MOST_SUGGESTIONS);
        for subject in subjects {
            let Some(unmatched) = self.unmatched.get_mut(subject).filter(|it| it.suggestion.is_none()) else {
                continue;
            };
            let meant = match subject {
                Subject::User(name) => directory.suggest_user(name).await.ok().flatten().map(Subject::User),
                Subject::Group(GroupName::Short(name)) => directory.suggest_group(name).await.map(Subject::Group),
                _ => continue,
            };
            unmatched.suggestion = meant.filter(|meant| meant != subject).map(|meant| meant.to_string());
            left -= 1;
            if left == 0 || began.elapsed() > SUGGESTION_TIME {
                return;
            }
        }
    }
}

/// Each request, with its domain. SIDs come last: one whose domain is not known yet counts as the first domain's, and
/// its failure must not keep that domain's other names from being checked.
fn requests(directory: &Directory, subjects: &[Subject]) -> Vec<(Option<Name>, Request)> {
    let (mut users, mut requests) = (BTreeMap::<_, Vec<Name>>::new(), Vec::new());
    for subject in subjects {
        match subject {
            Subject::User(name) => users.entry(directory.domain_of_user(name)).or_default().push(name.clone()),
            Subject::Group(name) if directory.is_ldap() || has_domain(name) => {
                requests.push((directory.domain_of_group(name).cloned(), Request::Group(name.clone())));
            }
            Subject::Group(_) | Subject::Role(_) => {}
        }
    }
    for (domain, names) in users {
        let batches = names.chunks(if directory.is_ldap() { USERS_AT_A_TIME } else { usize::MAX });
        requests.extend(batches.map(|names| (domain.cloned(), Request::Users(names.to_vec()))));
    }
    requests.sort_by_key(|(_, request)| matches!(request, Request::Group(GroupName::Sid(_))));
    requests
}

impl Request {
    async fn send(&self, directory: &DirectoryClient) -> Result<Vec<(Subject, Unmatched)>, Error> {
        let unmatched = |why: &str| Unmatched { why: why.to_owned(), may_be_hidden: false, suggestion: None };
        match self {
            Self::Users(names) => {
                let known: HashSet<Name> = directory.user_names(names).await?.into_iter().collect();
                let unknown = names.iter().filter(|name| !known.contains(name)).cloned().map(Subject::User);
                Ok(unknown.map(|user| (user, unmatched("is not an account's name in the directory"))).collect())
            }
            // A built-in group is a label that a user may be given later. It is a mistake only if nobody has it, while
            // somebody has it without the domain.
            Self::Group(group @ GroupName::Short(name)) if !directory.backend().is_ldap() => {
                let is_empty = directory.members(group).await?.is_empty();
                let meant = if is_empty { directory.backend().suggest_group(name).await } else { None };
                Ok(Vec::from_iter(meant.map(|meant| {
                    let suggestion = Some(Subject::Group(meant).to_string());
                    (Subject::Group(group.clone()), Unmatched { suggestion, ..unmatched(NO_BUILT_IN_USER) })
                })))
            }
            Self::Group(group) => Ok(Vec::from_iter(directory.check_group(group).await?.map(|why| {
                let may_be_hidden = why == UnusableGroup::Unseen;
                (Subject::Group(group.clone()), Unmatched { may_be_hidden, ..unmatched(&why.to_string()) })
            }))),
        }
    }
}

pub(super) const NO_BUILT_IN_USER: &str = "has no user in the built-in directory";

/// Whether a group is written as `CORP\name` or `name@example.com`.
pub(super) fn has_domain(group: &GroupName) -> bool {
    matches!(group, GroupName::Short(name) if name.as_str().contains(['\\', '@']))
}

/// A user or group in a sentence, as in "the user `alice`".
pub(super) fn described(subject: &Subject) -> String {
    let text = subject.to_string();
    let (kind, name) = text.split_once(':').unwrap_or_default();
    format!("the {kind} {}", Quoted(name))
}
