//! Compares what two versions answer.

use serde_json::Value;

/// Whether all of `old` is in `new`. A later version may add keys.
pub fn is_kept(old: &Value, new: &Value) -> bool {
    match (old, new) {
        (Value::Object(old), _) => old.iter().all(|(key, old)| is_kept(old, new.get(key).unwrap_or(&Value::Null))),
        (Value::Array(old), Value::Array(new)) => {
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| is_kept(old, new))
        }
        _ => old == new,
    }
}
