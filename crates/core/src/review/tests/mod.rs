//! Tests of the review: worked examples here and beside, and random policies in `property`.

mod examples;
mod near_misses;
mod property;
mod random;
mod warnings;

use serde_json::{Value, json};

use crate::{Document, Policy};

/// A document of one namespace, `uns`, with these sections.
fn document(sections: Value) -> Document {
    let mut whole = json!({"cluster": "plant", "namespaces": [{"name": "uns", "kind": "folders"}]});
    whole.as_object_mut().unwrap().extend(sections.as_object().unwrap().clone());
    serde_json::from_value(whole).unwrap()
}

fn policy(sections: Value) -> Policy {
    Policy::compile(&document(sections)).unwrap()
}
