//! Looks up a JSON pointer without building the document, which may be huge or very deep.

use std::borrow::Cow;
use std::fmt;

use serde::Deserializer;
use serde::de::{IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// The string, number or boolean at `pointer` (RFC 6901), as text. Numbers keep their digits.
pub(crate) fn scalar_at<'a>(json: &'a str, pointer: &str) -> Option<Cow<'a, str>> {
    let raw = raw_at(json, pointer)?;
    match raw.as_bytes().first()? {
        b'"' => serde_json::from_str::<String>(raw).ok().map(Cow::Owned),
        b'{' | b'[' | b'n' => None,
        _ => Some(Cow::Borrowed(raw)),
    }
}

/// The JSON text of the value at `pointer`.
pub(crate) fn raw_at<'a>(json: &'a str, pointer: &str) -> Option<&'a str> {
    pointer.strip_prefix('/')?.split('/').try_fold(json, |json, token| {
        let token = token.replace("~1", "/").replace("~0", "~");
        let child = serde_json::Deserializer::from_str(json).deserialize_any(Child(&token));
        Some(child.ok()??.get())
    })
}

struct Child<'a>(&'a str);

impl<'de> Visitor<'de> for Child<'_> {
    type Value = Option<&'de RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some(key) = map.next_key::<&RawValue>()? {
            // A key with a lone surrogate is no string, and must not hide its neighbours.
            if serde_json::from_str::<String>(key.get()).is_ok_and(|key| key == self.0) {
                found = Some(map.next_value()?);
            } else {
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(found)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        let wanted = self.0.parse::<usize>().ok();
        let (mut found, mut index) = (None, 0);
        while let Some(item) = items.next_element()? {
            if wanted == Some(index) {
                found = Some(item);
            }
            index += 1;
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use super::scalar_at;

    #[test]
    fn finds_scalars_and_nothing_else() {
        let json = r#" {"a": [{"b/c": "x\ny"}, 9007199254740993], "n": null, "t": true} "#;
        assert_eq!(scalar_at(json, "/a/0/b~1c").as_deref(), Some("x\ny"));
        assert_eq!(scalar_at(json, "/a/1").as_deref(), Some("9007199254740993"));
        assert_eq!(scalar_at(json, "/t").as_deref(), Some("true"));
        for absent in ["/a", "/n", "/a/2", "/t/x", "/missing", "a"] {
            assert_eq!(scalar_at(json, absent), None, "{absent}");
        }
    }

    #[test]
    fn steps_over_a_key_that_is_no_string() {
        assert_eq!(scalar_at(r#"{"\ud800":1,"t\u0079pe":"t"}"#, "/type").as_deref(), Some("t"));
    }

    #[test]
    fn steps_over_deep_nesting() {
        let json = format!(r#"{{"deep":{}{},"type":"t"}}"#, "[".repeat(10_000), "]".repeat(10_000));
        assert_eq!(scalar_at(&json, "/type").as_deref(), Some("t"));
    }
}
