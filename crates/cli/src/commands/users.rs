//! `tagward users`

use std::io::Read;

use anyhow::bail;
use secrecy::SecretString;
use serde_json::json;
use tagward_core::{GroupName, Name};
use tagward_store::User;

use super::keys::changed_by_command;
use crate::{
    Status,
    output::{self, Output},
    settings::Config,
};

/// Manage the built-in directory, which serves when no LDAP is set
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tagward users add olga --group operators --password-stdin < password.txt")]
pub(crate) struct Users {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    config: Config,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Add a user
    #[command(after_help = "Example:\n  tagward users add olga --group operators --password-stdin < password.txt")]
    Add {
        /// The name to sign in with
        name: Name,
        /// A group that the user is in; may be repeated
        #[arg(long = "group", value_name = "GROUP")]
        groups: Vec<GroupName>,
        /// Read the password from standard input
        #[arg(long, required = true)]
        password_stdin: bool,
    },
    /// List the users
    #[command(after_help = "Example:\n  tagward users list")]
    List,
    /// Remove a user. Open sessions are refused from their next refresh on
    #[command(after_help = "Example:\n  tagward users remove olga")]
    Remove {
        /// The user's name
        name: Name,
    },
}

fn joined(groups: &[GroupName]) -> String {
    groups.iter().map(GroupName::to_string).collect::<Vec<_>>().join(", ")
}

/// Reads a password from standard input, without its final line ending.
fn read_password() -> anyhow::Result<SecretString> {
    let mut bytes = Vec::new();
    std::io::stdin().take(1 << 16).read_to_end(&mut bytes)?;
    match tagward_credentials::secret_or_windows_1252(&bytes) {
        Ok(password) => Ok(password.into()),
        Err(tagward_credentials::Error::Empty) => bail!(tagward_directory::PasswordError::Unusable),
        Err(tagward_credentials::Error::SeveralLines) => bail!("the password must be one line"),
        Err(error) => bail!("the password {error}"),
    }
}

impl Users {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        let (settings, store) = self.config.store().await?;
        if settings.ldap.is_some() {
            output::tell("warning: [ldap] is set, so the service does not use these users");
        }
        match self.action {
            Action::Add { name, groups, .. } => {
                let hash = tagward_directory::hash_password(&read_password()?)?;
                let record = changed_by_command("add_user", format!("{name}, in the groups [{}]", joined(&groups)));
                store.add_user(&name, &hash, &groups, record).await?;
                output.show(&json!({ "name": name, "groups": groups }), |_| format!("Added {name}.\n"))?;
            }
            Action::List => {
                let users = store.list_users().await?;
                let entry = |user: &User| json!({ "name": user.name, "groups": user.groups, "created": user.created });
                let row = |user: &User| [user.name.to_string(), joined(&user.groups), output::time(user.created)];
                let table = |_: &_| output::table(["NAME", "GROUPS", "CREATED"], users.iter().map(row));
                output.show(&users.iter().map(entry).collect::<Vec<_>>(), table)?;
            }
            Action::Remove { name } => {
                store.remove_user(&name, changed_by_command("remove_user", name.to_string())).await?;
                output.show(&json!({ "name": name }), |_| format!("Removed {name}.\n"))?;
            }
        }
        store.close().await;
        Ok(Status::Success)
    }
}
