//! The JSON Schema of a policy document, generated from the model's types.

use schemars::Schema;
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use serde_json::{Value, json};
use tagward_core::Document;

/// The schema as JSON text, for editors to complete and check a document with.
///
/// ```
/// assert!(tagward_formats::policy::schema().contains(r#""title": "tagward policy""#));
/// ```
pub fn schema() -> String {
    // Draft 7 is the latest that every editor knows.
    let settings = SchemaSettings::draft07().with_transform(RecursiveTransform(without_null));
    let mut schema = settings.into_generator().into_root_schema_for::<Document>();
    schema.insert("title".to_owned(), "tagward policy".into());
    if let Some(Value::Object(keys)) = schema.get_mut("properties") {
        let version =
            json!({ "description": "The version of the format. Left out, it is 1.", "const": super::VERSION });
        keys.insert("version".to_owned(), version);
    }
    format!("{}\n", serde_json::to_string_pretty(&schema).unwrap_or_default())
}

/// A key may be left out, but is never `null`.
fn without_null(schema: &mut Schema) {
    if let Some(Value::Array(types)) = schema.get_mut("type") {
        types.retain(|name| name != "null");
        if let [only] = types.as_slice() {
            let only = only.clone();
            schema.insert("type".to_owned(), only);
        }
    }
    if let Some(Value::Array(forms)) = schema.get_mut("anyOf") {
        forms.retain(|form| form.get("type").is_none_or(|name| name != "null"));
    }
    if schema.get("default").is_some_and(Value::is_null) {
        schema.remove("default");
    }
}
