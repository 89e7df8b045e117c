//! `tagward check`

use std::path::PathBuf;

use serde_json::json;
use tagward_core::{
    AccountId, Channel, Explanation, Group, GroupName, Identity, Inherit, Name, Node, Operation, Outcome, ParseError,
    Party, Proof, Question, Scope, SecurityMode, Stop, StopGrant, Walk,
};

use crate::{
    Status,
    output::{self, BAD, BOLD, DIM, GOOD, Output},
    policy_file::PolicyFile,
};

/// Ask a policy document one question, and show why the answer is what it is
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  tagward check --policy brewery.yaml --user olga --group operators Write uns/brewing/line-1/kettle/gain"
)]
pub(crate) struct Check {
    /// The document, in YAML or JSON
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,
    /// What is to be done, such as Read or Write
    operation: Operation,
    /// Where: a path, or a scope in JSON such as '{"id": "i=2253"}'
    #[arg(value_parser = scope)]
    scope: Scope,
    /// A second scope, which must allow the operation too
    #[arg(long, value_name = "SCOPE", value_parser = scope)]
    with: Option<Scope>,
    /// Who asks [default: anonymous]
    #[arg(long)]
    user: Option<Name>,
    /// A group that the user is in; may be repeated
    #[arg(long = "group", value_name = "GROUP")]
    groups: Vec<GroupName>,
    /// Who signs the write, with credentials taken as right
    #[arg(long, value_name = "USER")]
    signer: Option<Name>,
    /// A group that the signer is in; may be repeated
    #[arg(long = "signer-group", value_name = "GROUP", requires = "signer")]
    signer_groups: Vec<GroupName>,
    /// Who verifies the write, with credentials taken as right
    #[arg(long, value_name = "USER")]
    verifier: Option<Name>,
    /// A group that the verifier is in; may be repeated
    #[arg(long = "verifier-group", value_name = "GROUP", requires = "verifier")]
    verifier_groups: Vec<GroupName>,
    #[command(flatten)]
    channel: ChannelOptions,
}

/// The options that describe a session's channel.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Channel")]
pub(super) struct ChannelOptions {
    /// None, Sign or SignAndEncrypt
    #[arg(long, value_name = "MODE", default_value = "None")]
    security_mode: SecurityMode,
    /// The client's application URI
    #[arg(long, value_name = "URI")]
    application: Option<String>,
    /// The gateway trusts the client's certificate
    #[arg(long)]
    trusted_application: bool,
    /// The endpoint that the client connected to
    #[arg(long, value_name = "URL")]
    endpoint: Option<String>,
    /// A zone that the client is in; may be repeated
    #[arg(long = "zone", value_name = "ZONE")]
    zones: Vec<Name>,
}

impl From<ChannelOptions> for Channel {
    fn from(options: ChannelOptions) -> Self {
        let ChannelOptions { security_mode, application, trusted_application, endpoint, zones } = options;
        Self { security_mode, application, trusted_application, endpoint, zones }
    }
}

/// Reads a scope from the command line.
pub(super) fn scope(text: &str) -> Result<Scope, String> {
    match text.starts_with('{') {
        true => serde_json::from_str(text).map_err(|error| error.to_string()),
        false => text.parse().map_err(|error: ParseError| error.to_string()),
    }
}

impl Check {
    pub(super) fn run(self, output: Output) -> anyhow::Result<Status> {
        let (_, policy) = PolicyFile::open(&self.policy)?.compile()?;
        let channel = self.channel.into();
        let groups = |names: Vec<GroupName>| names.into_iter().map(Group::from).collect::<Vec<_>>();
        let signer = |user: Option<Name>, names| {
            let user = user?;
            Some(
                policy.signer(&Identity { account: AccountId::new(user.key()), user, groups: groups(names) }, &channel),
            )
        };
        let signers = [signer(self.signer, self.signer_groups), signer(self.verifier, self.verifier_groups)];
        let [signature, verifier] =
            signers.each_ref().map(|signer| signer.as_ref().map_or(Proof::Absent, Proof::Valid));
        let who = policy.principal(self.user.as_ref(), &groups(self.groups), &channel);
        let question = Question::new(self.operation, &self.scope).with(self.with.as_ref()).signed(signature, verifier);
        let explanation = policy.explain(&who, &question);

        let Explanation { reason, provenance, walks, steps, .. } = &explanation;
        let result = json!({
            "verdict": reason.verdict(), "reason": reason, "status_code": reason.status_code(), "roles": who.roles(),
            "provenance": provenance, "walks": walks, "steps": steps,
        });
        output.show(&result, |_| lines(&explanation, who.roles()).join("\n") + "\n")?;
        Ok(Status::of(reason.allows()))
    }
}

