//! The rows of a namespace while an importer gathers them.

use tagward_core::{
    Grant, ImplicitRole, Inherit, Name, Namespace, NamespaceKind, Node, Path, Permissions, Restriction, Subject,
};

use super::options::{Extras, Options};
use super::report::Flaw;
use super::roles::Roles;

/// Browse, Read, ReadHistory and ReceiveEvents.
pub(super) const VIEW: Permissions =
    Permissions::Browse.union(Permissions::Read).union(Permissions::ReadHistory).union(Permissions::ReceiveEvents);
/// To an OPC UA server, acknowledging an alarm is a call like any other.
pub(super) const CALL: Permissions = Permissions::Call
    .union(Permissions::AlarmAcknowledge)
    .union(Permissions::AlarmConfirm)
    .union(Permissions::AlarmShelve);

/// How much of a namespace the sources describe. The rest of an existing policy stays.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Coverage {
    /// Its declaration, its nodes, its grants and its roles.
    Namespace,
    /// What the tables hold: grants, tags, or both.
    Tables { grants: bool, tags: Option<TagColumns> },
}

/// Which of a node's declarations the tables of tags have a column for.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct TagColumns {
    pub(super) classification: bool,
    pub(super) security_group: bool,
    pub(super) id: bool,
}

pub(super) struct Draft<'o> {
    pub(super) options: &'o Options,
    pub(super) extras: &'o Extras,
    pub(super) coverage: Coverage,
    pub(super) namespace: Namespace,
    /// The path of the namespace.
    pub(super) root: Path,
    pub(super) roles: Roles<'o>,
    pub(super) grants: Vec<Grant>,
    pub(super) nodes: Vec<Node>,
    pub(super) tags: usize,
    pub(super) writable_by_anyone: usize,
    /// The text of all paths so far. A small source can name many long ones.
    bytes: usize,
}

/// All that holds at one node of a source in which nothing is inherited.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Own {
    /// Without their `at`.
    pub(super) grants: Vec<Grant>,
    pub(super) restrictions: Vec<Restriction>,
}

impl Own {
    pub(super) fn allow(&mut self, to: Subject, allow: Permissions) {
        match self.grants.iter_mut().find(|grant| grant.to.as_ref() == Some(&to)) {
            Some(grant) => *grant.allow.get_or_insert_default() |= allow,
            None if allow.is_empty() => {}
            None => self.grants.push(Grant { to: Some(to), allow: Some(allow), ..Grant::default() }),
        }
    }

    /// What is allowed to this very subject.
    pub(super) fn allowed(&self, to: &Subject) -> Permissions {
        let presets = self.grants.iter().filter_map(|grant| grant.preset).flat_map(|preset| preset.grants());
        let direct = self.grants.iter().filter(|grant| grant.to.as_ref() == Some(to)).filter_map(|grant| grant.allow);
        direct.chain(presets.filter(|(role, _)| role == to).map(|(_, allow)| allow)).collect()
    }

    pub(super) fn anyone_writes(&self) -> bool {
        self.allowed(&ImplicitRole::Anonymous.into()).contains(Permissions::Write)
    }
}

impl<'o> Draft<'o> {
    pub(super) fn new(options: &'o Options, extras: &'o Extras) -> Result<Self, Flaw> {
        Ok(Self {
            options,
            extras,
            coverage: Coverage::Namespace,
            namespace: Namespace::new(options.namespace.clone(), NamespaceKind::Folders),
            root: Path::from_segments([options.namespace.as_str()])?,
            roles: Roles::new(options),
            grants: Vec::new(),
            nodes: Vec::new(),
            tags: 0,
            writable_by_anyone: 0,
            bytes: 0,
        })
    }

    pub(super) fn security_group(&self, name: &str) -> Result<Name, Flaw> {
        Ok([&self.options.prefix, name].concat().parse()?)
    }

    /// Counts a path against the limits.
    pub(super) fn admit(&mut self, path: Option<&Path>) -> Result<(), Flaw> {
        let limits = &self.options.limits;
        if let Some(path) = path {
            limits.check_path(path)?;
            self.bytes += path.segments().map(|segment| segment.as_str().len() + 1).sum::<usize>();
        }
        self.fits(1)?;
        if self.bytes > limits.policy_bytes {
            return Err(format!(
                "the policy would be over the limit of {} bytes (limits.policy_bytes)",
                limits.policy_bytes
            )
            .into());
        }
        Ok(())
    }

    /// Whether there is room for this many more rows.
    pub(super) fn fits(&self, rows: usize) -> Result<(), Flaw> {
        let limit = self.options.limits.policy_rows;
        if rows.saturating_add(self.nodes.len() + self.grants.len()) > limit {
            return Err(format!("the policy would be over the limit of {limit} rows (limits.policy_rows)").into());
        }
        Ok(())
    }

    pub(super) fn node(&mut self, node: Node) -> Result<(), Flaw> {
        self.admit(Some(&node.at)).map(|()| self.nodes.push(node))
    }

    /// For a node whose path was admitted when it was made.
    pub(super) fn admitted_node(&mut self, node: Node) -> Result<(), Flaw> {
        self.fits(1).map(|()| self.nodes.push(node))
    }

    pub(super) fn grant(&mut self, grant: Grant) -> Result<(), Flaw> {
        self.admit(grant.at.as_ref()).map(|()| self.grants.push(grant))
    }

    /// Sets up the namespace for a source in which nothing is inherited, with what holds at its top.
    pub(super) fn begin_flat(&mut self, top: &Own, declared_only: bool) -> Result<(), Flaw> {
        self.namespace =
            Namespace { case_sensitive: true, browse_ancestors: false, declared_only, ..self.namespace.clone() };
        top.grants.iter().try_for_each(|grant| self.grant(Grant { at: Some(self.root.clone()), ..grant.clone() }))?;
        if top.restrictions.is_empty() {
            return Ok(());
        }
        self.node(Node { restrictions: Some(top.restrictions.clone()), ..Node::new(self.root.clone()) })
    }

    /// Declares a node at which exactly `own` holds, without repeating what holds at its parent or at the top.
    pub(super) fn exactly(&mut self, mut node: Node, own: &Own, parent: &Own, top: &Own) -> Result<(), Flaw> {
        if own.restrictions != parent.restrictions {
            node.restrictions = Some(own.restrictions.clone());
        }
        if own.grants != parent.grants {
            node.inherit =
                if own.grants == top.grants && !top.grants.is_empty() { Inherit::Namespace } else { Inherit::None };
        }
        if node.inherit == Inherit::None {
            own.grants.iter().try_for_each(|grant| self.grant(Grant { at: Some(node.at.clone()), ..grant.clone() }))?;
        }
        self.node(node)
    }
}
