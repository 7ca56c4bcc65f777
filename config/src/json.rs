//! The one tolerant reader of JSON.
//!
//! Names and strings are trimmed, a number or a boolean may be in quotes, and a name given twice is
//! an error, where most readers keep the last. A [`Field`] knows its path, for messages.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use crate::ConfigError;
use crate::error::printable;

pub(crate) enum Json {
    Null,
    Bool(bool),
    /// In decimal, so that it is read exactly like a number in quotes.
    Number(String),
    Text(String),
    /// No file has a use for the items.
    List,
    Object(Vec<(String, Json)>),
}

impl Json {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, ConfigError> {
        let text = crate::file::decode_text(bytes)?;
        if text.trim().is_empty() {
            return Err(ConfigError::new("the file is empty"));
        }
        serde_json::from_str(&text).map_err(|cause| {
            let hint = hint_at(&text, &cause).unwrap_or_default();
            ConfigError::new(format!("not valid JSON: {cause}{hint}"))
        })
    }

    pub(crate) fn root(&self) -> Field<'_> {
        Field {
            path: String::new(),
            value: self,
        }
    }
}

/// Names what editors and web pages leave in a file. It never shows the text, which may be a secret.
fn hint_at(text: &str, cause: &serde_json::Error) -> Option<&'static str> {
    let line = text.lines().nth(cause.line().checked_sub(1)?)?;
    match line.get(cause.column().checked_sub(1)?..)?.chars().next()? {
        '/' | '#' => Some("; remove the comment"),
        '`' => Some("; remove the Markdown fence"),
        '\'' | '“' | '”' => Some("; use straight double quotes"),
        _ => None,
    }
}

/// A value and the path to it.
pub(crate) struct Field<'a> {
    path: String,
    value: &'a Json,
}

impl<'a> Field<'a> {
    pub(crate) fn error(&self, cause: impl fmt::Display) -> ConfigError {
        ConfigError::at(&self.path, cause)
    }

    fn expected(&self, what: &str) -> ConfigError {
        let found = match self.value {
            Json::Null => "null".to_owned(),
            Json::Bool(value) => value.to_string(),
            Json::Number(digits) => printable(digits),
            // A file that is one string may be a pasted secret.
            Json::Text(_) if self.path.is_empty() => "a string".to_owned(),
            Json::Text(text) => format!("\"{}\"", printable(text)),
            Json::List => "a list".to_owned(),
            Json::Object(_) => "an object".to_owned(),
        };
        self.error(format!("expected {what}, found {found}"))
    }

    fn path_to(&self, name: &str) -> String {
        let dot = if self.path.is_empty() { "" } else { "." };
        format!("{}{dot}{}", self.path, printable(name))
    }

    /// An object's names and values, in the file's order.
    pub(crate) fn entries(&self) -> Result<Vec<(&'a str, Field<'a>)>, ConfigError> {
        let Json::Object(entries) = self.value else {
            return Err(self.expected("an object"));
        };
        let mut seen = BTreeSet::new();
        let mut fields = Vec::with_capacity(entries.len());
        for (name, value) in entries {
            let field = Field {
                path: self.path_to(name),
                value,
            };
            if !seen.insert(name) {
                return Err(field.error("duplicate key: it is given twice"));
            }
            fields.push((name.as_str(), field));
        }
        Ok(fields)
    }

    /// A field that must be present.
    pub(crate) fn get(&self, wanted: &str) -> Result<Field<'a>, ConfigError> {
        let mut entries = self.entries()?;
        if let Some(position) = entries.iter().position(|(name, _)| *name == wanted) {
            return Ok(entries.swap_remove(position).1);
        }
        let misspelt = entries
            .iter()
            .find(|(name, _)| edit_distance(name, wanted) <= 2);
        let hint = misspelt.map_or(String::new(), |(name, _)| {
            format!(" (is \"{}\" meant to be it?)", printable(name))
        });
        Err(ConfigError::at(
            self.path_to(wanted),
            format!("missing{hint}"),
        ))
    }

    pub(crate) fn is_null(&self) -> bool {
        matches!(self.value, Json::Null)
    }

    pub(crate) fn text(&self) -> Result<&'a str, ConfigError> {
        match self.value {
            Json::Text(text) => Ok(text),
            _ => Err(self.expected("a string")),
        }
    }

    pub(crate) fn parsed<T: FromStr<Err: fmt::Display>>(&self) -> Result<T, ConfigError> {
        self.text()?.parse().map_err(|cause| self.error(cause))
    }

    pub(crate) fn boolean(&self) -> Result<bool, ConfigError> {
        match self.value {
            Json::Bool(value) => Ok(*value),
            Json::Text(text) if text.eq_ignore_ascii_case("true") => Ok(true),
            Json::Text(text) if text.eq_ignore_ascii_case("false") => Ok(false),
            _ => Err(self.expected("true or false")),
        }
    }

    /// A whole number. In quotes only digits and `.0` count, since "1.000" and "1,000" mean
    /// different numbers in different countries.
    pub(crate) fn number<T: TryFrom<u64>>(&self) -> Result<T, ConfigError> {
        let number = match self.value {
            Json::Number(digits) | Json::Text(digits) => digits
                .strip_suffix(".0")
                .unwrap_or(digits)
                .parse::<u64>()
                .ok(),
            _ => None,
        };
        number
            .and_then(|number| T::try_from(number).ok())
            .ok_or_else(|| self.expected("a whole number in plain digits, from 0 to 2^64 - 1"))
    }
}

/// How far a user's name is from a known one, whatever its case.
pub(crate) fn edit_distance(given: &str, known: &str) -> usize {
    strsim::osa_distance(&printable(given).to_lowercase(), known)
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(JsonVisitor)
    }
}

struct JsonVisitor;

impl<'de> Visitor<'de> for JsonVisitor {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Json, E> {
        Ok(Json::Bool(value))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Json, E> {
        Ok(Json::Number(value.to_string()))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Json, E> {
        Ok(Json::Number(value.to_string()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Json, E> {
        // Larger floats have been rounded, so they keep a form that is not read as a whole number.
        let exact = value.abs() < (1u64 << f64::MANTISSA_DIGITS) as f64;
        Ok(Json::Number(if exact {
            value.to_string()
        } else {
            format!("{value:e}")
        }))
    }

    fn visit_str<E>(self, value: &str) -> Result<Json, E> {
        Ok(Json::Text(value.trim().to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Json, A::Error> {
        while items.next_element::<IgnoredAny>()?.is_some() {}
        Ok(Json::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Json, A::Error> {
        let mut entries = Vec::new();
        while let Some((name, value)) = map.next_entry::<String, Json>()? {
            entries.push((name.trim().to_owned(), value));
        }
        Ok(Json::Object(entries))
    }
}
