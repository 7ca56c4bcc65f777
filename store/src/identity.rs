//! Opening a store: its lock, and whose it is.

use std::fs::{self, File, TryLockError};
use std::ops::Deref;
use std::path::Path;

use mrv_config::Agreement;
use mrv_crypto::PublicKey;
use mrv_types::StorageError;

use crate::damage::{Part, failure};
use crate::database::{Changes, Database};
use crate::files::if_present;
use crate::format::{self, FORMAT_FILE, FORMAT_VERSION, LOCK_FILE};
use crate::tables::{IDENTITY, Identity};

/// The validator that a store belongs to.
#[derive(Clone, Debug)]
pub struct Owner {
    pub key: PublicKey,
    pub agreement: Agreement,
}

/// One role's folder, locked, with its database open.
pub(crate) struct Folder {
    pub part: Part,
    database: Database,
    /// Declared last, so that it is released after the database has closed.
    _lock: Lock,
}

impl Deref for Folder {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.database
    }
}

impl Folder {
    /// Opens `owner`'s folder for `role` under `store`, and makes it if there is none. `check` may
    /// refuse it for what it holds. A folder that was there changes only if nothing refuses it.
    pub(crate) fn open_or_create(
        store: &Path,
        role: &str,
        owner: &Owner,
        check: impl Fn(&Self) -> Result<(), StorageError>,
    ) -> Result<Self, StorageError> {
        // A new, empty store inside the real one would let the validator vote twice.
        refuse_a_part(store)?;
        let part = Part::new(store, role);
        fs::create_dir_all(&part.path)
            .map_err(|cause| failure("make the store", &part.path, cause))?;
        let lock = Lock::to_write(&part)?;
        let Some(version) = format::version(&part)? else {
            let folder = Self {
                database: format::create(&part, || claim(&part, owner))?,
                part,
                _lock: lock,
            };
            return check(&folder).map(|()| folder);
        };
        let mut folder = Self::inspect(part, lock, &mut |text| tracing::warn!("{text}"))?;
        let key = folder.key_under(&owner.agreement)?;
        if key != owner.key {
            let reason = format!("it belongs to the key {key}, not to {}", owner.key);
            return Err(folder.refusal(reason));
        }
        check(&folder)?;
        // Version 1's records decode unchanged, but its program could not read ours.
        if version < FORMAT_VERSION {
            format::upgrade(&folder.part)?;
        }
        folder.database = folder.database.into_writable()?;
        Ok(folder)
    }

    /// Opens a copy of the folder of any validator with this agreement, only to read it.
    pub(crate) fn open_copy(
        store: &Path,
        role: &str,
        agreement: &Agreement,
    ) -> Result<Self, StorageError> {
        let part = Part {
            is_copy: true,
            ..Part::new(store, role)
        };
        let lock = Lock::to_read(&part)?;
        if format::version(&part)?.is_none() {
            let cause = format!("it has no {role}/{FORMAT_FILE}");
            return Err(failure("open the store", store, cause));
        }
        let folder = Self::inspect(part, lock, &mut |text| tracing::warn!("{text}"))?;
        folder.key_under(agreement)?;
        Ok(folder)
    }

    /// Opens anyone's folder to read, once its format version is known to be usable.
    pub(crate) fn inspect(
        part: Part,
        lock: Lock,
        warn: &mut dyn FnMut(String),
    ) -> Result<Self, StorageError> {
        Ok(Self {
            database: Database::inspect(&part, warn)?,
            part,
            _lock: lock,
        })
    }

    pub(crate) fn refusal(&self, reason: impl std::fmt::Display) -> StorageError {
        failure("use the store", &self.part.path, reason)
    }

    pub(crate) fn identity(&self) -> Result<Identity, StorageError> {
        let identity = self.get(&IDENTITY, ())?;
        let identity = identity.ok_or_else(|| self.damage("its owner is not recorded"))?;
        let (made_for, role) = (&identity.role, &self.part.role);
        if made_for != role {
            return Err(self.refusal(format!("it was made for {made_for}, not for {role}")));
        }
        Ok(identity)
    }

    /// Returns the key that the folder belongs to, if it was made under this agreement.
    fn key_under(&self, agreement: &Agreement) -> Result<PublicKey, StorageError> {
        let identity = self.identity()?;
        let stored =
            Agreement::from_bytes(&identity.agreement).map_err(|cause| self.refusal(cause))?;
        match agreement.differences(&stored).join("; ") {
            differences if differences.is_empty() => Ok(identity.key),
            differences => Err(self.refusal(format!(
                "it was made with another committee or ordering (\"here\" is the files given, \"there\" the store): {differences}"
            ))),
        }
    }
}

/// Fails if `store` is the folder of a primary or a worker.
pub(crate) fn refuse_a_part(store: &Path) -> Result<(), StorageError> {
    if [FORMAT_FILE, "records/CURRENT"]
        .iter()
        .any(|name| store.join(name).exists())
    {
        let cause = "this is a part of a store; give the folder above it";
        return Err(failure("open the store", store, cause));
    }
    Ok(())
}

fn claim(part: &Part, owner: &Owner) -> Result<Database, StorageError> {
    let (database, mut changes) = (Database::create(part)?, Changes::default());
    let identity = Identity {
        key: owner.key,
        role: part.role.clone(),
        agreement: owner.agreement.to_bytes(),
    };
    changes.put(&IDENTITY, (), &identity);
    database.write(changes, true).map(|()| database)
}

/// Keeps other processes out of a folder.
pub(crate) struct Lock {
    _file: Option<File>,
}

impl Lock {
    fn to_write(part: &Part) -> Result<Self, StorageError> {
        let path = part.path.join(LOCK_FILE);
        let file = File::options().append(true).create(true).open(path);
        Self::take(part, file.map(Some), File::try_lock)
    }

    /// It makes no file. A folder without a lock file is a copy that no node has opened.
    pub(crate) fn to_read(part: &Part) -> Result<Self, StorageError> {
        let file = if_present(File::open(part.path.join(LOCK_FILE)));
        Self::take(part, file, File::try_lock_shared)
    }

    fn take(
        part: &Part,
        file: std::io::Result<Option<File>>,
        try_lock: fn(&File) -> Result<(), TryLockError>,
    ) -> Result<Self, StorageError> {
        let file = file.map_err(|cause| failure("lock the store", &part.path, cause))?;
        match file.as_ref().map_or(Ok(()), try_lock) {
            Ok(()) => Ok(Self { _file: file }),
            Err(TryLockError::WouldBlock) => Err(failure(
                "use the store",
                &part.path,
                "it is locked by another running node, or by a check; stop that first",
            )),
            Err(TryLockError::Error(cause)) => Err(failure("lock the store", &part.path, cause)),
        }
    }
}
