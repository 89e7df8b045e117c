//! Checks that the manual's tables and the packaged settings file match the settings that the binary knows.

use std::collections::{BTreeMap, BTreeSet};

use tagward_server::settings::Settings;
use toml::Table;

use super::{TOP_KEYS, resolve};

const REQUIRED: &str = "tls = { cert_file = 'a', key_file = 'a' }\n\
    ldap = { flavor = 'openldap', urls = ['ldaps://a'], bind_dn = 'cn=a', user_base = 'dc=a' }";

fn read(file: &str) -> String {
    std::fs::read_to_string(format!("{}/../../{file}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn quoted(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

/// The keys of a table, taken from the error for an unknown key. Empty if the key is not a table.
fn keys_of(prefix: &str) -> Vec<String> {
    let error = format!("{prefix}unknown = 1").parse::<Table>().unwrap().try_into::<Settings>().unwrap_err();
    let listed = error.message().strip_prefix("unknown field `unknown`").unwrap_or_default();
    quoted(listed).map(|key| format!("{prefix}{key}")).collect()
}

fn known_keys() -> BTreeSet<String> {
    let inner = |key: String| Some(keys_of(&format!("{key}."))).filter(|keys| !keys.is_empty()).unwrap_or(vec![key]);
    keys_of("").into_iter().flat_map(inner).collect()
}

/// `listed` must have every key and no other, and for each key with a default, that default.
fn check(listed: BTreeMap<String, String>) {
    assert_eq!(listed.keys().cloned().collect::<BTreeSet<_>>(), known_keys());
    let required: Table = REQUIRED.parse().unwrap();
    let shown = |variables| resolve(required.clone(), variables, None).map(|settings| format!("{settings:#?}"));
    let defaults = shown(BTreeMap::new()).unwrap();
    for (key, value) in listed {
        let (table, name) = key.split_once('.').unwrap_or(("", &key));
        let indent = if table.is_empty() { "\n    " } else { " " };
        let is_required = required.get(table).is_some_and(|table| table.get(name).is_some());
        if !is_required && !defaults.contains(&format!("{indent}{name}: None,")) {
            assert_eq!(shown([(key.clone(), value.clone())].into()).unwrap(), defaults, "{key} = {value}");
        }
    }
}

#[test]
fn the_environment_can_set_each_key_outside_a_table() {
    let outside: BTreeSet<String> = known_keys().into_iter().filter(|key| !key.contains('.')).collect();
    assert_eq!(outside, TOP_KEYS.map(str::to_owned).into());
}

#[test]
fn the_packaged_file_shows_every_key_with_its_default() {
    let text = read("deploy/tagward.toml");
    let as_shipped = resolve(text.parse().unwrap(), BTreeMap::new(), None).unwrap();
    assert_eq!(as_shipped.data_dir, Some("/var/lib/tagward".into()));

    let lines = text.lines().filter(|line| !line.starts_with("# ")).map(|line| line.trim_start_matches('#'));
    let uncommented: Table = lines.collect::<Vec<_>>().join("\n").parse().unwrap();
    resolve(uncommented.clone(), BTreeMap::new(), None).unwrap();
    let text = |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let entries = uncommented.iter().flat_map(|(name, value)| match value.as_table() {
        Some(table) => table.iter().map(|(key, value)| (format!("{name}.{key}"), text(value))).collect(),
        None => vec![(name.clone(), text(value))],
    });
    check(entries.collect());
}

/// A default as the manual prints it, in the form that a variable takes.
fn as_variable(cell: &str) -> String {
    let scaled = |(unit, shift): (&str, u32)| Some(cell.strip_suffix(unit)?.parse::<u64>().ok()? << shift);
    match [(" MiB", 20), (" GiB", 30)].into_iter().find_map(scaled) {
        Some(bytes) => bytes.to_string(),
        None if cell == "none" => "[]".to_owned(),
        None => cell.replace(['`', '"', ','], ""),
    }
}

#[test]
fn the_manual_lists_every_key_with_its_default() {
    let directory = read("docs/directory.md");
    let ldap = directory.split("\n## ").find_map(|section| section.strip_prefix("Settings")).unwrap();
    let page = format!("{}\n## `[ldap]`{ldap}", read("docs/settings.md"));
    let mut listed = BTreeMap::new();
    for section in page.split("\n## ").filter(|section| section.starts_with(['#', '`'])) {
        let table = section.strip_prefix("`[").and_then(|rest| rest.split_once(']'));
        let prefix = table.map(|(table, _)| format!("{table}.")).unwrap_or_default();
        for row in section.lines().filter(|line| line.starts_with("| `")) {
            let cells: Vec<&str> = row.split('|').map(str::trim).collect();
            listed.extend(quoted(cells[1]).map(|key| (format!("{prefix}{key}"), as_variable(cells[2]))));
        }
    }
    check(listed);
}
