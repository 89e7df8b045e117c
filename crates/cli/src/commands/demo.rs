//! `tagward demo`

use std::net::{SocketAddr, TcpListener};

use serde_json::json;
use tagward_core::Limits;
use tagward_server::{Server, settings::Settings};
use tagward_store::{Install, KeyRole, NewKey, PlainKey};

use super::serve::stop_signal;
use crate::{
    Status, logging,
    output::{BOLD, Output},
    settings,
};

const PLANT: &str = include_str!("../../demo/brewery.yaml");
const PASSWORD: &str = "demo";
const USERS: [(&str, &str); 6] = [
    ("olga", "line-1-operators"),
    ("omar", "line-2-operators"),
    ("erik", "engineers"),
    ("sara", "supervisors"),
    ("uma", "utilities"),
    ("carl", "contractors"),
];

/// Serve a sample brewery from a throw-away store, and print requests to paste
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  tagward demo --listen 127.0.0.1:9000")]
pub(crate) struct Demo {
    /// The address to serve on [default: 127.0.0.1:8470, or a free port if that is taken]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
}

impl Demo {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<Status> {
        let (stop, data_dir) = (stop_signal()?, tempfile::Builder::new().prefix("tagward-demo-").tempdir()?);
        let mut settings = settings::load(None)?;
        // The demo ignores the environment's settings, so that it never uses a real database or directory.
        (settings.database_url, settings.database_url_file, settings.ldap) = (None, None, None);
        settings.console.enabled = true;
        settings.data_dir = Some(data_dir.path().to_owned());
        match self.listen {
            Some(address) => settings.listen = address,
            None if settings.listen == Settings::default().listen && TcpListener::bind(settings.listen).is_err() => {
                settings.listen.set_port(0);
            }
            None => {}
        }
        if std::env::var_os("TAGWARD_LOG__LEVEL").is_none() {
            settings.log.level = tracing::Level::WARN;
        }
        logging::start(&settings.log);

        let [admin, gateway] = fill(&settings).await?;
        let server = Server::bind(settings).await?;
        let (url, admin, gateway) = (server.url(), admin.expose(), gateway.expose());
        let users = USERS.map(|(name, group)| json!({ "name": name, "password": PASSWORD, "groups": [group] }));
        let facts = json!({
            "url": url, "console": format!("{url}/console"), "cluster": "brewery",
            "admin_key": admin, "gateway_key": gateway, "users": users,
        });
        output.show(&facts, |_| welcome(&url, admin, gateway))?;
        server.run(stop).await?;
        Ok(Status::Success)
    }
}

/// Stores the sample policy and users, and returns an admin key and a gateway key.
async fn fill(settings: &Settings) -> anyhow::Result<[PlainKey; 2]> {
    let store = tagward_server::open_store(settings)?;
    store.migrate().await?;
    let plant = tagward_formats::policy::read(PLANT.as_bytes(), &Limits::default())?;
    store.publish(plant.into(), Install { message: Some("The sample plant".into()), ..Install::by("demo") }).await?;
    let hash = tagward_directory::hash_password(&PASSWORD.into())?;
    for (name, group) in USERS {
        store.add_user(&name.parse()?, &hash, &[group.parse()?], None).await?;
    }
    let admin = store.create_key(&NewKey::new("demo-admin".parse()?, KeyRole::Admin), None).await?;
    let gateway = NewKey { mirror: true, ..NewKey::new("demo-gateway".parse()?, KeyRole::Gateway) };
    let gateway = store.create_key(&gateway, None).await?;
    store.close().await;
    Ok([admin, gateway])
}

fn welcome(url: &str, admin: &str, gateway: &str) -> String {
    let curl = |route: &str, body: &str| {
        format!(
            "curl -sw '\\n' {url}/v1/{route} -H 'Authorization: Bearer {gateway}' -H 'Content-Type: application/json' -d '{body}'"
        )
    };
    let write =
        |tag| format!(r#"{{"session": "s1", "operation": "Write", "scope": "uns/brewing/line-1/kettle/{tag}"}}"#);
    let sign_in =
        curl("sessions", &format!(r#"{{"cluster": "brewery", "id": "s1", "user": "olga", "password": "{PASSWORD}"}}"#));
    let (allowed, refused) = (curl("authorize", &write("setpoint")), curl("authorize", &write("gain")));
    let users = USERS.map(|(name, group)| format!("{name} ({group})")).join(", ");
    format!(
        "\
{BOLD}tagward serves a sample brewery at {url}{BOLD:#}. Nothing is kept; Ctrl-C stops it.

Console:      {url}/console
Admin key:    {admin}
Gateway key:  {gateway}
Users:        {users}
Password:     {PASSWORD}

In another terminal, sign an operator in as a gateway would:

{sign_in}

She may write the kettle's setpoint (Allow):

{allowed}

She may not tune its controller (NotGranted):

{refused}

Then see what was recorded:

export TAGWARD_URL={url} TAGWARD_KEY={admin}
{program} audit
",
        program = std::env::args().next().unwrap_or_else(|| "tagward".into()),
    )
}
