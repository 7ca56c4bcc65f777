//! Reads a stranger's store once, into a temporary one of our own.
//!
//! Crafted files could show one record to a lookup and another to a scan, or change between two reads.
//! After this step, what is checked is what is adopted, and every record is known to decode.

use std::ops::Deref;
use std::path::{Path, PathBuf};

use mrv_types::StorageError;
use tempfile::TempDir;

use super::copy;
use crate::Owner;
use crate::damage::{Part, failure};
use crate::database::Database;
use crate::identity::Folder;
use crate::tables::{
    ADOPTING, BLOCKS, CERTIFICATES, CHECKPOINTS, COMMITS, DEDUPS, RESUME_POINT, SNAPSHOT,
};

pub(super) struct Staged {
    folder: Folder,
    /// Refusals name the path that the operator gave.
    source: PathBuf,
    /// Declared last, so that it is deleted after the database has closed.
    _temporary: TempDir,
}

impl Staged {
    pub(super) fn read(source: &Path, owner: &Owner) -> Result<Self, StorageError> {
        let theirs = Folder::open_copy(source, Part::PRIMARY, &owner.agreement)?;
        if theirs.get(&ADOPTING, ())?.is_some() {
            return Err(theirs.refusal("it is itself half adopted"));
        }
        let temporary = TempDir::with_prefix("mrv-adopt-")
            .map_err(|cause| failure("make a folder in", &std::env::temp_dir(), cause))?;
        let folder = Folder::open_or_create(temporary.path(), Part::PRIMARY, owner, |_| Ok(()))?;
        let both = [&*theirs, &*folder];
        copy(&RESUME_POINT, both, |_, _| true)?;
        copy(&SNAPSHOT, both, |_, _| true)?;
        copy(&CHECKPOINTS, both, |_, _| true)?;
        copy(&CERTIFICATES, both, |_, _| true)?;
        copy(&COMMITS, both, |_, _| true)?;
        copy(&BLOCKS, both, |_, _| true)?;
        copy(&DEDUPS, both, |_, _| true)?;
        Ok(Self {
            folder,
            source: theirs.part.path.clone(),
            _temporary: temporary,
        })
    }

    pub(super) fn refusal(&self, reason: impl std::fmt::Display) -> StorageError {
        failure("use the store", &self.source, reason)
    }
}

impl Deref for Staged {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.folder
    }
}
