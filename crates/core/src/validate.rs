//! Validates a policy document.

use foldhash::{HashMap, HashSet};

use crate::{
    Document, Fault, Grant, ImplicitRole, Limits, Member, Name, Namespace, Node, Path, Place, Quoted, Role, Subject,
    Test, WELL_KNOWN_ROLES, nearest, pattern::Patterns,
};

/// Finding a similar name needs a pass over all names, so only this many faults get a suggestion.
const FAULTS_WITH_SUGGESTIONS: usize = 200;

impl Document {
    /// Every fault, in the order of the document. Its tests are not run: see [`crate::Policy::run_tests`].
    ///
    /// ```
    /// # use tagward_core::*;
    /// let mut document = Document::new("brewery".parse()?);
    /// document.nodes.push(Node::new("uns/kettle".parse()?));
    /// assert_eq!(document.validate(&Limits::default())[0].place.to_string(), "nodes[0].at");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn validate(&self, limits: &Limits) -> Vec<Fault> {
        self.faults(limits, Some(Patterns::of(self)))
    }

    /// Without `patterns`, a restriction at a path that looks like a pattern is no fault.
    pub(crate) fn faults<'a>(&'a self, limits: &'a Limits, patterns: Option<Patterns<'a>>) -> Vec<Fault> {
        if self.rows() > limits.policy_rows {
            let (rows, limit) = (self.rows(), limits.policy_rows);
            let message = format!("the policy has {rows} rows, over the limit of {limit} (limits.policy_rows)");
            return vec![Fault::new(Place::default(), message)];
        }
        let built_in = ImplicitRole::ALL.iter().map(|role| role.as_str()).chain(WELL_KNOWN_ROLES.iter().copied());
        let mut check = Check {
            limits,
            patterns,
            namespaces: HashMap::default(),
            roles: built_in.map(Name::trusted).chain(self.roles.iter().map(|role| role.name.clone())).collect(),
            row: ("cluster", 0),
            faults: Vec::new(),
        };
        check.each("namespaces", &self.namespaces, Check::namespace);
        let mut roles = HashSet::default();
        check.each("roles", &self.roles, |check, role| check.role(role, &mut roles));
        check.each("grants", &self.grants, Check::grant);
        let mut seen = Seen::default();
        seen.paths.reserve(self.nodes.len());
        check.each("nodes", &self.nodes, |check, node| check.node(node, &mut seen));
        check.each("tests", &self.tests, Check::test);
        check.faults
    }
}

struct Check<'a> {
    limits: &'a Limits,
    patterns: Option<Patterns<'a>>,
    namespaces: HashMap<&'a str, &'a Namespace>,
    roles: HashSet<Name>,
    row: (&'static str, usize),
    faults: Vec<Fault>,
}

#[derive(Default)]
struct Seen<'a> {
    paths: HashMap<String, &'a Path>,
    ids: HashMap<&'a str, &'a Path>,
}

