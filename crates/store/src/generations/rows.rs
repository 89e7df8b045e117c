//! How each part of a document is written as a row, and read back.
//!
//! Each type is destructured without `..`, so that a new field cannot be forgotten here.

use std::{
    fmt::Display,
    str::{FromStr, Split},
};

use serde::{Serialize, de::DeserializeOwned};
use tagward_core::{Channel, Classification, Grant, Namespace, Node, Permissions, Role, Scope, Test};

use crate::{
    database::{Lines, field, json},
    error::Result,
};

/// A part of a document that is one row of a table.
pub(super) trait DocumentRow: Sized + Send + 'static {
    const TABLE: &str;
    /// Besides `id` and `generation`.
    const COLUMNS: &str;

    fn write(&self, lines: &mut Lines) -> Result<()>;
    fn read(row: &mut Columns<'_>) -> Result<Self, String>;
}

/// The fields of a row, taken from left to right. An error names the column.
pub(super) struct Columns<'a> {
    fields: Split<'a, char>,
    names: &'a str,
    taken: usize,
}

/// Reads a line that holds a part's columns.
pub(super) fn read<P: DocumentRow>(line: &str) -> Result<P, String> {
    if line.contains('\0') {
        return Err("it holds a NUL character, or text that is not UTF-8".into());
    }
    P::read(&mut Columns { fields: line.split('\t'), names: P::COLUMNS, taken: 0 })
}

impl Columns<'_> {
    fn fault(&self, cause: impl Display) -> String {
        format!("column {}: {cause}", self.names.split(", ").nth(self.taken - 1).unwrap_or_default())
    }

    fn with<T, E: Display>(&mut self, parse: impl FnOnce(&str) -> Result<T, E>) -> Result<Option<T>, String> {
        self.taken += 1;
        let parsed = self.fields.next().and_then(field).map(|text| parse(&text)).transpose();
        parsed.map_err(|cause| self.fault(cause))
    }

    fn present<T>(&self, value: Option<T>) -> Result<T, String> {
        value.ok_or_else(|| self.fault("it cannot be NULL"))
    }

    fn optional<T: FromStr<Err: Display>>(&mut self) -> Result<Option<T>, String> {
        self.with(str::parse)
    }

    fn required<T: FromStr<Err: Display>>(&mut self) -> Result<T, String> {
        let value = self.optional()?;
        self.present(value)
    }

    fn json<T: DeserializeOwned>(&mut self) -> Result<Option<T>, String> {
        self.with(|text| serde_json::from_str(text))
    }

    fn flag(&mut self) -> Result<bool, String> {
        let flag = self.with(|text| match text {
            "t" | "1" => Ok(true),
            "f" | "0" => Ok(false),
            _ => Err("expected true or false"),
        })?;
        self.present(flag)
    }

    fn permissions(&mut self) -> Result<Option<Permissions>, String> {
        self.with(|text| text.split(',').map(|word| word.trim().parse::<Permissions>()).collect())
    }
}

fn optional_json(value: Option<&impl Serialize>) -> Result<Option<String>> {
    value.map(json).transpose()
}

fn list(items: &Vec<impl Serialize>) -> Result<Option<String>> {
    optional_json(Some(items).filter(|items| !items.is_empty()))
}

impl DocumentRow for Namespace {
    const TABLE: &str = "namespaces";
    const COLUMNS: &str = "name, kind, case_sensitive, browse_ancestors, declared_only";

    fn write(&self, lines: &mut Lines) -> Result<()> {
        let Self { name, kind, case_sensitive, browse_ancestors, declared_only } = self;
        lines.field(name).field(kind);
        for flag in [case_sensitive, browse_ancestors, declared_only] {
            lines.field(u8::from(*flag));
        }
        Ok(())
    }

    fn read(row: &mut Columns<'_>) -> Result<Self, String> {
        Ok(Self {
            name: row.required()?,
            kind: row.required()?,
            case_sensitive: row.flag()?,
            browse_ancestors: row.flag()?,
            declared_only: row.flag()?,
        })
    }
}

