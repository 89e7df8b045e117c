//! Checks the database: its URL, each of its hosts, its schema, its encoding and its keys.

use jiff::Timestamp;
use tagward_api::{Finding, Health};
use tagward_store::{Error, HostFault, HostReport, KeyRole, NotPrimary, SQL_ASCII_REMEDY, SQL_ASCII_WARNING, Store};

use super::finding::{failed, good, warning};

const CHECK_THE_URL: &str = "check that the server runs, and the host, role, password and database in database_url";

pub(super) async fn check(store: &Store) -> Vec<Finding> {
    let remedy = "remove it from database_url, or see docs/database.md for the parameters that are honoured";
    let mut findings = Vec::from_iter(store.url_warnings().iter().map(|text| warning("database", text, remedy)));
    let hosts = store.survey_hosts().await;
    // A replica that is refused a new connection may have working ones.
    let is_usable = |host: &HostReport| matches!(host.fault, None | Some(HostFault::Full(_)));
    let has_primary = store.is_embedded() || hosts.iter().any(is_usable);
    findings.extend(hosts.iter().filter_map(|report| host(report, hosts.len(), has_primary)));
    if hosts.iter().filter(|host| host.fault.is_none()).count() > 1 {
        let remedy = "make sure that they are ways to one server; if they are not, stop all but one";
        findings.push(warning("database", "several hosts answer as the primary, and none is the later", remedy));
    }
    if has_primary {
        findings.extend(contents(store).await);
    }
    findings
}

fn host(HostReport { host, fault, hides_timeline }: &HostReport, hosts: usize, has_primary: bool) -> Option<Finding> {
    let Some(fault) = fault else {
        let remedy = "let the role execute pg_control_system, pg_current_wal_lsn and pg_walfile_name";
        let hidden = format!("{host} does not give its timeline, so a former primary would not be recognised");
        return match hides_timeline {
            true => Some(warning("database", hidden, remedy)),
            false => (hosts > 1).then(|| good("database", format!("{host} is the primary"))),
        };
    };
    let remedy = match fault {
        HostFault::NotPrimary(NotPrimary::Standby) if has_primary => {
            return Some(good("database", format!("{host} is a standby")));
        }
        HostFault::NotPrimary(NotPrimary::Standby) => "promote it, or name the primary in database_url",
        HostFault::NotPrimary(NotPrimary::ReadOnly) => "name the primary in database_url, or turn that setting off",
        HostFault::NotPrimary(NotPrimary::Superseded { .. }) => {
            "stop it, and make it a standby of the new primary; to go back to it on purpose, stop each replica and \
             delete its data_dir/seen.json"
        }
        HostFault::Full(_) => "raise the server's max_connections, or lower database.pool_size",
        HostFault::Unreachable(_) => CHECK_THE_URL,
    };
    let finding = if has_primary { warning } else { failed };
    Some(finding("database", format!("{host}: {fault}"), remedy))
}

async fn contents(store: &Store) -> Vec<Finding> {
    let (kind, remedy) = match store.is_embedded() {
        true => ("the embedded store", "check that this user may read and write data_dir, and that its disk has room"),
        false => ("PostgreSQL", CHECK_THE_URL),
    };
    let schema = match store.check_schema().await {
        Ok(version) => good("schema", format!("version {version}")),
        Err(Error::SchemaBehind) => {
            let found = failed("schema", "it is missing or out of date", "run `tagward migrate`");
            // A replica migrates the embedded store by itself.
            Finding { health: if store.is_embedded() { Health::Warning } else { Health::Failed }, ..found }
        }
        Err(error @ Error::SchemaTooNew { .. }) => failed("schema", error, "upgrade tagward"),
        Err(error @ Error::Busy(_)) => {
            return vec![warning("database", error, "try again, or raise database.pool_size")];
        }
        Err(error) => return vec![failed("database", error, remedy)],
    };
    let is_current = schema.health == Health::Ok;
    let mut findings = vec![good("database", format!("{kind} answers")), schema];
    if store.is_sql_ascii().await == Ok(true) {
        findings.push(warning("database", SQL_ASCII_WARNING, SQL_ASCII_REMEDY));
    }
    if is_current {
        findings.push(keys(store).await);
    }
    findings
}

async fn keys(store: &Store) -> Finding {
    let keys = match store.list_keys().await {
        Ok(keys) => keys,
        Err(error) => return failed("keys", error, "give the database's role its privileges on tagward's tables"),
    };
    let now = Timestamp::now();
    let count = |role| keys.iter().filter(|key| key.role == role && !key.is_expired(now)).count();
    match [KeyRole::Admin, KeyRole::Gateway].map(count) {
        [0, _] => warning("keys", "there is no admin key", "run `tagward keys create NAME --role admin`"),
        [_, 0] => warning("keys", "there is no gateway key", "run `tagward keys create NAME --role gateway`"),
        [admins, gateways] => good("keys", format!("{admins} for admins, {gateways} for gateways")),
    }
}
