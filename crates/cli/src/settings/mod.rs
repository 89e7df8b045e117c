//! Reads the settings from a TOML file and from environment variables, which override the file.

mod reader;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail};
use tagward_server::settings::Settings;
use tagward_store::Store;
use toml::{Table, Value};

use self::reader::Reader;
use crate::output;

const PREFIX: &str = "TAGWARD_";
/// The top-level settings that variables may set. Others are ignored, as Kubernetes also sets `TAGWARD_…` names.
const TOP_KEYS: [&str; 5] = ["listen", "allow_cleartext", "data_dir", "database_url", "database_url_file"];

/// The option of the commands that work on the store.
#[derive(Debug, clap::Args)]
pub(crate) struct Config {
    /// The settings file. TAGWARD_<KEY> and TAGWARD_<TABLE>__<KEY> override its keys
    #[arg(long, global = true, value_name = "FILE", env = "TAGWARD_CONFIG")]
    config: Option<PathBuf>,
}

impl Config {
    pub(crate) fn load(&self) -> anyhow::Result<Settings> {
        load(self.config.as_deref())
    }

    /// Opens the store, and makes sure that its schema is usable.
    pub(crate) async fn store(&self) -> anyhow::Result<(Settings, Store)> {
        let settings = self.load()?;
        let store = tagward_server::open_store(&settings)?;
        if store.is_embedded() {
            store.migrate().await?;
        }
        store.check_schema().await?;
        Ok((settings, store))
    }
}

pub(crate) fn load(file: Option<&Path>) -> anyhow::Result<Settings> {
    let table = file.map(|file| read(file).with_context(|| file.display().to_string())).transpose()?;
    let mut variables = BTreeMap::new();
    for (name, value) in std::env::vars_os() {
        let Some(key) = name.to_str().and_then(|name| name.strip_prefix(PREFIX)).map(str::to_lowercase) else {
            continue;
        };
        if key.contains("__") || TOP_KEYS.contains(&key.as_str()) {
            let value = value.into_string().map_err(|_| anyhow!("{} is not UTF-8", name.display()))?;
            variables.insert(key.replace("__", "."), value);
        }
    }
    resolve(table.unwrap_or_default(), variables, file)
}

fn read(file: &Path) -> anyhow::Result<Table> {
    let bytes = std::fs::read(file)?;
    let decoded = tagward_formats::text::decode(&bytes)?;
    decoded.warning().inspect(|warning| output::tell(format_args!("warning: {}: {warning}", file.display())));
    if decoded.as_str().trim().is_empty() {
        output::tell(format_args!("warning: {} is empty", file.display()));
    }
    let mut table = parse(decoded.as_str())?;
    anchor_paths(&mut table, file.parent().unwrap_or(Path::new("")));
    Ok(table)
}

/// Parses the file. The parser's own error is not shown, because it quotes the line, which may hold a password.
fn parse(text: &str) -> anyhow::Result<Table> {
    text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let index = before.matches('\n').count();
        // These characters come from text pasted from a document, and are hard to see.
        let hint = match text.lines().nth(index).unwrap_or_default() {
            line if line.contains('\u{a0}') => "; the line has a no-break space: type a plain one",
            line if line.contains(['“', '”', '‘', '’']) => "; the line has curly quotes: type straight ones",
            _ => "",
        };
        anyhow!("line {}: {}{hint}", index + 1, error.message())
    })
}

fn is_path(key: &str) -> bool {
    key.ends_with("_file") || key.ends_with("_dir")
}

/// A relative path in the file is relative to the file, and `~/` is the home directory.
fn anchor_paths(table: &mut Table, dir: &Path) {
    for (key, value) in table {
        match value {
            Value::Table(inner) => anchor_paths(inner, dir),
            Value::String(path) if is_path(key) && !path.is_empty() => {
                let at_home = path.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
                *path = at_home.unwrap_or_else(|| dir.join(&path)).display().to_string();
            }
            _ => {}
        }
    }
}

/// Finds a path setting that is empty. It would otherwise mean the working directory.
fn empty_path(table: &Table) -> Option<String> {
    table.iter().find_map(|(key, value)| match value {
        Value::Table(inner) => Some(format!("{key}.{}", empty_path(inner)?)),
        _ => (is_path(key) && value.as_str() == Some("")).then(|| key.clone()),
    })
}

