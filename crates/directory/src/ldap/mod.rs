//! LDAP: a connection pool, and the searches for each flavor of server.

mod active_directory;
mod connection;
mod diagnosis;
mod endpoint;
mod entry;
mod fault;
mod filter;
mod openldap;
mod pool;
mod referrals;
mod server;
mod service_account;
mod settings;
mod tls;
mod trust;
mod user_bind;
mod users;
mod watcher;

use std::time::Duration;

use futures_util::future::join_all;
use secrecy::SecretString;
use tagward_core::{AccountId, GroupName, Name};
use tokio::time::{Instant, timeout};

use self::active_directory::ActiveDirectory;
pub(crate) use self::active_directory::{Domain, dns_name_of, issuer_of};
use self::connection::{Connection, Purpose};
pub use self::diagnosis::{Diagnosis, Failure, Step};
use self::fault::{Fault, no_answer, without_panic};
use self::openldap::OpenLdap;
use self::pool::Pool;
use self::server::Server;
pub use self::server::ServerHealth;
pub use self::settings::{Flavor, LdapSettings};
use crate::{Account, Error, Refreshed, Refusal, SettingsError, UnusableGroup};

/// The servers of one directory, or of one of its domains.
pub(crate) struct Ldap {
    pub max_groups: usize,
    pool: Pool,
    schema: Schema,
    /// Each base that the settings name, with the name of its setting.
    bases: Vec<(&'static str, String)>,
}

enum Schema {
    OpenLdap(Box<OpenLdap>),
    ActiveDirectory(Box<ActiveDirectory>),
}

/// Calls the method of that name for the configured flavor, with a connection from the pool.
macro_rules! run {
    ($ldap:ident, $deadline:ident, $method:ident($argument:ident)) => {
        $ldap.pool.run($deadline, |mut connection| async move {
            let answer = match &$ldap.schema {
                Schema::OpenLdap(schema) => schema.$method(&mut connection, $argument).await?,
                Schema::ActiveDirectory(schema) => schema.$method(&mut connection, $argument).await?,
            };
            Ok((answer, connection))
        })
    };
}

impl Ldap {
    pub(crate) fn new(settings: &LdapSettings) -> Result<Self, SettingsError> {
        if settings.user_base.is_empty() {
            return Err(SettingsError::new("user_base", "give at least one DN"));
        }
        let mut bases = Vec::new();
        for (setting, base) in settings.user_base.iter().map(|base| ("user_base", Some(base))).chain([
            ("group_base", settings.group_base.as_ref()),
            ("group_search_base", settings.group_search_base.as_ref()),
        ]) {
            let Some(base) = base else { continue };
            filter::checked_dn(setting, base)?;
            bases.push((setting, base.clone()));
        }
        let schema = match settings.flavor {
            Flavor::OpenLdap => Schema::OpenLdap(Box::new(OpenLdap::new(settings)?)),
            Flavor::ActiveDirectory => Schema::ActiveDirectory(Box::new(ActiveDirectory::new(settings)?)),
        };
        Ok(Self { max_groups: settings.max_groups, pool: Pool::new(settings)?, schema, bases })
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.pool.timeout
    }

    pub(crate) fn health(&self) -> Vec<ServerHealth> {
        self.pool.servers.iter().map(|server| server.health()).collect()
    }

    /// The names of the Active Directory domain, if they have been read.
    pub(crate) fn known_domain(&self) -> Option<&Domain> {
        if let Schema::ActiveDirectory(schema) = &self.schema { schema.known_domain() } else { None }
    }

    /// Every account that has this name.
    pub(crate) async fn find(&self, typed: &str, deadline: Instant) -> Result<Vec<Account>, Error> {
        run!(self, deadline, find(typed)).await
    }

    /// The own names of the accounts that the server finds by these names.
    pub(crate) async fn user_names(&self, names: &[&str], deadline: Instant) -> Result<Vec<Name>, Error> {
        run!(self, deadline, user_names(names)).await
    }

    pub(crate) async fn verify(
        &self,
        account: &Account,
        dn: &str,
        password: &SecretString,
        deadline: Instant,
    ) -> Result<Result<(), Refusal>, Error> {
        let verdict = self.pool.bind_user(dn, password, deadline).await?;
        Ok(match (&self.schema, account.restriction) {
            // Active Directory enforces its restrictions in the bind. Other servers may leave that to the client.
            (Schema::OpenLdap(_), Some(restriction)) => verdict.and(Err(restriction)),
            _ => verdict,
        })
    }

    pub(crate) async fn refresh(&self, id: &AccountId, deadline: Instant) -> Result<Refreshed, Error> {
        run!(self, deadline, refresh(id)).await
    }

    pub(crate) async fn check_group(
        &self,
        group: &GroupName,
        deadline: Instant,
    ) -> Result<Option<UnusableGroup>, Error> {
        Ok(run!(self, deadline, locate_group(group)).await?.err())
    }

    pub(crate) async fn members(&self, group: &GroupName, deadline: Instant) -> Result<Vec<Name>, Error> {
        run!(self, deadline, members(group)).await
    }

    pub(crate) async fn diagnose(&self) -> Vec<Diagnosis> {
        join_all(self.pool.servers.iter().map(|server| self.diagnose_one(server))).await
    }

    async fn diagnose_one(&self, server: &Server) -> Diagnosis {
        let mut step = Step::Connect;
        let steps = without_panic(async {
            let mut connection =
                Connection::open(&server.endpoint, server.page_size, Purpose::Search, &mut step).await?;
            // The previous password may have been accepted in its place.
            server.endpoint.password_refusal().map_or(Ok(()), |cause| Err(Fault::Password(cause)))?;
            step = Step::Bases;
            self.read_bases(&mut connection).await
        });
        let (outcome, patience) = match timeout(self.pool.timeout, steps).await {
            Ok(outcome) => (outcome, self.pool.timeout),
            Err(_) => (Err(Fault::Server(no_answer())), Duration::ZERO),
        };
        Diagnosis::new(&server.endpoint, step, outcome, patience).await
    }

    async fn read_bases(&self, connection: &mut Connection) -> Result<(), Fault> {
        for (setting, base) in &self.bases {
            if connection.read(base, filter::ANYTHING, &["1.1"]).await?.is_none() {
                return Err(Fault::answer(format!("ldap.{setting}: there is no entry {base:?}")));
            }
        }
        match &self.schema {
            Schema::OpenLdap(schema) => schema.check(connection).await,
            Schema::ActiveDirectory(schema) => schema.check(connection).await,
        }
    }
}
