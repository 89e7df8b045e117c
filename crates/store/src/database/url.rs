//! Reads a PostgreSQL URL as libpq does: several hosts, and parameters that are either honoured or warned of.
//!
//! The driver knows one host and few parameters, so each host gets a URL of its own, with only those.

use std::{path::PathBuf, time::Duration};

use sqlx::{
    ConnectOptions as _,
    postgres::{PgConnectOptions, PgSslMode},
};

use super::tls::TlsFiles;
use crate::{Error, error::Result};

/// The parameters that the driver honours, besides those of hosts and files.
const PASSED_ON: &[&str] =
    &["dbname", "user", "password", "application_name", "options", "sslmode", "ssl-mode", "statement-cache-capacity"];

/// Parameters that cannot be set, with the values that ask for no more than happens anyway.
const FIXED: &[(&str, &[&str])] = &[
    ("channel_binding", &["disable", "prefer"]),
    ("client_encoding", &["utf8", "utf-8", "auto"]),
    ("gssencmode", &["disable", "prefer"]),
    ("keepalives", &["0"]),
    ("load_balance_hosts", &["disable"]),
    ("sslcertmode", &["allow"]),
    ("sslcompression", &["0"]),
    ("sslnegotiation", &["postgres"]),
    ("sslsni", &["1"]),
    ("ssl_min_protocol_version", &["tlsv1", "tlsv1.1", "tlsv1.2"]),
    ("ssl_max_protocol_version", &["tlsv1.3"]),
    ("target_session_attrs", &["any", "read-write", "primary"]),
];

pub(super) struct PostgresUrl {
    /// In the URL's order. There is at least one.
    pub(super) hosts: Vec<PgConnectOptions>,
    /// Whether the hosts' addresses are given, so that their names are not looked up.
    pub(super) has_hostaddr: bool,
    pub(super) files: TlsFiles,
    /// How long connecting to one host may take.
    pub(super) connect_timeout: Duration,
    /// What the URL asks for and does not get. They name parameters, and never their values.
    pub(super) warnings: Vec<String>,
}

pub(super) fn invalid(cause: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("the database URL is not valid: {cause}"))
}

impl PostgresUrl {
    /// `rest` is what follows `postgres:`. `deadline` is the longest that connecting may take.
    pub(super) fn parse(rest: &str, deadline: Duration) -> Result<Self> {
        let (path, parameters) = split(rest)?;
        let (mut lists, mut passed_on, mut warnings) = (Lists::default(), Vec::new(), Vec::new());
        let (mut files, mut connect_timeout, mut name) = (TlsFiles::default(), deadline, "tagward".to_owned());
        for (key, value) in parameters {
            let file = Some(PathBuf::from(&value)).filter(|_| !value.is_empty());
            match &*key {
                "host" => lists.hosts = value,
                "hostaddr" => lists.addresses = value,
                "port" => lists.ports = value,
                "sslrootcert" | "ssl-root-cert" | "ssl-ca" => files.authorities = file,
                "sslcert" | "ssl-cert" => files.certificate = file,
                "sslkey" | "ssl-key" => files.key = file,
                "fallback_application_name" => name = value,
                "connect_timeout" => match value.trim().parse().map(Duration::from_secs) {
                    Ok(limit) if !limit.is_zero() && limit <= deadline => connect_timeout = limit,
                    Ok(_) => warnings.push("connect_timeout is ignored: database.timeout is shorter".to_owned()),
                    Err(_) => warnings.push("connect_timeout is ignored: it is not a number of seconds".to_owned()),
                },
                _ if PASSED_ON.contains(&&*key) || key.starts_with("options[") => passed_on.push((key, value)),
                _ => warnings.extend(ignored(&key, &value)),
            }
        }
        let host = |own: Vec<(&str, &str)>| {
            let mut query = form_urlencoded::Serializer::new(String::new());
            query.extend_pairs(&passed_on).extend_pairs(own);
            let options: PgConnectOptions =
                format!("postgres:///{path}?{}", query.finish()).parse().map_err(invalid)?;
            let name = options.get_application_name().unwrap_or(&name).to_owned();
            // PgBouncer refuses a connection that sets extra_float_digits.
            Ok(options.application_name(&name).extra_float_digits(None).disable_statement_logging())
        };
        let hosts: Vec<_> = lists.by_host()?.into_iter().map(host).collect::<Result<_>>()?;
        match hosts.first().map(PgConnectOptions::get_ssl_mode) {
            Some(PgSslMode::VerifyCa | PgSslMode::VerifyFull) => {}
            _ if files.authorities.is_some() => {
                warnings.push("sslrootcert is ignored, so any server is believed: add sslmode=verify-full".to_owned());
            }
            Some(PgSslMode::Allow) => warnings.push("sslmode=allow never uses TLS here".to_owned()),
            _ => {}
        }
        let has_hostaddr = !lists.addresses.is_empty() || std::env::var_os("PGHOSTADDR").is_some();
        Ok(Self { hosts, has_hostaddr, files, connect_timeout, warnings })
    }
}