fn lines(explanation: &Explanation, roles: &[Name]) -> Vec<String> {
    let Explanation { reason, provenance, walks, steps, .. } = explanation;
    let mut lines =
        vec![format!("{} ({reason}, status 0x{:08X})", output::verdict(reason.verdict()), reason.status_code())];
    lines.extend(provenance.iter().map(|evidence| format!("  {}", output::printable(&evidence.text))));
    lines.push(format!("\n{BOLD}Roles:{BOLD:#} {}", roles.iter().map(Name::as_str).collect::<Vec<_>>().join(", ")));
    lines.extend(walks.iter().flat_map(walk));
    lines.push(format!("\n{BOLD}Steps{BOLD:#} (1, 2 and 4 concern a running service, and are taken as passed)"));
    lines.extend(steps.iter().map(|step| {
        let (style, word) = match step.outcome {
            Outcome::Passed => (GOOD, "passed"),
            Outcome::Failed => (BAD, "FAILED"),
            Outcome::NotReached => (DIM, "-"),
        };
        format!("  {:>2}  {style}{word:6}{style:#}  {}", step.number, step.check)
    }));
    lines
}

fn walk(walk: &Walk) -> Vec<String> {
    let whose = if walk.party == Party::Session { String::new() } else { format!(" for the {}", walk.party) };
    let mut lines = vec![format!("\n{BOLD}Walk{whose}{BOLD:#}")];
    for (depth, Stop { node, grants, .. }) in walk.stops.iter().enumerate() {
        let (indent, name) =
            ("  ".repeat(depth + 1), node.at.segments().last().map_or("/", |segment| segment.as_str()));
        lines.push(format!("{indent}{name}{DIM}{}{DIM:#}", declared(node)));
        lines.extend(grants.iter().flat_map(granted).map(|line| format!("{indent}  {line}")));
    }
    lines.push(format!("  needed:  {}\n  allowed: {}", walk.needed, walk.allowed));
    let rest = [("denied: ", walk.denied), ("missing:", walk.needed - walk.allowed)];
    lines.extend(rest.iter().filter(|(_, bits)| !bits.is_empty()).map(|(label, bits)| format!("  {label} {bits}")));
    lines
}

fn declared(node: &Node) -> String {
    let require = node.require.clone().unwrap_or_default();
    let restrictions =
        node.restrictions.as_ref().map(|list| list.iter().map(|it| it.as_str()).collect::<Vec<_>>().join(", "));
    let parts = [
        (node.inherit != Inherit::Parent).then(|| format!("inherit: {}", node.inherit)),
        node.classification.map(|classification| format!("classification: {classification}")),
        node.security_group.as_ref().map(|group| format!("security group: {group}")),
        restrictions.map(|list| format!("restrictions: [{list}]")),
        require.read.map(|levels| format!("to read: {levels}")),
        require.write.map(|levels| format!("to write: {levels}")),
    ];
    parts.into_iter().flatten().map(|part| format!("  ({part})")).collect()
}

fn granted(grant: &StopGrant) -> impl Iterator<Item = String> {
    let group = grant.security_group.as_ref().map(|group| format!(" in {group}")).unwrap_or_default();
    let (to, cut) =
        (output::printable(&grant.to.to_string()), if grant.allow_applies { "" } else { " (cut off further down)" });
    let allow =
        (!grant.allow.is_empty()).then(|| format!("{GOOD}+{GOOD:#} {to}{group} is allowed {}{cut}", grant.allow));
    let deny = (!grant.deny.is_empty()).then(|| format!("{BAD}-{BAD:#} {to}{group} is denied {}", grant.deny));
    allow.into_iter().chain(deny)
}
