//! A second reading of the model, plain and slow. It scans the rows of a document and builds no trie.
//!
//! It takes the evaluator's data types and none of its rules, so that a slip in one shows against the other.

pub(crate) mod session;
pub(crate) mod tables;

use tagward_core::{
    Channel, Classification, Document, Identity, Inherit, Namespace, NamespaceKind, Node, Operation, Path, Permissions,
    Reason, Requirement, Restriction, Scope, SecurityMode,
};

pub(crate) use self::session::Session;
use self::session::{Row, Segments};
use self::tables::{BROWSE, CONFIGURE, Class, TUNE, VERIFY, WRITE, folded};

/// The credentials of a signer or verifier, once the directory has checked them.
#[derive(Clone, Copy)]
pub(crate) enum Credentials<'a> {
    Absent,
    Wrong,
    /// An account's id, and who it is on the session's channel.
    Right(&'a str, &'a Session),
}

pub(crate) struct Plain<'a> {
    document: &'a Document,
    rows: Vec<Row>,
    nodes: Vec<(Segments, &'a Node)>,
}

fn namespace_of<'a>(document: &'a Document, path: &Path) -> Option<&'a Namespace> {
    let name = folded(path.segments().next()?.as_str());
    document.namespaces.iter().find(|namespace| folded(namespace.name.as_str()) == name)
}

pub(crate) fn segments(document: &Document, path: &Path) -> Segments {
    let exact = namespace_of(document, path).is_some_and(|namespace| namespace.case_sensitive);
    let spell = |(depth, text): (usize, &str)| if exact && depth > 0 { text.to_owned() } else { folded(text) };
    path.segments().map(|segment| segment.as_str()).enumerate().map(spell).collect()
}

fn security_group(node: &Node) -> Option<String> {
    node.security_group.as_ref().map(|name| folded(name.as_str()))
}

impl<'a> Plain<'a> {
    pub(crate) fn new(document: &'a Document) -> Self {
        let bits = |listed: Option<Permissions>| listed.iter().flat_map(|bits| bits.names()).map(tables::bit).sum();
        let mut rows = Vec::new();
        for grant in &document.grants {
            let row = |to, allow, deny| Row {
                to,
                at: grant.at.as_ref().map(|at| segments(document, at)),
                security_group: grant.security_group.as_ref().map(|name| folded(name.as_str())),
                allow,
                deny,
            };
            rows.extend(grant.to.iter().map(|to| row(session::subject(to), bits(grant.allow), bits(grant.deny))));
            let preset = grant.preset.iter().flat_map(|preset| tables::preset(preset.as_str()));
            rows.extend(preset.map(|(role, allow)| row(session::role(role), allow, 0)));
        }
        let nodes = document.nodes.iter().map(|node| (segments(document, &node.at), node)).collect();
        Self { document, rows, nodes }
    }

    pub(crate) fn session(&self, identity: Option<&Identity>, channel: &Channel) -> Session {
        Session::new(self.document, &self.rows, identity, channel)
    }