/// The warning for a parameter that cannot be set, unless its value makes no difference.
fn ignored(key: &str, value: &str) -> Option<String> {
    if FIXED.iter().any(|(name, values)| *name == key && values.contains(&&*value.to_lowercase())) {
        return None;
    }
    let is_a_name = !value.is_empty() && key.chars().all(|it| it.is_ascii_alphabetic() || "_-".contains(it));
    Some(match key {
        "target_session_attrs" => format!("{key} is ignored: only a primary that accepts writes is ever used"),
        "keepalives" | "keepalives_idle" | "keepalives_interval" | "keepalives_count" | "tcp_user_timeout" => {
            format!("{key} is ignored: a dead connection is noticed after database.timeout")
        }
        _ if is_a_name => format!("{key} is ignored: tagward does not support it"),
        // It may be the end of a password.
        _ => "a part after `?` is not name=value, and is ignored: write & in a password as %26".to_owned(),
    })
}

/// The path, and the parameters. The user, password, hosts and ports before the path become the first parameters.
fn split(rest: &str) -> Result<(&str, Vec<(String, String)>)> {
    // Otherwise part of the password would be read as a host or parameter, and appear in messages and logs.
    let after_host = rest.trim_start_matches('/').split_once(['/', '?', '#']);
    if after_host.is_some_and(|(host, rest)| !host.contains('@') && host.contains(':') && rest.contains('@')) {
        return Err(invalid("write /, ?, # and @ in a password as %2F, %3F, %23 and %40"));
    }
    let rest = rest.split('#').next().unwrap_or_default();
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, path) = rest.strip_prefix("//").map_or(("", rest), |it| it.split_once('/').unwrap_or((it, "")));
    let (account, servers) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = account.split_once(':').unwrap_or((account, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(host_and_port).collect::<Result<_>>()?;
    let first = [("user", user), ("password", password), ("host", &hosts.join(",")), ("port", &ports.join(","))];
    // Before the path, + and & stand for themselves.
    let as_parameter =
        |(key, value): &(&str, &str)| format!("{key}={}&", value.replace('+', "%2B").replace('&', "%26"));
    let query = first.iter().filter(|(_, value)| !value.is_empty()).map(as_parameter).collect::<String>() + query;
    Ok((path, form_urlencoded::parse(query.as_bytes()).into_owned().collect()))
}

fn host_and_port(server: &str) -> Result<(&str, &str)> {
    let end = if server.starts_with('[') {
        server.find(']').map(|at| at + 1)
    } else {
        server.find(':').or(Some(server.len()))
    };
    let (host, rest) = server.split_at(end.ok_or_else(|| invalid("an IPv6 address lacks its ]"))?);
    match rest.strip_prefix(':') {
        _ if rest.is_empty() => Ok((host, "")),
        Some(port) if port.is_empty() || port.parse::<u16>().is_ok() => Ok((host, port)),
        _ => Err(invalid("a port is not a number up to 65535; an IPv6 address goes between [ and ]")),
    }
}

/// The parameters `host`, `hostaddr` and `port`, each with commas between its items.
#[derive(Default)]
struct Lists {
    hosts: String,
    addresses: String,
    ports: String,
}

impl Lists {
    /// The parameters of each host. An empty item takes the default, and a single port is for all hosts.
    fn by_host(&self) -> Result<Vec<Vec<(&str, &str)>>> {
        let [hosts, addresses, ports] = [&self.hosts, &self.addresses, &self.ports]
            .map(|list| Vec::from_iter(list.split(',').map(str::trim).filter(|_| !list.is_empty())));
        let count = hosts.len().max(addresses.len()).max(1);
        if !hosts.is_empty() && !addresses.is_empty() && hosts.len() != addresses.len() {
            return Err(invalid(format!("it has {} in host and {} in hostaddr", hosts.len(), addresses.len())));
        }
        if ports.len() > 1 && ports.len() != count {
            return Err(invalid(format!("it has {} ports, and {count} in host", ports.len())));
        }
        let host = |index: usize| {
            let port = ports.get(index).or(ports.first());
            let items = [("host", hosts.get(index)), ("hostaddr", addresses.get(index)), ("port", port)];
            items.into_iter().filter_map(|(key, item)| Some((key, *item.filter(|item| !item.is_empty())?))).collect()
        };
        Ok((0..count).map(host).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(rest: &str) -> Result<PostgresUrl> {
        PostgresUrl::parse(rest, Duration::from_secs(3))
    }

    #[test]
    fn hosts_and_ports_are_paired_as_in_libpq() {
        for (rest, expected) in [
            ("//a:1,b:2/d", "a 1, b 2"),
            ("//a,b:2/d", "a 5432, b 2"),
            ("//[::1]:1,[2001:db8::2],c:3", "[::1] 1, [2001:db8::2] 5432, c 3"),
            ("///d?host=a,::1&port=7", "a 7, ::1 7"),
            ("//u@/d?host=a%2Cb&port=1,2", "a 1, b 2"),
            ("//a:1/d?host=b", "b 1"),
        ] {
            let name = |host: &PgConnectOptions| format!("{} {}", host.get_host(), host.get_port());
            assert_eq!(Vec::from_iter(parse(rest).unwrap().hosts.iter().map(name)).join(", "), expected);
        }
        for rest in ["//a,b?port=1,2,3", "//a,b?hostaddr=127.0.0.1", "//a:1,b:x", "//::1/d", "//[::1/d", "//a?port=x"] {
            assert!(matches!(parse(rest), Err(Error::Invalid(_))), "{rest}");
        }
    }

    #[test]
    fn a_url_with_one_host_means_what_it_does_to_the_driver() {
        for rest in [
            "//u%40x:p+q&r=s%2F:t@u@h:1/d%20b?application_name=a+b&options=-c%20x%3D1&options[y]=2#z",
            "//u:@[::1]/d?sslmode=verify-full&user=v&dbname=e",
            "//u:100%ö@%2Frun%2Fpostgresql:7",
            "///d?host=/run/postgresql&password=a%26b",
            "//h?hostaddr=127.0.0.1&ssl-mode=require&port=9",
            "d",
        ] {
            let drivers: PgConnectOptions = format!("postgres:{rest}").parse().unwrap();
            let name = drivers.get_application_name().unwrap_or("tagward").to_owned();
            let drivers = drivers.application_name(&name).extra_float_digits(None).disable_statement_logging();
            assert_eq!(format!("{:?}", parse(rest).unwrap().hosts), format!("{:?}", [drivers]));
        }
    }

    #[test]
    fn each_parameter_is_honoured_or_warned_of_without_its_value() {
        let quiet = parse("//h?target_session_attrs=read-write&connect_timeout=2&gssencmode=disable").unwrap();
        assert_eq!((quiet.warnings, quiet.connect_timeout), (vec![], Duration::from_secs(2)));
        for (query, start) in [
            ("target_session_attrs=standby", "target_session_attrs is ignored"),
            ("connect_timeout=30", "connect_timeout is ignored"),
            ("channel_binding=require", "channel_binding is ignored"),
            ("sslmod=verify-full", "sslmod is ignored"),
            ("sslpassword=hunter", "sslpassword is ignored"),
            ("password=a&hunter", "a part after"),
            ("sslmode=require&sslrootcert=ca.pem", "sslrootcert is ignored"),
            ("sslrootcert=system", "sslrootcert is ignored"),
            ("sslmode=allow", "sslmode=allow never"),
        ] {
            let warnings = parse(&format!("//h?{query}")).unwrap().warnings;
            assert!(matches!(&*warnings, [one] if one.starts_with(start) && !one.contains("hunter")), "{warnings:?}");
        }
    }
}
