//! The top-level keys and the size of JSON or YAML, found without building its tree.

use std::fmt;

use serde::de::{Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

/// How much a document holds. An alias of YAML counts as what it stands for.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Size {
    pub collections: usize,
    pub values: usize,
    pub text_bytes: usize,
}

impl Size {
    /// Counts brackets and commas, so it is quick and needs no valid JSON.
    pub fn of_json(text: &str) -> Self {
        let (mut size, mut bytes) = (Self { values: 1, ..Self::default() }, text.bytes());
        while let Some(byte) = bytes.next() {
            match byte {
                b'{' | b'[' => {
                    (size.collections, size.values) = (size.collections + 1, size.values + 1)
                }
                b',' => size.values += 1,
                b'"' => {
                    while let Some(byte) = bytes.next().filter(|&byte| byte != b'"') {
                        size.text_bytes += 1;
                        if byte == b'\\' {
                            bytes.next();
                        }
                    }
                }
                _ => {}
            }
        }
        size
    }

    pub fn add(&mut self, other: Self) {
        self.collections += other.collections;
        self.values += other.values;
        self.text_bytes += other.text_bytes;
    }

    /// About what it takes as a tree of [`serde_json::Value`].
    pub fn tree_bytes(self) -> usize {
        320 * self.collections + 144 * self.values + self.text_bytes
    }
}

#[derive(Default)]
pub struct Outline {
    pub keys: Vec<String>,
    pub size: Size,
}

impl<'de> Deserialize<'de> for Outline {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut outline = Self::default();
        Walk { size: &mut outline.size, keys: Some(&mut outline.keys) }
            .deserialize(deserializer)?;
        Ok(outline)
    }
}

/// Adds one value to `size`, and its own keys to `keys`.
struct Walk<'a> {
    size: &'a mut Size,
    keys: Option<&'a mut Vec<String>>,
}

impl<'de> DeserializeSeed<'de> for Walk<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        self.size.values += 1;
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Walk<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that JSON has too")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        self.size.collections += 1;
        while let Some(key) = map.next_key::<String>()? {
            self.size.text_bytes += key.len();
            if let Some(keys) = &mut self.keys {
                keys.push(key);
            }
            map.next_value_seed(Walk { size: self.size, keys: None })?;
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        self.size.collections += 1;
        while items.next_element_seed(Walk { size: self.size, keys: None })?.is_some() {}
        Ok(())
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        self.size.text_bytes += text.len();
        Ok(())
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_none<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_bool<E>(self, _: bool) -> Result<(), E> {
        Ok(())
    }

    fn visit_i64<E>(self, _: i64) -> Result<(), E> {
        Ok(())
    }

    fn visit_u64<E>(self, _: u64) -> Result<(), E> {
        Ok(())
    }

    fn visit_f64<E>(self, _: f64) -> Result<(), E> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_and_yaml_are_measured_alike_and_aliases_in_full() {
        let expected = Size { collections: 3, values: 7, text_bytes: 8 };
        assert_eq!(Size::of_json(r#"{"a": ["\",[", 1], "b": ["\",[", 1]}"#), expected);
        let outline: Outline = serde_saphyr::from_str("a: &x ['\",[', 1]\nb: *x").unwrap();
        assert_eq!((outline.size, outline.keys), (expected, vec!["a".into(), "b".into()]));
    }
}
