//! The settings: a TOML file, and flags that override it.

use std::{
    env,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use clap::ValueEnum;
use opcua::types::MessageSecurityMode;
use serde::{Deserialize, Deserializer, de};
use tagward_client::Name;

use crate::zones::Zone;

/// How much a channel is protected.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Protection {
    None,
    Sign,
    Encrypt,
}

impl Protection {
    pub(crate) fn mode(self) -> MessageSecurityMode {
        match self {
            Self::None => MessageSecurityMode::None,
            Self::Sign => MessageSecurityMode::Sign,
            Self::Encrypt => MessageSecurityMode::SignAndEncrypt,
        }
    }
}

#[derive(Debug, Clone, Copy, Default, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Debug, Clone, Copy, Default, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

/// The flags. Each has a key in the settings file.
#[derive(Debug, clap::Args)]
pub(crate) struct Flags {
    /// The settings file, in TOML. Flags override it
    #[arg(long, global = true, env = "TAGWARD_GATEWAY_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The cluster whose policy applies [default for the sample: brewery]
    #[arg(long, global = true)]
    cluster: Option<Name>,
    /// The directory of certificates
    #[arg(long, global = true, value_name = "DIRECTORY")]
    pki: Option<PathBuf>,
    /// The address to serve on [default: 127.0.0.1:4840]
    #[arg(long, global = true, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// A zone for the clients of a network, or without a network for every client. May be repeated
    #[arg(long, global = true, value_name = "NAME[=CIDR]")]
    zone: Vec<Zone>,
    /// A name or address by which clients reach the gateway, for its certificate when that is made. May be repeated
    #[arg(long, global = true, value_name = "NAME")]
    hostname: Vec<String>,
    /// The weakest channel on which a client may open a session [default: none]
    #[arg(long, global = true, value_name = "MODE")]
    client_security: Option<Protection>,
    /// The address for /metrics, /healthz and /readyz, in plain HTTP
    #[arg(long, global = true, value_name = "ADDRESS")]
    metrics: Option<SocketAddr>,
    /// The least severe messages that are logged [default: info]
    #[arg(long, global = true, value_name = "LEVEL")]
    log_level: Option<LogLevel>,
    /// The form of the log [default: text]
    #[arg(long, global = true, value_name = "FORMAT")]
    log_format: Option<LogFormat>,

    /// The OPC UA server to stand in front of, as opc.tcp://HOST:PORT. Without it, the sample brewery is served
    #[arg(long, global = true, value_name = "URL", help_heading = "The upstream server")]
    upstream: Option<String>,
    /// The policy's namespace for the upstream's nodes
    #[arg(long, global = true, value_name = "NAME", help_heading = "The upstream server")]
    namespace: Option<Name>,
    /// The protection of the link to the upstream [default: encrypt]
    #[arg(long, global = true, value_name = "MODE", help_heading = "The upstream server")]
    upstream_security: Option<Protection>,
    /// The gateway's account on the upstream [default: anonymous]
    #[arg(long, global = true, value_name = "NAME", help_heading = "The upstream server")]
    upstream_user: Option<String>,
    /// A file that holds that account's password
    #[arg(long, global = true, value_name = "FILE", help_heading = "The upstream server")]
    upstream_password_file: Option<PathBuf>,

    /// The service's replicas, separated by commas
    #[arg(long, global = true, env = "TAGWARD_URL", value_delimiter = ',', help_heading = "The tagward service")]
    url: Vec<String>,
    /// A file that holds the gateway's key, in place of TAGWARD_KEY
    #[arg(long, global = true, env = "TAGWARD_KEY_FILE", value_name = "FILE", help_heading = "The tagward service")]
    key_file: Option<PathBuf>,
    /// The authorities to trust for the service, in PEM or DER, in place of the system's
    #[arg(long, global = true, env = "TAGWARD_CA_FILE", value_name = "FILE", help_heading = "The tagward service")]
    ca_file: Option<PathBuf>,
    /// A client certificate for the service and its key, in one PEM file
    #[arg(
        long,
        global = true,
        env = "TAGWARD_IDENTITY_FILE",
        value_name = "FILE",
        help_heading = "The tagward service"
    )]
    identity_file: Option<PathBuf>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) url: Vec<String>,
    /// Whether the flag names the key's file. Otherwise `TAGWARD_KEY` overrides it: a shell may have
    /// `TAGWARD_KEY_FILE` set for the `tagward` command, with an administrator's key.
    #[serde(skip)]
    pub(crate) prefer_key_file: bool,
    pub(crate) key_file: Option<PathBuf>,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) identity_file: Option<PathBuf>,
    pub(crate) cluster: Option<Name>,
    pki: Option<PathBuf>,
    listen: Option<SocketAddr>,
    pub(crate) zones: Vec<Zone>,
    hostnames: Vec<String>,
    pub(crate) client_security: Option<Protection>,
    pub(crate) metrics: Option<SocketAddr>,
    pub(crate) log: Log,
    pub(crate) upstream: Upstream,
    pub(crate) limits: Limits,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Log {
    pub(crate) level: LogLevel,
    pub(crate) format: LogFormat,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Upstream {
    pub(crate) url: Option<String>,
    pub(crate) namespace: Option<Name>,
    pub(crate) security: Protection,
    pub(crate) user: Option<String>,
    pub(crate) password_file: Option<PathBuf>,
    /// The time to connect, and the silence after which the upstream counts as away.
    #[serde(deserialize_with = "duration")]
    pub(crate) timeout: Duration,
    /// How old the last check of a node's path may be when the node is read.
    #[serde(deserialize_with = "duration")]
    pub(crate) recheck: Duration,
    /// How often the whole address space is scanned when nothing hints at a change.
    #[serde(deserialize_with = "duration")]
    pub(crate) rescan: Duration,
}

impl Default for Upstream {
    fn default() -> Self {
        let [timeout, recheck, rescan] = [10, 10, 15 * 60].map(Duration::from_secs);
        let security = Protection::Encrypt;
        Self { url: None, namespace: None, security, user: None, password_file: None, timeout, recheck, rescan }
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Limits {
    pub(crate) sessions: usize,
    /// For each session.
    pub(crate) subscriptions: usize,
    /// For each session.
    pub(crate) monitored_items: usize,
    pub(crate) nodes_per_request: usize,
    pub(crate) message_bytes: usize,
    /// In the upstream's address space.
    pub(crate) nodes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            sessions: 100,
            subscriptions: 100,
            monitored_items: 100_000,
            nodes_per_request: 100_000,
            message_bytes: 16 << 20,
            nodes: 1_000_000,
        }
    }
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)?;
    let parsed = humantime::parse_duration(&text).ok().filter(|it| *it <= Duration::from_secs(365 * 86_400));
    parsed.ok_or_else(|| de::Error::custom(format!("{text:?} is not a time such as \"10s\" or \"15m\", up to a year")))
}

