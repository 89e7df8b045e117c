//! The service's settings, their defaults, and what they must meet.

use std::{
    net::SocketAddr,
    num::{NonZeroU32, NonZeroUsize},
    path::PathBuf,
    time::Duration,
};

use secrecy::SecretString;
use serde::{Deserialize, Deserializer, de::Error as _};
use tagward_core::{Class, Freshness, GroupName, Operation, Reason};
use tagward_directory::LdapSettings;

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;

/// Declares a table of settings, each with its default.
macro_rules! table {
    ($(#[$doc:meta])* $table:ident { $($(#[$meta:meta])* $key:ident: $type:ty = $default:expr,)+ }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        #[non_exhaustive]
        pub struct $table {
            $($(#[$meta])* pub $key: $type,)+
        }

        impl Default for $table {
            fn default() -> Self {
                Self { $($key: $default,)+ }
            }
        }
    };
}

table! {
    /// The whole settings file.
    Settings {
        /// The address and port to serve on.
        #[serde(deserialize_with = "address")]
        listen: SocketAddr = SocketAddr::from(([127, 0, 0, 1], 8470)),
        /// Permits serving without TLS on an address other than loopback.
        allow_cleartext: bool = false,
        /// Holds the embedded store, the snapshot and the audit spool. Default: the user's data directory.
        data_dir: Option<PathBuf> = None,
        /// A PostgreSQL URL. Default: SQLite in `data_dir`.
        #[serde(deserialize_with = "secret")]
        database_url: Option<SecretString> = None,
        /// A file that holds that URL.
        database_url_file: Option<PathBuf> = None,
        /// `[database]`
        database: DatabaseSettings = DatabaseSettings::default(),
        /// `[tls]`
        tls: Option<TlsSettings> = None,
        /// `[http]`
        http: HttpSettings = HttpSettings::default(),
        /// `[ldap]`. Without it, the built-in directory serves.
        ldap: Option<LdapSettings> = None,
        /// `[sessions]`
        sessions: SessionSettings = SessionSettings::default(),
        /// `[policy]`
        policy: PolicySettings = PolicySettings::default(),
        /// `[audit]`
        audit: AuditSettings = AuditSettings::default(),
        /// `[console]`
        console: ConsoleSettings = ConsoleSettings::default(),
        /// `[retention]`
        retention: RetentionSettings = RetentionSettings::default(),
        /// `[limits]`
        limits: LimitSettings = LimitSettings::default(),
        /// `[log]`
        log: LogSettings = LogSettings::default(),
    }
}

table! {
    /// How the database is used.
    DatabaseSettings {
        /// The deadline of an ordinary query.
        #[serde(deserialize_with = "duration")]
        timeout: Duration = tagward_store::Options::default().deadline,
        /// The most connections that one replica keeps, beside the one that listens.
        pool_size: NonZeroU32 = NonZeroU32::new(10).unwrap_or(NonZeroU32::MIN),
        /// How often the database is asked for changes, beside listening for them.
        #[serde(deserialize_with = "duration")]
        poll_interval: Duration = Duration::from_secs(1),
    }
}

/// TLS on the listener. The files are read again when they change.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TlsSettings {
    /// The certificate chain, in PEM or DER.
    pub cert_file: PathBuf,
    /// Its private key, in PEM or DER.
    pub key_file: PathBuf,
    /// If set, every client must show a certificate from one of these authorities.
    pub client_ca_file: Option<PathBuf>,
}

table! {
    /// How long clients may take.
    HttpSettings {
        /// For a TLS handshake or a request's head. An idle connection is closed after as long.
        #[serde(deserialize_with = "duration")]
        header_timeout: Duration = Duration::from_secs(75),
        /// For a body, and again for each MiB of it.
        #[serde(deserialize_with = "duration")]
        body_timeout: Duration = Duration::from_secs(10),
        /// After a signal to stop: how long `/readyz` says 503 while requests are still served.
        #[serde(deserialize_with = "duration_or_zero")]
        shutdown_delay: Duration = Duration::ZERO,
        /// After that: how long requests in flight may take.
        #[serde(deserialize_with = "duration")]
        shutdown_timeout: Duration = Duration::from_secs(10),
    }
}

table! {
    /// How old a session and its groups may grow.
    SessionSettings {
        /// Groups are looked up again at this age, or at half of `max_staleness` if that is sooner.
        #[serde(deserialize_with = "duration")]
        membership_freshness: Duration = Duration::from_secs(15 * MINUTE),
        /// Groups older than this are never used.
        #[serde(deserialize_with = "duration")]
        max_staleness: Duration = Duration::from_secs(5 * MINUTE),
        /// A session that is not used for this long is closed.
        #[serde(deserialize_with = "duration")]
        idle_expiry: Duration = Duration::from_secs(12 * HOUR),
    }
}

table! {
    /// How old a policy may grow.
    PolicySettings {
        /// How long the last generation serves without the database confirming it.
        #[serde(deserialize_with = "duration")]
        max_staleness: Duration = Duration::from_secs(DAY),
        /// How often the directory is asked whether the groups in denies still exist.
        #[serde(deserialize_with = "duration")]
        deny_check_interval: Duration = Duration::from_secs(5 * MINUTE),
    }
}

table! {
    /// What is recorded, and where it waits.
    AuditSettings {
        /// Whether allowed operations of class browse and read are recorded too.
        allowed_reads: bool = false,
        /// How many bytes of records may wait in memory.
        queue_bytes: NonZeroUsize = count(64 << 20),
        /// How many bytes of records may wait on disk while the database is away or behind.
        spool_bytes: u64 = 1 << 30,
        /// How many bytes of the latest records are kept on disk, to add again if the database loses them.
        kept_bytes: u64 = 128 << 20,
    }
}

table! {
    /// The console, at `/console`.
    ConsoleSettings {
        /// Whether it is served.
        enabled: bool = true,
        /// Members of these directory groups may sign in, and administer every cluster.
        groups: Vec<GroupName> = Vec::new(),
        /// A sign-in that is not used for this long ends.
        #[serde(deserialize_with = "duration")]
        idle_expiry: Duration = Duration::from_secs(HOUR),
        /// Every sign-in ends after this long.
        #[serde(deserialize_with = "duration")]
        lifetime: Duration = Duration::from_secs(12 * HOUR),
        /// Whether browsers reach it through a proxy that ends TLS. Its cookies are then `Secure`, as under `[tls]`.
        behind_tls_proxy: bool = false,
    }
}

table! {
    /// What the database keeps.
    RetentionSettings {
        /// So many of each cluster's latest generations are kept, whatever their age.
        generations_kept: NonZeroU32 = NonZeroU32::new(100).unwrap_or(NonZeroU32::MIN),
        /// Further generations are kept for this long.
        #[serde(deserialize_with = "duration_or_zero")]
        generations: Duration = Duration::from_secs(400 * DAY),
        /// Closed sessions are kept for this long, and at least for `sessions.idle_expiry`.
        #[serde(deserialize_with = "duration_or_zero")]
        sessions: Duration = Duration::from_secs(DAY),
        /// Audit records are kept for this long.
        #[serde(deserialize_with = "duration")]
        audit: Duration = Duration::from_secs(400 * DAY),
        /// How often the rest is removed.
        #[serde(deserialize_with = "duration")]
        interval: Duration = Duration::from_secs(HOUR),
    }
}

table! {
    /// Past one of these, the refusal is quick and names it.
    LimitSettings {
        /// Segments in a path, the namespace included.
        path_depth: NonZeroUsize = count(tagward_core::Limits::default().path_depth),
        /// Bytes in one segment.
        segment_bytes: NonZeroUsize = count(tagward_core::Limits::default().segment_bytes),
        /// Rows in a policy.
        policy_rows: NonZeroUsize = count(tagward_core::Limits::default().policy_rows),
        /// Bytes in a policy document.
        policy_bytes: NonZeroUsize = count(tagward_core::Limits::default().policy_bytes),
        /// Scopes or checks in one request.
        scopes: NonZeroUsize = count(10_000),
        /// Bytes in any other request's body.
        request_bytes: NonZeroUsize = count(8 << 20),
        /// Groups of one user.
        max_groups: NonZeroUsize = count(10_000),
        /// Open sessions.
        sessions: NonZeroUsize = count(200_000),
        /// Wrong passwords for one account in a minute.
        wrong_passwords: NonZeroUsize = count(5),
        /// Accounts with wrong passwords on one key in a minute.
        failing_accounts: NonZeroUsize = count(100),
        /// Open connections.
        connections: NonZeroUsize = count(10_000),
        /// Requests that are waiting for the directory or the database.
        waiting_requests: NonZeroUsize = count(1024),
    }
}

table! {
    /// What is written to standard error.
    LogSettings {
        /// `error`, `warn`, `info`, `debug` or `trace`.
        #[serde(deserialize_with = "level")]
        level: tracing::Level = tracing::Level::INFO,
        /// `text` or `json`.
        format: LogFormat = LogFormat::Text,
    }
}

/// The form of a log line.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    /// For people.
    Text,
    /// One JSON object a line.
    Json,
}

fn count(number: usize) -> NonZeroUsize {
    NonZeroUsize::new(number).unwrap_or(NonZeroUsize::MIN)
}

fn duration_or_zero<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer).map_err(|_| D::Error::custom("write a duration such as \"5m\""))?;
    match humantime::parse_duration(&text) {
        Ok(duration) if duration.as_secs() <= 36_600 * DAY => Ok(duration),
        Ok(_) => Err(D::Error::custom("it must be at most 100 years")),
        Err(_) => Err(D::Error::custom(format!("{text:?} is not a duration such as \"5m\""))),
    }
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let duration = duration_or_zero(deserializer)?;
    if duration < Duration::from_millis(1) { Err(D::Error::custom("it must be at least 1ms")) } else { Ok(duration) }
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    let text = String::deserialize(deserializer)?;
    let numeric = text.strip_prefix("localhost:").map_or_else(|| text.clone(), |port| format!("127.0.0.1:{port}"));
    numeric.parse().map_err(|_| D::Error::custom(format!("{text:?} is not an address such as \"127.0.0.1:8470\"")))
}

