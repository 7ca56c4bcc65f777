//! Batches, appended to numbered files that are deleted whole.
//!
//! RocksDB would copy each batch into its log and its memtable, and then rewrite it as it compacts.
//! A batch is written once and never changes, so one append does.
//!
//! A few pruned files are kept as spares and written over, which costs the kernel far less than new
//! pages and blocks. So a file may hold stale bytes beyond its last batch.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use mrv_types::StorageError;

use crate::damage::failure;
use crate::files::{self, flush_folder, if_present};

const SEGMENT_BYTES: u64 = 64 << 20;
pub(crate) const MAX_SPARES: usize = 8;

/// The folder of segment files.
pub(crate) struct Segments(PathBuf);

/// A segment that is being appended to.
pub(crate) struct OpenSegment {
    pub number: u64,
    pub length: u64,
    flushed_length: u64,
    path: PathBuf,
    file: File,
}

impl Segments {
    pub(crate) fn of(worker_folder: &Path) -> Self {
        Self(worker_folder.join("batches"))
    }

    /// Deletes the segments that a crash left without records.
    pub(crate) fn tidy(&self, is_recorded: impl Fn(u64) -> bool) -> Result<(), StorageError> {
        self.make_folder()
            .map_err(|cause| failure("make", &self.0, cause))?;
        for number in files::numbers(&self.0)? {
            if !is_recorded(number) {
                files::remove(&self.path(number))?;
            }
        }
        Ok(())
    }

    pub(crate) fn drop_spares(&self) -> Result<(), StorageError> {
        (0..MAX_SPARES).try_for_each(|spare| files::remove(&self.spare_path(spare)))
    }

    /// Starts a segment. If `spare` is given, it takes over the spare file with that number.
    pub(crate) fn create(
        &self,
        number: u64,
        spare: Option<usize>,
        flush: bool,
    ) -> Result<OpenSegment, StorageError> {
        let path = self.path(number);
        let create = || -> io::Result<File> {
            if !self.0.exists() {
                self.make_folder()?;
            }
            if let Some(spare) = spare {
                if_present(fs::rename(self.spare_path(spare), &path))?;
            }
            let mut options = File::options();
            options.read(true).write(true).create(true);
            let file = options.truncate(spare.is_none()).open(&path)?;
            if flush {
                flush_folder(&self.0)?;
            }
            Ok(file)
        };
        Ok(OpenSegment {
            file: create().map_err(|cause| failure("write to the store", &path, cause))?,
            number,
            length: 0,
            flushed_length: 0,
            path,
        })
    }

    /// If an open segment's file was deleted or replaced, writes it again from the copy that is still
    /// open. Returns whether it did.
    pub(crate) fn restore(&self, open: &mut OpenSegment) -> Result<bool, StorageError> {
        let path = open.path.clone();
        let failed = |cause| failure("write to the store", &path, cause);
        if files::is_named(&open.file, &path).map_err(failed)? {
            return Ok(false);
        }
        files::remove(&path)?;
        let mut new = self.create(open.number, None, true)?;
        (&open.file)
            .rewind()
            .and_then(|()| io::copy(&mut (&open.file).take(open.length), &mut new.file))
            .and_then(|_| new.file.sync_data())
            .map_err(failed)?;
        open.file = new.file;
        Ok(true)
    }

    /// The bytes are not checked yet.
    pub(crate) fn read(&self, number: u64, offset: u64, length: u64) -> io::Result<Bytes> {
        let mut file = File::open(self.path(number))?;
        file.seek(SeekFrom::Start(offset))?;
        let mut bytes = Vec::with_capacity(length as usize);
        if file.take(length).read_to_end(&mut bytes)? as u64 != length {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(bytes.into())
    }

    /// A segment that is missing is found when its batches are read.
    pub(crate) fn flush(&self, number: u64) -> Result<(), StorageError> {
        let path = self.path(number);
        if_present(File::open(&path).and_then(|file| file.sync_data()))
            .map(drop)
            .map_err(|cause| failure("flush", &path, cause))
    }

    /// Deletes a segment, or keeps a full one as the spare numbered `spare`. Returns whether it is kept.
    pub(crate) fn retire(&self, number: u64, spare: Option<usize>) -> Result<bool, StorageError> {
        let path = self.path(number);
        let retire = || match spare {
            Some(spare) if fs::metadata(&path)?.len() >= SEGMENT_BYTES => {
                fs::rename(&path, self.spare_path(spare)).map(|()| true)
            }
            _ => fs::remove_file(&path).map(|()| false),
        };
        let is_spare = if_present(retire()).map_err(|cause| failure("delete", &path, cause))?;
        Ok(is_spare == Some(true))
    }

    pub(crate) fn path(&self, number: u64) -> PathBuf {
        files::numbered(&self.0, number)
    }

    /// It does not make the worker's folder: without that, the records are gone too.
    fn make_folder(&self) -> io::Result<()> {
        match fs::create_dir(&self.0) {
            Err(cause) if cause.kind() != ErrorKind::AlreadyExists => Err(cause),
            _ => self.0.parent().map_or(Ok(()), flush_folder),
        }
    }

    fn spare_path(&self, spare: usize) -> PathBuf {
        self.0.join(format!("spare-{spare}"))
    }
}

impl OpenSegment {
    pub(crate) fn is_full(&self) -> bool {
        self.length >= SEGMENT_BYTES
    }

    /// Returns the offset, which is right even if the file has been shortened.
    pub(crate) fn append(&mut self, frame: &[u8]) -> Result<u64, StorageError> {
        let offset = self.length;
        self.file
            .write_all_at(frame, offset)
            .map_err(|cause| failure("write to the store", &self.path, cause))?;
        self.length += frame.len() as u64;
        Ok(offset)
    }

    pub(crate) fn is_flushed(&self) -> bool {
        self.flushed_length == self.length
    }

    pub(crate) fn flush(&mut self) -> Result<(), StorageError> {
        if !self.is_flushed() {
            self.file
                .sync_data()
                .map_err(|cause| failure("flush", &self.path, cause))?;
            self.flushed_length = self.length;
        }
        Ok(())
    }
}