/// A variable's name has lost its case, and the file may spell a domain's table `IT`.
fn spelling_in(table: &Table, key: &str) -> String {
    table.keys().find(|known| known.to_lowercase() == key).map_or(key, String::as_str).to_owned()
}

fn set(table: &mut Table, key: &str, value: Value) {
    if let Some((first, rest)) = key.split_once('.') {
        if let Value::Table(inner) = table.entry(spelling_in(table, first)).or_insert_with(|| Table::new().into()) {
            set(inner, rest, value);
        }
        return;
    }
    table.insert(key.to_owned(), value);
}

/// A secret from the environment replaces the file's, whether either is given in place or as a `…_file`.
fn remove_twin(table: &mut Table, key: &str) {
    match key.split_once('.') {
        Some((first, rest)) => {
            let first = spelling_in(table, first);
            table.get_mut(&first).and_then(Value::as_table_mut).into_iter().for_each(|it| remove_twin(it, rest))
        }
        None => _ = table.remove(&key.strip_suffix("_file").map_or_else(|| format!("{key}_file"), str::to_owned)),
    }
}

fn resolve(mut table: Table, variables: BTreeMap<String, String>, file: Option<&Path>) -> anyhow::Result<Settings> {
    variables.keys().for_each(|key| remove_twin(&mut table, key));
    variables.iter().for_each(|(key, text)| set(&mut table, key, text.as_str().into()));
    let reader = Reader { value: table.clone().into(), key: String::new(), variables: &variables };
    let (key, message) = match (serde_path_to_error::deserialize(reader), empty_path(&table)) {
        (Ok(settings), None) => return Ok(settings),
        (Ok(_), Some(key)) => (key, "it is empty: give a path, or leave it out".to_owned()),
        (Err(error), _) => (error.path().to_string(), error.inner().to_string()),
    };
    let variable = key.split('[').next().map(str::to_lowercase).filter(|key| variables.contains_key(key));
    let source = match (variable, file) {
        (Some(key), _) => format!("{PREFIX}{}: ", key.replace('.', "__").to_uppercase()),
        (None, Some(file)) => format!("{}: ", file.display()),
        (None, None) => String::new(),
    };
    bail!("{source}{key}: {message}")
}

#[cfg(test)]
mod reference_tests;

#[cfg(test)]
mod tests {
    use secrecy::ExposeSecret;

    use super::*;

    const LDAP: &str = "[ldap]\nflavor='openldap'\nurls=['ldaps://a']\nbind_dn='cn=a'\nuser_base='dc=a'\n";

    fn settings(file: &str, variables: &[(&str, &str)]) -> Result<Settings, String> {
        let variables = variables.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect();
        resolve(file.parse().unwrap(), variables, Some(Path::new("t.toml"))).map_err(|error| error.to_string())
    }

    #[test]
    fn the_environment_overrides_the_file_with_the_type_of_each_setting() {
        let file = format!("allow_cleartext = false\n{LDAP}bind_password_file = 'old'");
        let variables = [
            ("allow_cleartext", "true"),
            ("ldap.bind_password", "0123"),
            ("ldap.urls", "ldaps://b, ldaps://c"),
            ("limits.scopes", "7"),
        ];
        let settings = settings(&file, &variables).unwrap();
        let ldap = settings.ldap.unwrap();
        assert_eq!((settings.allow_cleartext, settings.limits.scopes.get()), (true, 7));
        assert_eq!((ldap.bind_password.unwrap().expose_secret(), ldap.bind_password_file), ("0123", None));
        assert_eq!(ldap.urls, ["ldaps://b", "ldaps://c"]);
    }

    #[test]
    fn the_environment_reaches_a_further_domain_and_does_not_split_a_dn() {
        let file = format!("{LDAP}{}bind_password_file = 'old'", LDAP.replace("[ldap]", "[ldap.domains.IT]"));
        let variables = [
            ("ldap.user_base", "ou=a,dc=x"),
            ("ldap.bind_password", "['a']"),
            ("ldap.domains.it.bind_password", "0123"),
            ("ldap.domains.it.pool_size", "3"),
            ("ldap.domains.it.user_base", "['ou=b,dc=y', 'ou=c,dc=y']"),
        ];
        let ldap = settings(&file, &variables).unwrap().ldap.unwrap();
        let it = &ldap.domains["IT"];
        assert_eq!((ldap.domains.len(), it.pool_size, &it.bind_password_file), (1, 3, &None));
        assert_eq!([&ldap, it].map(|it| it.bind_password.as_ref().unwrap().expose_secret()), ["['a']", "0123"]);
        assert_eq!([&ldap, it].map(|it| it.user_base.join(" ")), ["ou=a,dc=x", "ou=b,dc=y ou=c,dc=y"]);
        let error = settings(&file, &[("ldap.domains.it.timeout", "soon")]).unwrap_err();
        assert!(error.starts_with("TAGWARD_LDAP__DOMAINS__IT__TIMEOUT: ldap.domains.IT.timeout: "), "{error}");
    }

