//! Scopes: the node that a question is about, in each form that a request can use.

use std::{fmt, str::FromStr};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, value::MapAccessDeserializer},
};

use crate::{
    Name, NamespaceKind, Path, Segment,
    text::{ParseError, present},
};

/// A node, named by its path or by its id.
///
/// ```
/// # use tagward_core::Scope;
/// let by_path: Scope = r"uns/brewing/pH\/temp".parse()?;
/// let by_keys: Scope = serde_json::from_str(r#"{"namespace": "uns", "area": "brewing", "line": "pH/temp"}"#)?;
/// assert_eq!(by_path.path(), by_keys.path());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Scope {
    cluster: Option<Name>,
    pub(crate) target: Target,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Target {
    /// The kind is set if the request used keys that belong to one kind. The namespace must then be of that kind.
    Path(Path, Option<NamespaceKind>),
    Id(Box<str>),
}

impl Scope {
    /// The node that declares this `id`.
    pub fn by_id(id: &str) -> Self {
        Self { cluster: None, target: Target::Id(id.into()) }
    }

    /// The cluster, where the request named one.
    pub fn cluster(&self) -> Option<&Name> {
        self.cluster.as_ref()
    }

    /// The path, unless the node is named by id.
    pub fn path(&self) -> Option<&Path> {
        match &self.target {
            Target::Path(path, _) => Some(path),
            Target::Id(_) => None,
        }
    }

    /// The id, unless the node is named by path.
    pub fn id(&self) -> Option<&str> {
        match &self.target {
            Target::Path(..) => None,
            Target::Id(id) => Some(id),
        }
    }
}

impl From<Path> for Scope {
    fn from(path: Path) -> Self {
        Self { cluster: None, target: Target::Path(path, None) }
    }
}

impl FromStr for Scope {
    type Err = ParseError;

    #[inline]
    fn from_str(text: &str) -> Result<Self, ParseError> {
        text.parse::<Path>().map(Self::from)
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.target {
            Target::Path(path, _) => path.fmt(f),
            Target::Id(id) => write!(f, "id {id}"),
        }
    }
}

/// A scope written as an object. It needs no escapes, and may stop early but not skip a level.
#[derive(Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
struct ScopeObject {
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    cluster: Option<Name>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    namespace: Option<String>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    area: Option<String>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    line: Option<String>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    equipment: Option<String>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    folders: Option<Vec<String>>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    tag: Option<String>,
}

impl ScopeObject {
    fn into_scope(self) -> Result<Scope, ParseError> {
        let Self { cluster, id, namespace, area, line, equipment, folders, tag } = self;
        let levels = [("area", area), ("line", line), ("equipment", equipment)];
        let by_levels = levels.iter().any(|(_, value)| value.is_some());
        let fail = |message: &str| Err(ParseError::new(message));
        let namespace = match (id, namespace) {
            (None, Some(namespace)) => namespace,
            (None, None) => return fail("a scope needs `namespace` or `id`"),
            (Some(id), _) if id.is_empty() => return fail("a scope's `id` cannot be empty"),
            (Some(id), None) if !by_levels && folders.is_none() && tag.is_none() => {
                return Ok(Scope { cluster, target: Target::Id(id.into()) });
            }
            (Some(_), _) => return fail("a scope with `id` takes no other key but `cluster`"),
        };
        let mut path = Path::from_segments([namespace])?;
        let kind = match folders {
            Some(_) if by_levels => return fail("a scope cannot have `folders` and `area`, `line` or `equipment`"),
            Some(folders) => {
                folders.iter().chain(&tag).try_for_each(|segment| path.push(segment))?;
                Some(NamespaceKind::Folders)
            }
            // `{namespace, tag}` is complete only in a namespace of folders. In any other it would skip three levels.
            None if !by_levels => tag.map(|tag| path.push(&tag)).transpose()?.map(|()| NamespaceKind::Folders),
            None => {
                let mut skipped = None;
                for (key, value) in levels.into_iter().chain([("tag", tag)]) {
                    match (value, skipped) {
                        (Some(_), Some(gap)) => return fail(&format!("the scope has `{key}` but skips `{gap}`")),
                        (Some(segment), None) => path.push(&segment)?,
                        (None, _) => skipped = skipped.or(Some(key)),
                    }
                }
                Some(NamespaceKind::Equipment)
            }
        };
        Ok(Scope { cluster, target: Target::Path(path, kind) })
    }
}

impl Serialize for Scope {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut object = ScopeObject { cluster: self.cluster.clone(), ..ScopeObject::default() };
        match &self.target {
            Target::Path(path, None) if self.cluster.is_none() => return path.serialize(serializer),
            Target::Id(id) => object.id = Some(id.to_string()),
            Target::Path(path, kind) => {
                let mut segments = path.segments().map(Segment::as_str).map(str::to_owned);
                object.namespace = segments.next();
                match kind {
                    Some(NamespaceKind::Folders) => object.folders = Some(segments.collect()),
                    _ => [object.area, object.line, object.equipment, object.tag] = [(); 4].map(|()| segments.next()),
                }
            }
        }
        object.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Scope {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Scope;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a path, or an object with `namespace` or `id`")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Scope, E> {
                text.parse().map_err(E::custom)
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Scope, A::Error> {
                ScopeObject::deserialize(MapAccessDeserializer::new(map))?.into_scope().map_err(de::Error::custom)
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

#[cfg(feature = "schema")]
impl schemars::JsonSchema for Scope {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Scope".into()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        let forms = [generator.subschema_for::<Path>(), generator.subschema_for::<ScopeObject>()];
        schemars::json_schema!({ "anyOf": forms })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(value: Value) -> Result<String, String> {
        let scope: Scope = serde_json::from_value(value).map_err(|error| error.to_string())?;
        assert_eq!(serde_json::from_value::<Scope>(json!(scope)).unwrap(), scope);
        Ok(scope.to_string())
    }

    #[test]
    fn every_form_reads_and_writes() {
        assert_eq!(read(json!("uns/a")).unwrap(), "uns/a");
        assert_eq!(read(json!({"cluster": "c", "namespace": "uns"})).unwrap(), "uns");
        assert_eq!(read(json!({"namespace": "uns", "area": "a/b", "line": "l"})).unwrap(), r"uns/a\/b/l");
        assert_eq!(read(json!({"namespace": "g", "folders": ["a", "b"], "tag": "t"})).unwrap(), "g/a/b/t");
        assert_eq!(read(json!({"namespace": "g", "tag": "t"})).unwrap(), "g/t");
        assert_eq!(read(json!({"id": "i=1"})).unwrap(), "id i=1");
    }

    #[test]
    fn a_slip_never_names_another_node() {
        let skips = read(json!({"namespace": "uns", "area": "a", "tag": "t"}));
        assert_eq!(skips.unwrap_err(), "the scope has `tag` but skips `line`");
        for value in [
            json!({"namespace": "uns", "area": "a", "line": null}),
            json!({"namespace": "uns", "area": "a", "lien": "l"}),
            json!({"namespace": "uns", "area": ""}),
            json!({"namespace": "uns", "area": "a", "folders": []}),
            json!({"namespace": "uns", "id": "i=1"}),
            json!({"tag": "t", "id": "i=1"}),
            json!({"area": "a"}),
            json!({"id": ""}),
            json!(["uns"]),
        ] {
            assert!(read(value.clone()).is_err(), "{value}");
        }
    }
}
