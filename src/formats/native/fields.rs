//! Objects whose values are checked only once their owner is known, so that errors can name it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use serde::de::{Deserialize, Deserializer, Error, IgnoredAny, MapAccess, Visitor};

use crate::formats::FormatError;
use crate::formats::text::same_word;
use crate::formats::units::{self, UnitError};

/// A string that borrows from the input where it can.
#[derive(Debug, Default, serde::Deserialize)]
pub struct Text<'a>(#[serde(borrow)] pub Cow<'a, str>);

/// A number, perhaps written as text and with a unit.
#[derive(Debug, Clone, Default, PartialEq)]
pub enum Scalar {
    #[default]
    Missing,
    Count(u64),
    Real(f64),
    Text(Box<str>),
}

impl Scalar {
    pub fn bytes(&self) -> Result<Option<i64>, UnitError> {
        let bytes = match *self {
            Self::Count(count) if i64::try_from(count).is_ok() => Some(count),
            _ => self.text().map(|text| units::bytes(&text)).transpose()?,
        };
        Ok(bytes.map(|bytes| bytes as i64))
    }

    /// `parse` reads the forms with a unit.
    pub fn real(
        &self,
        parse: fn(&str) -> Result<f64, UnitError>,
    ) -> Result<Option<f64>, UnitError> {
        match self {
            Self::Missing => Ok(None),
            Self::Count(count) => Ok(Some(*count as f64)),
            Self::Real(real) => Ok(Some(*real)),
            Self::Text(text) => parse(text).map(Some),
        }
    }

    pub fn text(&self) -> Option<Cow<'_, str>> {
        match self {
            Self::Missing => None,
            Self::Count(count) => Some(count.to_string().into()),
            Self::Real(real) => Some(real.to_string().into()),
            Self::Text(text) => Some(Cow::Borrowed(text)),
        }
    }
}

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct ScalarVisitor;
        impl Visitor<'_> for ScalarVisitor {
            type Value = Scalar;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a number, with or without a unit")
            }

            fn visit_unit<E>(self) -> Result<Scalar, E> {
                Ok(Scalar::Missing)
            }

            fn visit_u64<E>(self, value: u64) -> Result<Scalar, E> {
                Ok(Scalar::Count(value))
            }

            fn visit_i64<E>(self, value: i64) -> Result<Scalar, E> {
                Ok(u64::try_from(value).map_or(Scalar::Real(value as f64), Scalar::Count))
            }

            fn visit_f64<E>(self, value: f64) -> Result<Scalar, E> {
                Ok(Scalar::Real(value))
            }

            fn visit_str<E>(self, value: &str) -> Result<Scalar, E> {
                Ok(Scalar::Text(value.into()))
            }
        }
        deserializer.deserialize_any(ScalarVisitor)
    }
}

/// Turns a bad value of `field` into an error that names its owner.
pub fn bad(field: &str, owner: impl FnOnce() -> String) -> impl FnOnce(UnitError) -> FormatError {
    move |error| FormatError::field(owner(), format!("{field} {error}"))
}

/// Further resources by name. An amount of `null` counts as not listed.
pub fn amounts(
    listed: &BTreeMap<String, Scalar>,
    owner: impl Fn() -> String,
) -> Result<BTreeMap<String, f64>, FormatError> {
    let mut amounts = BTreeMap::new();
    for (name, amount) in listed {
        let amount = amount.real(units::amount).map_err(|error| {
            FormatError::field(owner(), format!("the resource {name:?}: {error}"))
        })?;
        amounts.extend(amount.map(|amount| (name.clone(), amount)));
    }
    Ok(amounts)
}

/// An object of a native file.
pub trait Record<'de>: Default {
    /// Each field's spellings in lower case without separators, after the one that errors show.
    const FIELDS: &'static [(&'static str, &'static [&'static str])];

    /// Reads the value of the field that errors show as `field`.
    fn read<A: MapAccess<'de>>(&mut self, field: &str, map: &mut A) -> Result<(), A::Error>;

    fn owner(&self) -> String;
}

/// The next value, where `null` is the default, as in proto3 JSON.
pub fn value<'de, T: Deserialize<'de> + Default, A: MapAccess<'de>>(
    map: &mut A,
) -> Result<T, A::Error> {
    map.next_value::<Option<T>>().map(Option::unwrap_or_default)
}

/// Reads a [`Record`], whatever the case and separators of its keys.
#[derive(Debug, Default)]
pub struct Loose<T>(pub T);

impl<'de, T: Record<'de>> Deserialize<'de> for Loose<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(RecordVisitor(PhantomData)).map(Self)
    }
}

struct RecordVisitor<T>(PhantomData<T>);

impl<'de, T: Record<'de>> Visitor<'de> for RecordVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "an object with {}", field_names::<T>())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<T, A::Error> {
        let (mut record, mut seen, mut problem) = (T::default(), 0_u32, None);
        while let Some(Text(key)) = map.next_key()? {
            let spells = |(_, words): &(_, &[&str])| words.iter().any(|word| same_word(&key, word));
            let exact = T::FIELDS.iter().position(|(name, _)| *name == key);
            let Some(index) = exact.or_else(|| T::FIELDS.iter().position(spells)) else {
                map.next_value::<IgnoredAny>()?;
                problem = Some(format!("{key:?} is none of its fields, {}", field_names::<T>()));
                continue;
            };
            let field = T::FIELDS[index].0;
            if seen & 1 << index != 0 {
                problem = Some(format!("{field} is given twice"));
            }
            seen |= 1 << index;
            record.read(field, &mut map).map_err(|error| match field {
                "tasks" | "edges" | "nodes" => error,
                _ => A::Error::custom(format_args!("{}: {field}: {error}", record.owner())),
            })?;
        }
        match problem {
            Some(problem) => Err(A::Error::custom(format_args!("{}: {problem}", record.owner()))),
            None => Ok(record),
        }
    }
}

fn field_names<'de, T: Record<'de>>() -> String {
    T::FIELDS.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
}
