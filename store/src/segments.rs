//! Batches, appended to numbered files that are deleted whole.
//!
//! RocksDB would copy each batch into its log and its memtable, and then rewrite it as it compacts.
//! A batch is written once and never changes, so one append does.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use mrv_types::StorageError;

use crate::database::failure;

const SEGMENT_BYTES: u64 = 64 << 20;

/// The folder of segment files.
#[derive(Clone)]
pub(crate) struct Segments(PathBuf);

/// The segment that is being appended to.
pub(crate) struct OpenSegment {
    pub number: u64,
    pub length: u64,
    path: PathBuf,
    file: File,
}

impl Segments {
    pub fn open(folder: &Path) -> Result<Self, StorageError> {
        let path = folder.join("batches");
        fs::create_dir_all(&path)
            .and_then(|()| File::open(folder)?.sync_all())
            .map_err(|cause| failure("make", &path, cause))?;
        Ok(Self(path))
    }

    pub fn create(&self, number: u64, flush: bool) -> Result<OpenSegment, StorageError> {
        let path = self.path(number);
        let file =
            File::create(&path).map_err(|cause| failure("write to the store", &path, cause))?;
        if flush {
            File::open(&self.0)
                .and_then(|folder| folder.sync_all())
                .map_err(|cause| failure("flush", &self.0, cause))?;
        }
        Ok(OpenSegment {
            number,
            length: 0,
            path,
            file,
        })
    }

    /// `None` if the segment is gone or too short.
    pub fn read(
        &self,
        number: u64,
        offset: u64,
        length: u64,
    ) -> Result<Option<Bytes>, StorageError> {
        let bytes = self.if_present("read", number, |path| {
            let mut file = File::open(path)?;
            file.seek(SeekFrom::Start(offset))?;
            let mut bytes = Vec::with_capacity(length as usize);
            file.take(length).read_to_end(&mut bytes)?;
            Ok(bytes)
        })?;
        Ok(bytes
            .filter(|bytes| bytes.len() as u64 == length)
            .map(Bytes::from))
    }

    pub fn flush(&self, number: u64) -> Result<(), StorageError> {
        self.if_present("flush", number, |path| File::open(path)?.sync_data())
            .map(drop)
    }

    pub fn delete(&self, number: u64) -> Result<(), StorageError> {
        self.if_present("delete", number, |path| fs::remove_file(path))
            .map(drop)
    }

    fn if_present<T>(
        &self,
        action: &str,
        number: u64,
        work: impl FnOnce(&Path) -> io::Result<T>,
    ) -> Result<Option<T>, StorageError> {
        let path = self.path(number);
        match work(&path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            result => result
                .map(Some)
                .map_err(|cause| failure(action, &path, cause)),
        }
    }

    fn path(&self, number: u64) -> PathBuf {
        self.0.join(format!("{number:010}"))
    }
}

impl OpenSegment {
    pub fn is_full(&self) -> bool {
        self.length >= SEGMENT_BYTES
    }

    /// Returns the offset.
    pub fn append(&mut self, frame: &[u8]) -> Result<u64, StorageError> {
        self.file
            .write_all(frame)
            .map_err(|cause| failure("write to the store", &self.path, cause))?;
        let offset = self.length;
        self.length += frame.len() as u64;
        Ok(offset)
    }

    pub fn flush(&self) -> Result<(), StorageError> {
        self.file
            .sync_data()
            .map_err(|cause| failure("flush", &self.path, cause))
    }
}