    #[test]
    fn a_slip_of_the_hand_is_explained() {
        let error = |file, variables| settings(file, variables).unwrap_err();
        assert_eq!(
            error("limits.request_bytes = '8MiB'", &[]),
            "t.toml: limits.request_bytes: invalid type: string \"8MiB\", expected a whole number above 0, without \
             quotes or a unit"
        );
        let empty = "it is empty: give a path, or leave it out";
        assert_eq!(error("", &[("data_dir", "")]), format!("TAGWARD_DATA_DIR: data_dir: {empty}"));
        assert_eq!(error("tls = {cert_file = 'a', key_file = ''}", &[]), format!("t.toml: tls.key_file: {empty}"));
        for (text, hint) in [("\nlisten =\u{a0}'s3cret'", "no-break space"), ("\nlisten = “s3cret”", "curly quotes")]
        {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.starts_with("line 2: ") && error.contains(hint) && !error.contains("s3cret"), "{error}");
        }
    }

    #[test]
    fn a_value_of_the_wrong_type_is_named_with_the_type_that_is_expected() {
        let number = "expected a whole number above 0, without quotes or a unit";
        let cases = [
            ("limits.scopes = 0", format!("limits.scopes: invalid value: integer `0`, {number}")),
            ("audit.spool_bytes = 1.5", format!("audit.spool_bytes: invalid type: floating point `1.5`, {number}")),
            (
                "console.groups = 'a'",
                r#"console.groups: invalid type: string "a", expected a list, as in ["a", "b"]"#.into(),
            ),
            (
                "console.groups = [true]",
                "console.groups[0]: invalid type: boolean `true`, expected text in quotes".into(),
            ),
            ("data_dir = 2026-01-02", "data_dir: invalid type: date, expected text in quotes".into()),
            ("limits = 1", "limits: invalid type: integer `1`, expected a table of settings".into()),
            ("log.format = 'xml'", "log.format: unknown value `xml`, expected one of `text`, `json`".into()),
            ("log.zzz = 1", "log.zzz: unknown setting `zzz`, expected one of `level`, `format`".into()),
        ];
        for (file, expected) in cases {
            assert_eq!(settings(file, &[]).unwrap_err(), format!("t.toml: {expected}"));
        }
        assert_eq!(
            settings("", &[("allow_cleartext", "1")]).unwrap_err(),
            r#"TAGWARD_ALLOW_CLEARTEXT: allow_cleartext: invalid type: string "1", expected true or false, without quotes"#
        );
    }

    #[test]
    fn a_path_is_relative_to_the_file_or_to_the_home_directory() {
        let mut table = parse("data_dir = '~/data'\ntls = {cert_file = 'a.pem', key_file = ''}").unwrap();
        anchor_paths(&mut table, Path::new("/etc/tagward"));
        assert_eq!(table["data_dir"].as_str(), std::env::home_dir().unwrap().join("data").to_str());
        assert_eq!(table["tls"].to_string(), r#"{ cert_file = "/etc/tagward/a.pem", key_file = "" }"#);
    }

    #[test]
    fn a_wrong_setting_is_named() {
        let error = |file, variables| settings(file, variables).unwrap_err();
        assert_eq!(error("lisen = 'x'", &[]), "t.toml: lisen: unknown setting: did you mean `listen`?");
        assert_eq!(
            error("[policy]\nmax_staleness = '0s'", &[]),
            "t.toml: policy.max_staleness: it must be at least 1ms"
        );
        assert_eq!(error("[ldap]\nflavor = 'openldap'", &[]), "t.toml: ldap: missing setting `urls`");
        assert_eq!(error("database_url = 12345", &[]), "t.toml: database_url: it must be text, in quotes");
        assert_eq!(
            error("", &[("sessions.max_staleness", "soon")]),
            "TAGWARD_SESSIONS__MAX_STALENESS: sessions.max_staleness: \"soon\" is not a duration such as \"5m\""
        );
    }
}
