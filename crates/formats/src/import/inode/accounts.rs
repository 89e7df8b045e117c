//! The users file (`id:name`) and the groups file (`id:name:user,user`).

use foldhash::HashMap;
use tagward_core::{ImplicitRole, Member, Name, Subject};

use crate::import::report::{File, Flaw, Report, Spot, did_you_mean};

/// Whoever is not signed in.
const ANONYMOUS: &str = "anonymous";

/// One of the two files, by id and by name.
#[derive(Default)]
pub(super) struct Register<'a> {
    by_id: HashMap<u32, &'a str>,
    by_name: HashMap<&'a str, (Spot, &'a str)>,
    folded: HashMap<Name, &'a str>,
}

impl<'a> Register<'a> {
    fn add(&mut self, kind: &str, id: u32, name: &'a str, entry: (Spot, &'a str)) -> Result<(), Flaw> {
        if self.by_id.insert(id, name).is_some() || self.by_name.insert(name, entry).is_some() {
            return Err(format!("the {kind} `{name}`, or its id {id}, is given twice").into());
        }
        match self.folded.insert(name.parse()?, name) {
            Some(other) => {
                Err(format!("the {kind}s `{other}` and `{name}` would become one, as names compare without case")
                    .into())
            }
            None => Ok(()),
        }
    }

    /// The name that a name or an id stands for.
    pub(super) fn find(&self, kind: &str, text: &str) -> Result<&'a str, Flaw> {
        let named = self.by_name.get_key_value(text).map(|(name, _)| *name);
        match (named, text.parse().ok().and_then(|id| self.by_id.get(&id).copied())) {
            (Some(named), Some(other)) if named != other => {
                Err(format!("`{text}` is the name of one {kind} and the id of `{other}`").into())
            }
            (Some(name), _) | (_, Some(name)) => Ok(name),
            (None, None) => {
                let near = did_you_mean(text, self.by_name.keys().copied().filter(|_| self.by_name.len() < 1000));
                Err(format!("the {kind} `{text}` is not in the {kind}s file{near}").into())
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Accounts<'a> {
    pub(super) users: Register<'a>,
    pub(super) groups: Register<'a>,
}

impl<'a> Accounts<'a> {
    pub(super) fn read(&mut self, file: &File<'a>, report: &mut Report<'_>) {
        let mut at = 0;
        // Whether this is the groups file, once its first entry has shown it.
        let mut of_groups = None;
        for line in file.text.split_inclusive('\n') {
            let spot = file.spot(at);
            at += line.len();
            if line.trim().is_empty() || line.trim_start().starts_with('#') {
                continue;
            }
            let mut fields = line.split(':').map(str::trim);
            let (id, name, members) = (fields.next().and_then(|id| id.parse().ok()), fields.next(), fields.next());
            let fits = fields.next().is_none() && *of_groups.get_or_insert(members.is_some()) == members.is_some();
            let added = match (id, name, members) {
                (Some(id), Some(name), None) if fits => self.users.add("user", id, name, (spot, "")),
                (Some(id), Some(name), Some(members)) if fits => self.groups.add("group", id, name, (spot, members)),
                _ => {
                    let message = "expected `id:name` throughout a users file, `id:name:user,user` throughout a groups file, \
                        or a table with the columns Node, Owner, Group and Permissions";
                    return report.error(spot, message);
                }
            };
            added.unwrap_or_else(|flaw| report.error(spot, flaw));
        }
    }

    pub(super) fn user(&self, text: &str) -> Result<Subject, Flaw> {
        match self.users.find("user", text)? {
            ANONYMOUS => Ok(ImplicitRole::Anonymous.into()),
            name => Ok(Subject::User(name.parse()?)),
        }
    }

    /// A member who is not in the users file cannot sign in, and is left out.
    pub(super) fn members(&self, group: &str, report: &mut Report<'_>) -> Vec<Member> {
        let Some((spot, members)) = self.groups.by_name.get(group) else { return Vec::new() };
        let member = |name| {
            self.user(name)
                .map_err(|Flaw(why)| report.warn(*spot, format!("a member of `{group}` is left out: {why}")))
                .ok()
        };
        members
            .split(',')
            .map(str::trim)
            .filter(|name| !name.is_empty())
            .filter_map(member)
            .map(Member::Subject)
            .collect()
    }
}
