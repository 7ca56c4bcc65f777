//! The one error of this crate, shown as `FILE: FIELD: CAUSE` with the parts that are known.

use std::fmt;
use std::path::{Path, PathBuf};

/// What is wrong with a file or a value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    file: Option<PathBuf>,
    field: String,
    cause: String,
}

impl ConfigError {
    pub(crate) fn new(cause: impl fmt::Display) -> Self {
        Self::at("", cause)
    }

    pub(crate) fn at(field: impl Into<String>, cause: impl fmt::Display) -> Self {
        Self {
            file: None,
            field: field.into(),
            cause: cause.to_string(),
        }
    }

    /// Names the file that the value came from.
    #[must_use]
    pub fn in_file(mut self, path: &Path) -> Self {
        self.file = Some(path.to_owned());
        self
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(f, "{}: ", file.display())?;
        }
        if !self.field.is_empty() {
            write!(f, "{}: ", self.field)?;
        }
        f.write_str(&self.cause)
    }
}

impl std::error::Error for ConfigError {}

/// A user's text for a message: short, and without control characters.
pub(crate) fn printable(text: &str) -> String {
    const MAX_CHARS: usize = 80;
    let mut shown: String = text
        .chars()
        .take(MAX_CHARS)
        .flat_map(char::escape_debug)
        .collect();
    if text.chars().nth(MAX_CHARS).is_some() {
        shown.push('…');
    }
    shown
}