impl DocumentRow for Role {
    const TABLE: &str = "roles";
    const COLUMNS: &str =
        "name, members, applications, exclude_applications, endpoints, exclude_endpoints, zones, levels";

    fn write(&self, lines: &mut Lines) -> Result<()> {
        let Self { name, members, applications, exclude_applications, endpoints, exclude_endpoints, zones, levels } =
            self;
        lines.field(name).optional(list(members)?);
        for condition in [applications, exclude_applications, endpoints, exclude_endpoints] {
            lines.optional(optional_json(condition.as_ref())?);
        }
        lines.optional(optional_json(zones.as_ref())?).optional(list(levels)?);
        Ok(())
    }

    fn read(row: &mut Columns<'_>) -> Result<Self, String> {
        Ok(Self {
            name: row.required()?,
            members: row.json()?.unwrap_or_default(),
            applications: row.json()?,
            exclude_applications: row.json()?,
            endpoints: row.json()?,
            exclude_endpoints: row.json()?,
            zones: row.json()?,
            levels: row.json()?.unwrap_or_default(),
        })
    }
}

impl DocumentRow for Grant {
    const TABLE: &str = "grants";
    const COLUMNS: &str = "subject, path, security_group, allow, deny, preset";

    fn write(&self, lines: &mut Lines) -> Result<()> {
        let Self { to, preset, at, security_group, allow, deny } = self;
        lines.optional(to.as_ref()).optional(at.as_ref()).optional(security_group.as_ref());
        lines.optional(*allow).optional(*deny).optional(*preset);
        Ok(())
    }

    fn read(row: &mut Columns<'_>) -> Result<Self, String> {
        Ok(Self {
            to: row.optional()?,
            at: row.optional()?,
            security_group: row.optional()?,
            allow: row.permissions()?,
            deny: row.permissions()?,
            preset: row.optional()?,
        })
    }
}

impl DocumentRow for Node {
    const TABLE: &str = "nodes";
    const COLUMNS: &str = "path, node_id, inherit, classification, security_group, restrictions, require";

    fn write(&self, lines: &mut Lines) -> Result<()> {
        let Self { at, id, inherit, classification, security_group, restrictions, require } = self;
        lines.field(at).optional(id.as_ref()).field(inherit).optional(*classification);
        lines.optional(security_group.as_ref()).optional(optional_json(restrictions.as_ref())?);
        lines.optional(optional_json(require.as_ref())?);
        Ok(())
    }

    fn read(row: &mut Columns<'_>) -> Result<Self, String> {
        Ok(Self {
            at: row.required()?,
            id: row.optional()?,
            inherit: row.required()?,
            classification: row.with(Classification::parse_declared)?.flatten(),
            security_group: row.optional()?,
            restrictions: row.json()?,
            require: row.json()?,
        })
    }
}

impl DocumentRow for Test {
    const TABLE: &str = "tests";
    const COLUMNS: &str = "name, user_name, user_groups, channel, operation, scope, with_scope, expect, reason";

    fn write(&self, lines: &mut Lines) -> Result<()> {
        let Self { name, user, groups, channel, operation, scope, with, expect, reason } = self;
        lines.optional(name.as_ref()).optional(user.as_ref()).optional(list(groups)?);
        lines.optional(optional_json(Some(channel).filter(|channel| **channel != Channel::default()))?);
        lines.field(operation).field(json(scope)?).optional(optional_json(with.as_ref())?);
        lines.field(expect).optional(*reason);
        Ok(())
    }

    fn read(row: &mut Columns<'_>) -> Result<Self, String> {
        Ok(Self {
            name: row.optional()?,
            user: row.optional()?,
            groups: row.json()?.unwrap_or_default(),
            channel: row.json()?.unwrap_or_default(),
            operation: row.required()?,
            scope: row.json::<Scope>().and_then(|scope| row.present(scope))?,
            with: row.json()?,
            expect: row.required()?,
            reason: row.optional()?,
        })
    }
}