fn one_or_many<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a URL, or a list of URLs")]
    enum Urls {
        One(String),
        Many(Vec<String>),
    }
    Ok(match Urls::deserialize(deserializer)? {
        Urls::One(text) => text.split(',').map(|url| url.trim().to_owned()).collect(),
        Urls::Many(urls) => urls,
    })
}

impl Settings {
    pub(crate) fn load(flags: Flags) -> anyhow::Result<Self> {
        fn list<T>(flag: Vec<T>, file: Vec<T>) -> Vec<T> {
            if flag.is_empty() { file } else { flag }
        }
        let file = flags.config.as_deref().map(Self::read).transpose()?.unwrap_or_default();
        let settings = Self {
            url: list(flags.url, file.url),
            prefer_key_file: flags.key_file.is_some()
                && flags.key_file != env::var_os("TAGWARD_KEY_FILE").map(PathBuf::from),
            key_file: flags.key_file.or(file.key_file),
            ca_file: flags.ca_file.or(file.ca_file),
            identity_file: flags.identity_file.or(file.identity_file),
            cluster: flags.cluster.or(file.cluster),
            pki: flags.pki.or(file.pki),
            listen: flags.listen.or(file.listen),
            zones: list(flags.zone, file.zones),
            hostnames: list(flags.hostname, file.hostnames),
            client_security: flags.client_security.or(file.client_security),
            metrics: flags.metrics.or(file.metrics),
            log: Log {
                level: flags.log_level.unwrap_or(file.log.level),
                format: flags.log_format.unwrap_or(file.log.format),
            },
            upstream: Upstream {
                url: flags.upstream.or(file.upstream.url),
                namespace: flags.namespace.or(file.upstream.namespace),
                security: flags.upstream_security.unwrap_or(file.upstream.security),
                user: flags.upstream_user.or(file.upstream.user),
                password_file: flags.upstream_password_file.or(file.upstream.password_file),
                ..file.upstream
            },
            limits: file.limits,
        };
        Ok(settings)
    }

    fn read(path: &Path) -> anyhow::Result<Self> {
        let parsed = toml::from_str::<Self>(&tagward_credentials::read(path, tagward_credentials::text)?)
            .map_err(anyhow::Error::from);
        let mut settings = parsed.and_then(Self::validated).with_context(|| format!("in {}", path.display()))?;
        let Self { key_file, ca_file, identity_file, pki, upstream, .. } = &mut settings;
        for file in [key_file, ca_file, identity_file, pki, &mut upstream.password_file].into_iter().flatten() {
            *file = path.parent().unwrap_or(Path::new("")).join(&file);
        }
        Ok(settings)
    }

    fn validated(self) -> anyhow::Result<Self> {
        let Limits { sessions, subscriptions, monitored_items, nodes_per_request, message_bytes, nodes } = self.limits;
        for (key, value, least) in [
            ("sessions", sessions, 1),
            ("subscriptions", subscriptions, 1),
            ("monitored_items", monitored_items, 1),
            ("nodes_per_request", nodes_per_request, 1),
            ("message_bytes", message_bytes, 1 << 16),
            ("nodes", nodes, 1),
        ] {
            ensure!((least..=1 << 29).contains(&value), "limits.{key} must be from {least} to {}", 1 << 29);
        }
        for (key, value) in [("timeout", self.upstream.timeout), ("rescan", self.upstream.rescan)] {
            ensure!(value >= Duration::from_secs(1), "upstream.{key} must be at least \"1s\"");
        }
        Ok(self)
    }

    pub(crate) fn pki(&self) -> anyhow::Result<&Path> {
        self.pki.as_deref().context("name a directory for certificates with --pki, or pki in the settings file")
    }

    pub(crate) fn listen(&self) -> SocketAddr {
        self.listen.unwrap_or((Ipv4Addr::LOCALHOST, 4840).into())
    }

    /// The names for a new certificate, beside the machine's own.
    pub(crate) fn hostnames(&self) -> Vec<String> {
        let address = Some(self.listen().ip()).filter(|ip| !ip.is_unspecified() && !ip.is_loopback());
        self.hostnames.iter().cloned().chain(address.map(|ip| ip.to_string())).collect()
    }

    /// The cluster and the namespace in which the policy describes the upstream.
    pub(crate) fn policy_names(&self) -> anyhow::Result<(Name, Name)> {
        let cluster = self.cluster.clone().context("an upstream needs --cluster, or cluster in the settings file")?;
        let missing = "an upstream needs --namespace, or upstream.namespace in the settings file";
        Ok((cluster, self.upstream.namespace.clone().context(missing)?))
    }
}
