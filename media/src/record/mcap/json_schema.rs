//! Describes a channel's JSON by its first message, so that viewers such as Foxglove offer its fields for plots.

use foxglove::Schema;
use serde_json::{Map, Value, json};

/// A longer message gets no schema, as parsing it would take many times its length in memory.
const MAX_DESCRIBED_BYTES: usize = 64 << 10;

/// Only an object or an array counts. A few binary bytes may well look like a number.
pub fn is_json(bytes: &[u8]) -> bool {
    matches!(bytes.trim_ascii_start().first(), Some(b'{' | b'['))
        && serde_json::from_slice::<&serde_json::value::RawValue>(bytes).is_ok()
}

pub fn of(topic: &str, first: &[u8]) -> Option<Schema> {
    let value: Value =
        serde_json::from_slice(first.get(..first.len().min(MAX_DESCRIBED_BYTES))?).ok()?;
    let name = format!("nowcam{}", topic.replace('/', "."));
    value
        .is_object()
        .then(|| Schema::new(name, "jsonschema", describe(&value).to_string().into_bytes()))
}

/// A field that is null is most often a figure that is not known yet.
fn describe(value: &Value) -> Value {
    match value {
        Value::Null | Value::Number(_) => json!({"type": "number"}),
        Value::Bool(_) => json!({"type": "boolean"}),
        Value::String(_) => json!({"type": "string"}),
        Value::Array(items) => {
            json!({"type": "array", "items": items.first().map_or(json!({"type": "string"}), describe)})
        }
        Value::Object(fields) => {
            let properties =
                Map::from_iter(fields.iter().map(|(name, it)| (name.clone(), describe(it))));
            json!({"type": "object", "properties": properties})
        }
    }
}
