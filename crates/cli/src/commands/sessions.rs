//! `tagward sessions`

use anyhow::bail;
use reqwest::Method;
use serde_json::json;
use tagward_api::{Code, Problem, Roster, RosterEntry, RosterQuery};
use tagward_core::{Name, Quoted};

use super::access_review::joined;
use crate::{
    Status,
    output::{self, Output, counted},
    progress, proposal,
    remote::{Connection, Remote},
};

/// List and close the sessions that are open on any replica
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:\n  tagward sessions --user olga\n  tagward sessions close --user olga")]
pub(crate) struct Sessions {
    #[command(subcommand)]
    action: Option<Action>,
    /// Only those of this user
    #[arg(long, global = true)]
    user: Option<Name>,
    /// Only those that the key of this name opened
    #[arg(long, global = true, value_name = "KEY_NAME")]
    gateway: Option<Name>,
    /// The cluster [default: the only one that the key sees]
    #[arg(long, global = true)]
    cluster: Option<Name>,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// List them, as `tagward sessions` does
    #[command(after_help = "Example:\n  tagward sessions list --gateway line-1 --json")]
    List,
    /// Close one session, or all of a user or a gateway. It does not stop a new sign-in
    #[command(
        after_help = "Examples:\n  tagward sessions close 4711 --gateway line-1\n  tagward sessions close --user olga --yes"
    )]
    Close {
        /// The session's id
        id: Option<String>,
        /// Do not ask before closing several. Without a terminal it never does
        #[arg(long, short)]
        yes: bool,
    },
}

fn table(sessions: &[RosterEntry]) -> String {
    let row = |session: &RosterEntry| {
        let user = session.user.as_ref().map_or("(anonymous)", Name::as_str);
        [
            session.gateway.to_string(),
            session.id.clone(),
            format!("{user}{}", if session.disabled { " (disabled)" } else { "" }),
            output::time(session.opened_at),
            output::time(session.seen_at),
            session.channel.security_mode.to_string(),
            joined(&session.channel.zones, ", "),
            joined(
                session.roles.iter().filter(|role| role.as_str().parse::<tagward_core::ImplicitRole>().is_err()),
                ", ",
            ),
        ]
    };
    output::table(["GATEWAY", "ID", "USER", "OPENED", "SEEN", "MODE", "ZONES", "ROLES"], sessions.iter().map(row))
}

impl Sessions {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        if matches!((&self.action, &self.user, &self.gateway), (Some(Action::Close { id: None, .. }), None, None)) {
            bail!("say which sessions to close: give an id, --user or --gateway");
        }
        let remote = self.connection.open()?;
        let cluster = remote.cluster(self.cluster.clone()).await?;
        let mut sessions = self.all(&remote, &cluster).await?;
        let Some(Action::Close { id, yes }) = &self.action else {
            let text = |_: &_| if sessions.is_empty() { "No such session is open.\n".into() } else { table(&sessions) };
            return output.show(&json!({ "sessions": sessions }), text).map(|()| Status::Success);
        };
        if let Some(id) = id {
            sessions.retain(|session| session.id == *id);
            match sessions.as_slice() {
                [] => bail!("no session {} is open in {cluster}", Quoted(id)),
                [_] => {}
                several => bail!("say whose with --gateway: {}", joined(several.iter().map(|it| &it.gateway), ", ")),
            }
        }
        if sessions.len() > 1 && !yes {
            output::tell(table(&sessions));
            if !proposal::agrees(&format!("Close these {} sessions?", sessions.len()))? {
                output::tell("Nothing was closed.");
                return Ok(Status::Refused);
            }
        }
        let closed = close(&remote, &cluster, sessions).await?;
        output.show(&json!({ "closed": closed }), |_| format!("Closed {}.\n", counted(closed.len(), "session")))?;
        Ok(Status::Success)
    }

    async fn all(&self, remote: &Remote, cluster: &Name) -> anyhow::Result<Vec<RosterEntry>> {
        let (_spinner, mut query, mut sessions) = (progress::spinner("listing"), RosterQuery::default(), Vec::new());
        (query.user, query.gateway, query.limit) = (self.user.clone(), self.gateway.clone(), Some(1000));
        loop {
            let request = remote.request(Method::GET, &["clusters", cluster.as_str(), "sessions"]);
            let page: Roster = remote.send(request.query(&query)).await?;
            sessions.extend(page.sessions);
            query.after = page.next;
            if query.after.is_none() {
                return Ok(sessions);
            }
        }
    }
}

/// Closes the sessions, and returns those that were still open.
async fn close(remote: &Remote, cluster: &Name, sessions: Vec<RosterEntry>) -> anyhow::Result<Vec<RosterEntry>> {
    let (_spinner, all, mut closed) = (progress::spinner("closing"), sessions.len(), Vec::new());
    for session in sessions {
        let path = ["clusters", cluster.as_str(), "sessions", session.gateway.as_str(), &session.id];
        match remote.send(remote.request(Method::DELETE, &path)).await {
            Ok(()) => closed.push(session),
            Err(error) if error.downcast_ref::<Problem>().is_some_and(|it| it.code == Code::UnknownSession) => {}
            Err(error) => return Err(error.context(format!("only {} of {all} were closed", closed.len()))),
        }
    }
    Ok(closed)
}
