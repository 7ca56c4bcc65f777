//! The errors of a store. Damage names the file and the remedy.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use mrv_types::StorageError;
use rustix::io::Errno;

const DAMAGE_PREFIX: &str = "the store is damaged: ";

/// Says what could not be done to which file, and why.
pub(crate) fn failure(action: &str, path: &Path, cause: impl Display) -> StorageError {
    StorageError(format!("cannot {action} {}: {cause}", path.display()))
}

pub(crate) fn is_damage(error: &StorageError) -> bool {
    error.0.starts_with(DAMAGE_PREFIX)
}

/// Whether the process lacks descriptors, memory or permission, which says nothing about the bytes.
pub(crate) fn is_outside_cause(cause: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(cause),
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::ACCESS | Errno::PERM)
    )
}

/// The folder of a primary or of a worker. It is what an operator replaces after damage.
#[derive(Clone)]
pub(crate) struct Part {
    pub path: PathBuf,
    /// The folder's name: `primary` or `worker-N`.
    pub role: String,
    /// Whether it is a copy of a peer's, given to `adopt`.
    pub is_copy: bool,
}

impl Part {
    pub(crate) const PRIMARY: &str = "primary";

    pub(crate) fn new(store: &Path, role: &str) -> Self {
        Self {
            path: store.join(role),
            role: role.to_owned(),
            is_copy: false,
        }
    }

    pub(crate) fn is_primary(&self) -> bool {
        self.role == Self::PRIMARY
    }

    pub(crate) fn damage(&self, file: &Path, cause: impl Display) -> StorageError {
        let (file, remedy) = (file.display(), self.remedy());
        StorageError(format!("{DAMAGE_PREFIX}{file}: {cause}. Remedy: {remedy}"))
    }

    /// Damage, unless the cause lies outside the file.
    pub(crate) fn unreadable(&self, file: &Path, cause: io::Error) -> StorageError {
        match cause.kind() {
            ErrorKind::NotFound => self.damage(file, "it is missing"),
            ErrorKind::UnexpectedEof => self.damage(file, "it is cut short"),
            _ if is_outside_cause(&cause) => failure("read", file, cause),
            _ => self.damage(file, cause),
        }
    }

    /// Explains a failed write by the loss of the whole folder, if that is gone.
    pub(crate) fn unless_missing(&self, error: StorageError) -> StorageError {
        match self.path.try_exists() {
            Ok(false) => self.damage(&self.path, "it is missing"),
            _ => error,
        }
    }

    pub(crate) fn remedy(&self) -> String {
        let folder = self.path.display();
        if self.is_copy {
            "take a new copy from a stopped peer. This validator's store is unchanged".into()
        } else if self.is_primary() {
            format!(
                "move {folder} away and follow \"After a lost disk\" in docs/operations.md. \
                 Do not just start from an empty or older folder: the validator could vote twice"
            )
        } else {
            format!(
                "move {folder} away and start again. The worker gets batches back from its peers, \
                 but transactions that it had accepted and not yet spread to them are lost"
            )
        }
    }
}

/// Carries damage that any thread finds to the thread that writes, which then stops the node.
///
/// It also leaves a note, because a start reads a large store whole only if it is suspect.
pub(crate) struct Alarm {
    note: PathBuf,
    first: OnceLock<String>,
    is_armed: bool,
}

impl Alarm {
    /// It changes no file until it is armed.
    pub(crate) fn new(watched: &Path) -> Self {
        Self {
            note: watched.with_extension("suspect"),
            first: OnceLock::new(),
            is_armed: false,
        }
    }

    pub(crate) fn is_suspect(&self) -> bool {
        self.note.exists()
    }

    /// Call it once what is watched has passed the checks of a start.
    pub(crate) fn arm(&mut self) -> Result<(), StorageError> {
        self.is_armed = true;
        crate::files::remove(&self.note)
    }

    /// Passes the error on, and remembers it if it is damage.
    pub(crate) fn raise(&self, error: StorageError) -> StorageError {
        if self.is_armed
            && is_damage(&error)
            && self.first.set(error.0.clone()).is_ok()
            && let Err(cause) = std::fs::write(&self.note, format!("{error}\n"))
        {
            tracing::warn!("{}", failure("write", &self.note, cause));
        }
        error
    }

    pub(crate) fn check(&self) -> Result<(), StorageError> {
        self.first
            .get()
            .map_or(Ok(()), |first| Err(StorageError(first.clone())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_we_may_not_or_cannot_open_is_not_damaged() {
        let (part, file) = (Part::new("store".as_ref(), "worker-0"), "file".as_ref());
        let causes = [Errno::ACCESS, Errno::MFILE, Errno::IO, Errno::NOENT];
        let verdicts = causes.map(|cause| is_damage(&part.unreadable(file, cause.into())));
        assert_eq!(verdicts, [false, false, true, true]);
    }
}