    /// The answer to a question about one scope or two: the earliest step that fails in either.
    pub(crate) fn decide(
        &self,
        session: &Session,
        operation: Operation,
        scopes: &[&Scope],
        signers: [Credentials<'_>; 2],
    ) -> Reason {
        const STEPS: &str = "wrong_cluster unknown_scope denied insecure_channel not_writable signature_required \
            verifier_required invalid_signature no_grant level_required";
        let refusals = scopes.iter().filter_map(|scope| self.steps(session, operation, scope, signers).err());
        refusals.min_by_key(|reason| STEPS.find(reason.as_str()).unwrap()).unwrap_or(Reason::Granted)
    }

    fn steps(
        &self,
        session: &Session,
        operation: Operation,
        scope: &Scope,
        [signer, verifier]: [Credentials<'_>; 2],
    ) -> Result<(), Reason> {
        let cluster = folded(self.document.cluster.as_str());
        step(scope.cluster().is_none_or(|name| folded(name.as_str()) == cluster), Reason::WrongCluster)?;
        let (namespace, path) = self.resolve(scope).ok_or(Reason::UnknownScope)?;
        let declared = self.declared_on(&path);

        let (own, class) = tables::operation(operation.as_str());
        let nearest = declared.iter().rev().find_map(|node| node.classification);
        let classification = nearest.filter(|_| class == Class::Value);
        let needed = match classification {
            None if own == 0 => WRITE,
            None | Some(Classification::FreeAccess | Classification::ViewOnly) => own,
            Some(Classification::Tune) => own | TUNE,
            Some(Classification::Configure) => own | CONFIGURE,
            Some(_) => own | WRITE,
        };
        let deniable = if class == Class::Value { needed | WRITE } else { needed };
        let undenied = |who, bits| step(self.denied(who, &path) & bits == 0, Reason::Denied);
        let allowed = |who, bits| step(self.allowed(who, namespace, &path) & bits == bits, Reason::NoGrant);
        let cleared = |who| step(declared.iter().all(|node| meets(who, node, class)), Reason::LevelRequired);

        undenied(session, deniable)?;
        let restrictions = declared.iter().rev().find_map(|node| node.restrictions.as_deref()).unwrap_or(&[]);
        if operation != Operation::Browse || restrictions.contains(&Restriction::Browse) {
            let unsigned = restrictions.contains(&Restriction::Signing) && session.mode == SecurityMode::None;
            let clear = restrictions.contains(&Restriction::Encryption) && session.mode != SecurityMode::SignAndEncrypt;
            step(!unsigned && !clear, Reason::InsecureChannel)?;
        }
        step(classification != Some(Classification::ViewOnly), Reason::NotWritable)?;

        let verified = classification == Some(Classification::VerifiedWrite);
        if !verified && classification != Some(Classification::SecuredWrite) {
            return allowed(session, needed).and(cleared(session));
        }
        step(!matches!(signer, Credentials::Absent), Reason::SignatureRequired)?;
        step(!verified || !matches!(verifier, Credentials::Absent), Reason::VerifierRequired)?;
        let Credentials::Right(first, signer) = signer else {
            return Err(Reason::InvalidSignature);
        };
        let verifier = match verifier {
            _ if !verified => None,
            Credentials::Right(account, session) if account != first => Some(session),
            _ => return Err(Reason::InvalidSignature),
        };
        undenied(signer, deniable).and(allowed(signer, needed)).and(cleared(signer))?;
        verifier.map_or(Ok(()), |verifier| undenied(verifier, VERIFY).and(allowed(verifier, VERIFY)))
    }

    pub(crate) fn resolve(&self, scope: &Scope) -> Option<(&Namespace, Segments)> {
        let by_id = |id| self.document.nodes.iter().find(|node| node.id.as_deref() == Some(id)).map(|node| &node.at);
        let written = scope.path().or_else(|| by_id(scope.id()?))?;
        let (namespace, path) = (namespace_of(self.document, written)?, segments(self.document, written));
        let keys = serde_json::json!(scope);
        let fits = match namespace.kind {
            NamespaceKind::Equipment => path.len() <= 5 && keys.get("folders").is_none(),
            NamespaceKind::Folders => keys.get("area").is_none(),
        };
        (fits && self.exists(namespace, &path)).then_some((namespace, path))
    }

    fn exists(&self, namespace: &Namespace, path: &[String]) -> bool {
        !namespace.declared_only || self.nodes.iter().any(|(at, _)| at.starts_with(path))
    }

    fn node(&self, path: &[String]) -> Option<&Node> {
        self.nodes.iter().find(|(at, _)| at == path).map(|(_, node)| *node)
    }

    /// The nodes declared at or above `path`, from the top down.
    pub(crate) fn declared_on(&self, path: &[String]) -> Vec<&Node> {
        (1..=path.len()).filter_map(|depth| self.node(&path[..depth])).collect()
    }

    fn denied(&self, session: &Session, path: &[String]) -> u32 {
        let groups: Vec<String> = self.declared_on(path).into_iter().filter_map(security_group).collect();
        let reaches = |row: &Row| match (&row.at, &row.security_group) {
            (Some(at), _) => path.starts_with(at),
            (None, group) => groups.contains(group.as_ref().unwrap()),
        };
        tables::denied_by(session.union(|row| row.deny, reaches))
    }

    /// The allows that are in effect at `path` by grants `at` a node.
    fn inherited(&self, session: &Session, path: &[String]) -> u32 {
        let own = session.union(|row| row.allow, |row| row.at.as_deref() == Some(path));
        match self.node(path).map_or(Inherit::Parent, |node| node.inherit) {
            _ if path.is_empty() => own,
            Inherit::None => own,
            Inherit::Namespace if path.len() > 1 => own | self.inherited(session, &path[..1]),
            Inherit::Namespace | Inherit::Parent => own | self.inherited(session, &path[..path.len() - 1]),
        }
    }

    fn allowed(&self, session: &Session, namespace: &Namespace, path: &[String]) -> u32 {
        let group = self.declared_on(path).into_iter().rev().find_map(security_group);
        let by_group = session.union(|row| row.allow, |row| group.is_some() && row.security_group == group);
        let below = |at: &[String]| at.len() > path.len() && at.starts_with(path) && self.exists(namespace, at);
        let leads_down = |row: &Row| match &row.at {
            Some(at) => below(at),
            None => self.nodes.iter().any(|(at, node)| below(at) && security_group(node) == row.security_group),
        };
        let way = if namespace.browse_ancestors { session.union(|row| row.allow & BROWSE, leads_down) } else { 0 };
        self.inherited(session, path) | by_group | way
    }
}

fn step(passes: bool, otherwise: Reason) -> Result<(), Reason> {
    if passes { Ok(()) } else { Err(otherwise) }
}

fn meets(session: &Session, node: &Node, class: Class) -> bool {
    let requirement = node.require.as_ref().and_then(|require| match class {
        Class::Browse => None,
        Class::Read => require.read.as_ref(),
        Class::Write | Class::Value => require.write.as_ref(),
    });
    let held = |level| session.holds(&session::level(level));
    match requirement {
        None => true,
        Some(Requirement::AnyOf(levels)) => levels.iter().any(held),
        Some(Requirement::AllOf(levels)) => levels.iter().all(held),
    }
}
