//! `tagward keys`

use std::time::Duration;

use anyhow::{Context, bail};
use jiff::Timestamp;
use serde_json::json;
use tagward_core::Name;
use tagward_store::{Key, KeyRole, NewKey, PlainKey, Store};

use crate::{
    Status,
    output::{self, Output, counted},
    settings::Config,
};

/// Create, list, rotate and revoke the keys of gateways and administrators
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tagward keys create line-1 --role gateway --cluster brewery")]
pub(crate) struct Keys {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    config: Config,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Print a new key, once, and nothing else
    #[command(after_help = "Example:\n  export TAGWARD_KEY=$(tagward keys create ops --role admin --expires-in 90d)")]
    Create(Create),
    /// List the keys that have not been revoked
    #[command(after_help = "Example:\n  tagward keys list --json")]
    List,
    /// Print a new secret for a key. Its sessions stay open
    #[command(after_help = "Example:\n  tagward keys rotate line-1 --grace 2h")]
    Rotate {
        /// The key's name
        name: Name,
        /// How long its older secrets go on working
        #[arg(long, default_value = "24h", value_name = "DURATION", value_parser = humantime::parse_duration)]
        grace: Duration,
    },
    /// End every secret of a key, and close its sessions
    #[command(after_help = "Example:\n  tagward keys revoke line-1")]
    Revoke {
        /// The key's name
        name: Name,
    },
}

#[derive(Debug, clap::Args)]
struct Create {
    /// Who holds it. Sessions belong to this name, and the audit trail shows it
    name: Name,
    /// What it is for
    #[arg(long)]
    role: Role,
    /// Limit it to this cluster; may be repeated [default: all]
    #[arg(long = "cluster", value_name = "CLUSTER")]
    clusters: Vec<Name>,
    /// Let the gateway open a user's session without the password
    #[arg(long)]
    assert_identity: bool,
    /// Let the gateway fetch its clusters' policies, to decide in its own process
    #[arg(long)]
    mirror: bool,
    /// When it stops working, as in 90d [default: never]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    expires_in: Option<Duration>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Role {
    Admin,
    Gateway,
}

impl Keys {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        let (_, store) = self.config.store().await?;
        let show = |name: &Name, key: PlainKey| {
            output.show(&json!({ "name": name, "key": key.expose() }), |_| format!("{}\n", key.expose()))
        };
        match self.action {
            Action::Create(create) => show(&create.name.clone(), create.run(&store).await?)?,
            Action::List => list(&store, output).await?,
            Action::Rotate { name, grace } => {
                let record = changed_by_command("rotate_key", name.to_string());
                show(&name, store.rotate_key(&name, grace, record).await?)?;
            }
            Action::Revoke { name } => {
                let closed = store.revoke_key(&name, changed_by_command("revoke_key", name.to_string())).await?;
                let text = |_: &_| format!("Revoked {name}, and closed {}.\n", counted(closed, "session"));
                output.show(&json!({ "name": name, "sessions_closed": closed }), text)?;
            }
        }
        store.close().await;
        Ok(Status::Success)
    }
}

impl Create {
    async fn run(self, store: &Store) -> anyhow::Result<PlainKey> {
        let Self { name, role, clusters, assert_identity, mirror, expires_in } = self;
        if role == Role::Admin && (assert_identity || mirror) {
            bail!("--assert-identity and --mirror are for keys of the role gateway");
        }
        let role = if role == Role::Admin { KeyRole::Admin } else { KeyRole::Gateway };
        let expires = expires_in.map(|lifetime| Timestamp::now().checked_add(lifetime)).transpose();
        let key = NewKey { name, role, clusters, assert_identity, mirror, expires: expires.context("--expires-in")? };
        let (reach, rights) = (reach(&key.clusters), rights(assert_identity, mirror));
        let detail = format!("{}: {} for {reach} {rights}", key.name, role.as_str());
        Ok(store.create_key(&key, changed_by_command("create_key", detail.trim_end().to_owned())).await?)
    }
}

fn reach(clusters: &[Name]) -> String {
    if clusters.is_empty() {
        "all clusters".into()
    } else {
        clusters.iter().map(Name::as_str).collect::<Vec<_>>().join(", ")
    }
}

fn rights(assert_identity: bool, mirror: bool) -> String {
    let rights = [assert_identity.then_some("assert-identity"), mirror.then_some("mirror")];
    rights.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

async fn list(store: &Store, output: Output) -> anyhow::Result<()> {
    let (keys, now) = (store.list_keys().await?, Timestamp::now());
    let state = |key: &Key| if key.is_expired(now) { "expired" } else { key.replaced.map_or("current", |_| "rotated") };
    let entry = |key: &Key| {
        let Key { name, role, clusters, assert_identity, mirror, created, expires, .. } = key;
        json!({
            "name": name, "role": role, "clusters": clusters, "assert_identity": assert_identity, "mirror": mirror,
            "created": created, "expires": expires, "state": state(key),
        })
    };
    let row = |key: &Key| {
        let (created, expires) = (output::time(key.created), key.expires.map(output::time).unwrap_or_default());
        let (role, rights) = (key.role.as_str().into(), rights(key.assert_identity, key.mirror));
        [key.name.to_string(), role, reach(&key.clusters), rights, created, expires, state(key).into()]
    };
    let headings = ["NAME", "ROLE", "CLUSTERS", "MAY", "CREATED", "EXPIRES", "STATE"];
    output.show(&keys.iter().map(entry).collect::<Vec<_>>(), |_| output::table(headings, keys.iter().map(row)))
}

/// The audit record of a change made directly in the store. There is no key, so it names the system user.
pub(super) fn changed_by_command(operation: &'static str, detail: String) -> Option<tagward_store::AuditRecord> {
    let account = std::env::var("SUDO_USER").or_else(|_| std::env::var("USER")).unwrap_or_else(|_| "unknown".into());
    Some(tagward_store::AuditRecord::admin(&format!("command line ({account})"), operation, detail))
}