fn level<'de, D: Deserializer<'de>>(deserializer: D) -> Result<tracing::Level, D::Error> {
    let text = String::deserialize(deserializer)?;
    text.parse().map_err(|_| D::Error::custom(format!("{text:?} is none of error, warn, info, debug and trace")))
}

/// The usual error would quote the value.
fn secret<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<SecretString>, D::Error> {
    Option::deserialize(deserializer).map_err(|_| D::Error::custom("it must be text, in quotes"))
}

impl AuditSettings {
    /// Whether such a decision goes into the audit trail.
    pub(crate) fn records(&self, operation: Operation, reason: Reason) -> bool {
        !reason.allows() || operation.class() == Class::Write || self.allowed_reads
    }
}

impl SessionSettings {
    pub(crate) fn freshness(&self) -> Freshness {
        Freshness::new(self.membership_freshness, self.max_staleness)
    }

    /// How often a replica tells the store which sessions are in use.
    pub(crate) fn touch_interval(&self) -> Duration {
        (self.idle_expiry / 20).clamp(Duration::from_millis(50), Duration::from_secs(60))
    }

    /// The store learns of a session's use late, so it waits that much longer before it counts the session as idle.
    pub(crate) fn stored_idle_expiry(&self) -> Duration {
        self.idle_expiry + self.touch_interval() * 2
    }
}

impl Settings {
    /// Short enough that a healthy database confirms the policy several times within `policy.max_staleness`.
    pub(crate) fn poll_interval(&self) -> Duration {
        self.database.poll_interval.min(self.policy.max_staleness / 4)
    }
}

impl LimitSettings {
    /// The limits on paths and policies.
    pub fn for_policies(&self) -> tagward_core::Limits {
        let mut limits = tagward_core::Limits::default();
        limits.path_depth = self.path_depth.get();
        limits.segment_bytes = self.segment_bytes.get();
        limits.policy_rows = self.policy_rows.get();
        limits.policy_bytes = self.policy_bytes.get();
        limits
    }
}