impl<'a> Check<'a> {
    fn each<T>(&mut self, section: &'static str, rows: &'a [T], mut check: impl FnMut(&mut Self, &'a T)) {
        for (index, row) in rows.iter().enumerate() {
            self.row = (section, index);
            check(self, row);
        }
    }

    fn here(&self) -> Place {
        Place::row(self.row.0, self.row.1)
    }

    fn fault(&mut self, key: &'static str, message: impl Into<String>) {
        self.faults.push(Fault::new(self.here().key(key), message));
    }

    fn near<'n>(&self, text: &str, names: impl Iterator<Item = &'n str>) -> Option<&'n str> {
        (self.faults.len() < FAULTS_WITH_SUGGESTIONS).then(|| nearest(text, names)).flatten()
    }

    fn namespace(&mut self, namespace: &'a Namespace) {
        let name = namespace.name.as_str();
        if let Err(error) = Path::from_segments([name]).and_then(|path| self.limits.check_path(&path)) {
            self.fault("name", format!("{} cannot begin a path: {error}", Quoted(name)));
        }
        if self.namespaces.contains_key(namespace.name.key()) {
            self.fault("name", format!("the namespace {} is declared twice", Quoted(name)));
        }
        self.namespaces.entry(namespace.name.key()).or_insert(namespace);
    }

    fn role(&mut self, role: &'a Role, seen: &mut HashSet<&'a Name>) {
        let name = Quoted(role.name.as_str());
        if ImplicitRole::from_word(role.name.key()).is_some() {
            self.fault("name", format!("{name} is an implicit role, and cannot be declared"));
        } else if !seen.insert(&role.name) {
            self.fault("name", format!("the role {name} is declared twice"));
        }
        for (index, member) in role.members.iter().enumerate() {
            let message = match member {
                Member::Subject(Subject::Role(name)) if ImplicitRole::from_word(name.key()).is_none() => format!(
                    "the role {} cannot be a member: only Anonymous, AuthenticatedUser and TrustedApplication can",
                    Quoted(name.as_str())
                ),
                Member::Application(uri) if !is_exact_text(uri) => format!("{} {NOT_EXACT}", Quoted(uri)),
                _ => continue,
            };
            self.faults.push(Fault::new(self.here().key("members").index(index), message));
        }
        let empty = "a condition cannot be an empty list: list at least one, or leave the key out";
        for (key, list) in [
            ("applications", &role.applications),
            ("exclude_applications", &role.exclude_applications),
            ("endpoints", &role.endpoints),
            ("exclude_endpoints", &role.exclude_endpoints),
        ] {
            if list.as_ref().is_some_and(Vec::is_empty) {
                self.fault(key, empty);
            }
            for (index, text) in list.iter().flatten().enumerate().filter(|(_, text)| !is_exact_text(text)) {
                let place = self.here().key(key).index(index);
                self.faults.push(Fault::new(place, format!("{} {NOT_EXACT}", Quoted(text))));
            }
        }
        if role.zones.as_ref().is_some_and(Vec::is_empty) {
            self.fault("zones", empty);
        }
        self.levels(&role.levels, &self.here().key("levels"));
    }

    fn levels(&mut self, levels: &[Path], list: &Place) {
        for (index, level) in levels.iter().enumerate() {
            if level.is_root() {
                self.faults.push(Fault::new(list.clone().index(index), "`/` is not a level"));
            } else if let Err(error) = self.limits.check_path(level) {
                self.faults.push(Fault::unreadable(list.clone().index(index), &error));
            }
        }
    }

    fn grant(&mut self, grant: &'a Grant) {
        let has_bits = grant.allow.is_some() || grant.deny.is_some();
        let who = match (&grant.to, grant.preset) {
            (None, None) => Some("a grant needs `to` or `preset`"),
            (Some(_), None) if !has_bits => Some("a grant needs `allow` or `deny`"),
            (to, Some(_)) if to.is_some() || has_bits => Some("a `preset` takes no `to`, `allow` or `deny`"),
            _ => None,
        };
        let place = match (&grant.at, &grant.security_group) {
            (None, None) => Some("a grant needs `at` or `security_group`; `at: /` is the whole cluster"),
            (Some(_), Some(_)) => Some("a grant takes `at` or `security_group`, not both"),
            _ => None,
        };
        for message in who.into_iter().chain(place) {
            self.faults.push(Fault::new(self.here(), message));
        }
        if let Some(Subject::Role(name)) = &grant.to
            && !self.roles.contains(name)
        {
            let near = self.near(name.as_str(), self.roles.iter().map(Name::as_str)).map(|name| format!("role:{name}"));
            let message = format!("unknown role {}", Quoted(name.as_str()));
            self.faults.push(Fault::new(self.here().key("to"), message).suggesting(near));
        }
        if let Some(at) = &grant.at {
            self.path(at);
            if grant.restricts() {
                self.pattern(at);
            }
        }
    }

    fn pattern(&mut self, at: &'a Path) {
        let fault = self.patterns.as_ref().and_then(|patterns| patterns.fault(at, || self.here().key("at")));
        self.faults.extend(fault);
    }

    /// Validates a row's `at`, and returns its namespace.
    fn path(&mut self, path: &Path) -> Option<&'a Namespace> {
        if let Err(error) = self.limits.check_path(path) {
            self.fault("at", error.message());
        }
        let first = path.namespace()?;
        let Some(namespace) = self.namespaces.get(first.key()).copied() else {
            let near = self.near(first.as_str(), self.namespaces.values().map(|namespace| namespace.name.as_str()));
            let message = format!("unknown namespace {}", Quoted(first.as_str()));
            self.faults.push(Fault::new(self.here().key("at"), message).suggesting(near));
            return None;
        };
        if path.depth() > namespace.kind.max_depth() {
            let path = path.to_string();
            let message = "is too deep: a namespace of kind `equipment` has area, line, equipment and tag";
            self.fault("at", format!("{} {message}", Quoted(&path)));
        }
        Some(namespace)
    }

    fn node(&mut self, node: &'a Node, seen: &mut Seen<'a>) {
        if node.at.is_root() {
            self.fault("at", "`/` is not a node: declare this on each namespace");
        }
        if let Some(namespace) = self.path(&node.at) {
            let below = node.at.segments().skip(1).map(|segment| segment.key_in(namespace.case_sensitive));
            let spare = String::with_capacity(node.at.segments().map(|segment| segment.as_str().len() + 1).sum());
            let key = below.fold(spare + namespace.name.key(), |key, segment| key + "\0" + segment);
            if let Some(first) = seen.paths.insert(key, &node.at) {
                let (path, first) = (node.at.to_string(), first.to_string());
                let spelling = if path == first { String::new() } else { format!(", also as {}", Quoted(&first)) };
                self.fault("at", format!("the node {} is declared twice{spelling}", Quoted(&path)));
            }
        }
        if node.is_in_doubt() {
            self.pattern(&node.at);
        }
        if let Some(id) = &node.id {
            if id.is_empty() || id.contains('\0') {
                self.fault("id", "an id cannot be empty or hold a NUL character");
            } else if let Some(first) = seen.ids.insert(id, &node.at) {
                let first = first.to_string();
                self.fault("id", format!("the id {} is declared twice, also at {}", Quoted(id), Quoted(&first)));
            }
        }
        let Some(require) = &node.require else { return };
        if require.read.is_none() && require.write.is_none() {
            self.fault("require", "`require` cannot be empty: give `read` or `write`");
        }
        for (class, requirement) in [("read", &require.read), ("write", &require.write)] {
            let Some(requirement) = requirement else { continue };
            let list = self.here().key("require").key(class).key(requirement.word());
            if requirement.levels().is_empty() {
                self.faults.push(Fault::new(list.clone(), "a requirement cannot be empty: list at least one level"));
            }
            self.levels(requirement.levels(), &list);
        }
    }

    fn test(&mut self, test: &Test) {
        for (key, scope) in [("scope", Some(&test.scope)), ("with", test.with.as_ref())] {
            if let Some(Err(error)) = scope.and_then(|scope| scope.path()).map(|path| self.limits.check_path(path)) {
                self.fault(key, error.message());
            }
        }
        if let Some(reason) = test.reason.filter(|reason| reason.verdict() != test.expect) {
            self.fault("reason", format!("`{reason}` comes with {}, not with {}", reason.verdict(), test.expect));
        }
        let ids = [Some(&test.scope), test.with.as_ref()].map(|scope| scope.and_then(|scope| scope.id()));
        let texts = [&test.name, &test.channel.application, &test.channel.endpoint].map(Option::as_deref);
        if texts.into_iter().chain(ids).flatten().any(|text| text.contains('\0')) {
            self.faults.push(Fault::new(self.here(), "a test cannot hold a NUL character"));
        }
    }
}

const NOT_EXACT: &str = "can match nothing: it is empty, or has a control character or a space around it";

/// URIs are compared exactly, so an extra space would silently disable an exclusion.
fn is_exact_text(text: &str) -> bool {
    !text.is_empty() && text.trim() == text && !text.chars().any(char::is_control)
}
