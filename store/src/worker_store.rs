//! A worker's batches, and which of its own are not output yet.
//!
//! A batch is appended to a segment before the record that points to it is written.
//!
//! A batch that must be kept much longer than the rest of its segment is copied, so that it cannot
//! keep them all. Copies go to segments of their own, where they may stay `retain_rounds` longer. So
//! however often its author names a batch, it is copied at most once in that many rounds.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::time::Instant;

use mrv_config::{Round, Settings, WorkerId};
use mrv_crypto::Digest;
use mrv_types::limits::MAX_EXTENSION_ROUNDS;
use mrv_types::{Batch, BatchRef, Outcome, StorageError};
use mrv_worker::{Saved, Storage, Write};

use crate::database::Changes;
use crate::identity::Folder;
use crate::segments::{MAX_SPARES, OpenSegment, Segments};
use crate::sound_copies::SoundCopies;
use crate::tables::{CONTENTS, LEASE, LOCATIONS, Location, OUTCOMES, PENDING, Retention, SEGMENTS};
use crate::unopened::Unopened;
use crate::{BatchReader, Owner};

/// The name of a worker's folder.
pub(crate) fn role(id: WorkerId) -> String {
    format!("worker-{id}")
}

/// What a segment holds. One of each kind may be open.
#[derive(Clone, Copy)]
enum Kind {
    New,
    Copies,
}

/// The records of one call to [`WorkerStore::apply`], which cannot be read back until its end.
#[derive(Default)]
struct Staged {
    changes: Changes,
    locations: BTreeMap<BatchRef, Location>,
}

pub struct WorkerStore {
    reader: BatchReader,
    flushes_batches: bool,
    blind_batches: bool,
    retain_rounds: Round,
    retention: BTreeMap<u64, Retention>,
    /// By [`Kind`], the segment that is being appended to, with the lowest round of its batches.
    open: [Option<(OpenSegment, Round)>; 2],
    next_segment: u64,
    /// How many pruned files are waiting to be written over.
    spares: usize,
    sound: RefCell<SoundCopies>,
    unopened: RefCell<Unopened>,
}

impl WorkerStore {
    /// Without `sync_batches` or early proposals, only the records are ever flushed, and not the batches.
    pub fn open(
        store: &Path,
        id: WorkerId,
        owner: &Owner,
        settings: &Settings,
    ) -> Result<Self, StorageError> {
        // Opening the records takes space, which the spares may hold.
        let make_room = |folder: &Folder| Segments::of(&folder.part.path).drop_spares();
        let folder = Folder::open_or_create(store, &role(id), owner, make_room)?;
        let retention: BTreeMap<_, _> = folder.all(&SEGMENTS).collect::<Result<_, _>>()?;
        let reader = BatchReader::new(folder);
        let segments = reader.segments();
        segments.tidy(|segment| retention.contains_key(&segment))?;
        let last = retention.keys().next_back().copied();
        let flushes_batches = settings.flushes_batches();
        // A kill may have come between an append and its flush, and we will acknowledge what we find.
        // The records do not say which segments were open.
        for &segment in retention.keys().filter(|_| flushes_batches) {
            segments.flush(segment)?;
        }
        let next_segment = last.map_or(0, |last| last + 1);
        Ok(Self {
            reader,
            flushes_batches,
            blind_batches: settings.blind_batches,
            retain_rounds: settings.retain_rounds,
            retention,
            open: [None, None],
            next_segment,
            spares: 0,
            sound: RefCell::new(SoundCopies::new(Instant::now())),
            unopened: RefCell::default(),
        })
    }

    pub fn reader(&self) -> BatchReader {
        self.reader.clone()
    }

    /// Deletes the pruned files that wait to be written over, to free their space.
    pub fn drop_spares(&mut self) -> Result<(), StorageError> {
        self.spares = 0;
        self.reader.segments().drop_spares()
    }

    /// Applies all the writes or none. With `flush`, they and all earlier ones survive a power cut.
    pub fn apply(
        &mut self,
        writes: impl IntoIterator<Item = Write>,
        flush: bool,
    ) -> Result<(), StorageError> {
        let written = self.write(writes, flush);
        written.map_err(|error| self.reader.folder().part.unless_missing(error))
    }

    fn write(
        &mut self,
        writes: impl IntoIterator<Item = Write>,
        flush: bool,
    ) -> Result<(), StorageError> {
        let (mut staged, mut horizon) = (Staged::default(), None);
        for write in writes {
            let changes = &mut staged.changes;
            match write {
                Write::Batch { batch, round } => {
                    self.append(Kind::New, &batch, round, &mut staged)?;
                    if self.blind_batches {
                        self.unopened.get_mut().add(batch, Instant::now());
                    }
                }
                Write::Extend { batch, round } => self.extend(&batch, round, &mut staged)?,
                Write::Pending { batch, round } => {
                    changes.put(&PENDING, batch.id.sequence, &(batch, round))
                }
                Write::Released { sequence } => changes.delete(&PENDING, sequence),
                // Pruning finds an outcome through its batch.
                Write::Outcome { batch, outcome } => {
                    if self.reader.locate(&batch)?.is_some() {
                        changes.put(&OUTCOMES, batch.digest, &outcome);
                    }
                }
                Write::Lease(sequence) => changes.put(&LEASE, (), &sequence),
                Write::Prune(round) => horizon = Some(round),
            }
        }
        for (open, _) in self.open.iter_mut().flatten() {
            settle(&self.reader, open, flush && self.flushes_batches)?;
        }
        self.reader.folder().write(staged.changes, flush)?;
        horizon.map_or(Ok(()), |horizon| self.prune(horizon))
    }

    /// Closes an open segment if `is_done`. No later flush would reach it.
    fn close(
        &mut self,
        kind: Kind,
        is_done: impl Fn(&OpenSegment, Round) -> bool,
    ) -> Result<(), StorageError> {
        match self.open[kind as usize].take_if(|(open, lowest)| is_done(open, *lowest)) {
            Some((mut done, _)) => settle(&self.reader, &mut done, self.flushes_batches),
            None => Ok(()),
        }
    }

    fn append(
        &mut self,
        kind: Kind,
        batch: &Batch,
        round: Round,
        Staged { changes, locations }: &mut Staged,
    ) -> Result<(), StorageError> {
        self.close(kind, |open, _| open.is_full())?;
        let (open, lowest_round) = match &mut self.open[kind as usize] {
            Some(open) => open,
            none => {
                let spare = self.spares.checked_sub(1);
                let open = self.reader.segments().create(
                    self.next_segment,
                    spare,
                    self.flushes_batches,
                )?;
                (self.next_segment, self.spares) = (open.number + 1, spare.unwrap_or(0));
                none.insert((open, round))
            }
        };
        *lowest_round = round.min(*lowest_round);
        let (segment, offset) = (open.number, open.append(batch.frame())?);
        // After the write, which has brought the bytes into this core's cache.
        let checksum = Some(crc32fast::hash(batch.frame()));
        let batch = *batch.reference();
        let written = match kind {
            Kind::New => round,
            Kind::Copies => round.saturating_add(self.retain_rounds),
        };
        let retention = self.retention.entry(segment).or_default();
        *retention = Retention {
            written: retention.written.max(written),
            kept: retention.kept.max(round),
        };
        let location = Location {
            batch,
            segment,
            offset,
            checksum,
        };
        changes.put(&SEGMENTS, segment, retention);
        changes.put(&LOCATIONS, batch.digest, &location);
        changes.put(&CONTENTS, (segment, offset), &batch.digest);
        locations.insert(batch, location);
        self.sound.get_mut().add(&location, Instant::now());
        Ok(())
    }

    /// Keeps a stored batch until `round` is pruned.
    fn extend(
        &mut self,
        batch: &BatchRef,
        round: Round,
        staged: &mut Staged,
    ) -> Result<(), StorageError> {
        let location = match staged.locations.get(batch) {
            Some(&location) => Some(location),
            None => self.reader.locate(batch)?,
        };
        let Some(location) = location else {
            return Ok(());
        };
        match self.retention.get_mut(&location.segment) {
            Some(retention) if round <= retention.kept => {}
            Some(retention) if round <= retention.written.saturating_add(MAX_EXTENSION_ROUNDS) => {
                retention.kept = round;
                staged.changes.put(&SEGMENTS, location.segment, retention);
            }
            _ => {
                if let Some(batch) = self.reader.read(location)? {
                    // A batch's next copy must not share a segment with its last, and keep that too.
                    let oldest = round.saturating_sub(self.retain_rounds);
                    self.close(Kind::Copies, |_, lowest_round| lowest_round < oldest)?;
                    self.append(Kind::Copies, &batch, round, staged)?;
                }
            }
        }
        Ok(())
    }

    fn prune(&mut self, horizon: Round) -> Result<(), StorageError> {
        // Under a light load a segment takes long to fill, so close it once it holds an expired batch.
        // That leaves none open that is due to go.
        for kind in [Kind::New, Kind::Copies] {
            self.close(kind, |_, lowest_round| lowest_round < horizon)?;
        }
        let folder = self.reader.folder();
        for (segment, _) in self
            .retention
            .extract_if(.., |_, retention| retention.kept < horizon)
        {
            let mut changes = Changes::default();
            for entry in folder.range(&CONTENTS, (segment, 0), (segment, u64::MAX)) {
                let (place, digest) = entry?;
                changes.delete(&CONTENTS, place);
                if folder
                    .get(&LOCATIONS, digest)?
                    .is_some_and(|location| location.segment == segment)
                {
                    changes.delete(&LOCATIONS, digest);
                    if self.blind_batches {
                        changes.delete(&OUTCOMES, digest);
                    }
                }
            }
            changes.delete(&SEGMENTS, segment);
            // The records go first, or the missing file would count as damage. After a crash in
            // between, the next start deletes the file.
            folder.write(changes, self.flushes_batches)?;
            let spare = Some(self.spares).filter(|&spare| spare < MAX_SPARES);
            self.spares += usize::from(self.reader.segments().retire(segment, spare)?);
            self.reader.forget_damage(segment);
        }
        Ok(())
    }
}

/// Sees to it that a restart finds what was appended.
fn settle(reader: &BatchReader, open: &mut OpenSegment, flush: bool) -> Result<(), StorageError> {
    if flush {
        open.flush()?;
    }
    if reader.segments().restore(open)? {
        reader.forget_damage(open.number);
        tracing::warn!(
            "{} was deleted or replaced while in use, and is written again",
            reader.segments().path(open.number).display()
        );
    }
    Ok(())
}

pub(crate) fn saved(folder: &Folder) -> Result<Saved, StorageError> {
    Ok(Saved {
        lease: folder.get(&LEASE, ())?,
        pending: folder.all(&PENDING).collect::<Result<_, _>>()?,
    })
}

impl Storage for WorkerStore {
    fn saved(&self) -> Result<Saved, StorageError> {
        saved(self.reader.folder())
    }

    /// Votes and acknowledgements rest on the answer, so the copy is checked unless it just was.
    fn holds(&self, batch: &BatchRef) -> Result<bool, StorageError> {
        let Some(location) = self.reader.locate(batch)? else {
            return Ok(false);
        };
        let (mut sound, now) = (self.sound.borrow_mut(), Instant::now());
        if self.reader.is_known_damaged(&location) {
            return Ok(false);
        }
        if !sound.contains(&location, now) && self.reader.read(location)?.is_some() {
            sound.add(&location, now);
        }
        Ok(sound.contains(&location, now))
    }

    fn batch(&self, batch: &BatchRef) -> Result<Option<Batch>, StorageError> {
        let kept = self.unopened.borrow_mut().take(batch);
        match self.reader.locate(batch)? {
            Some(location) if kept.is_none() => self.reader.read(location),
            // It may have been pruned since.
            location => Ok(location.and(kept)),
        }
    }

    fn outcome(&self, batch: &Digest) -> Result<Option<Outcome>, StorageError> {
        self.reader.outcome(batch)
    }
}

#[cfg(test)]
#[path = "../tests/sole_member/mod.rs"]
mod sole_member;

#[cfg(test)]
mod tests {
    use mrv_types::{BatchBuilder, BatchId};

    use super::*;

    #[test]
    fn a_flush_reaches_the_batches_of_early_proposals_whatever_sync_batches_says() {
        let owner = sole_member::owner();
        for is_early in [false, true] {
            let settings = Settings {
                sync_batches: false,
                propose_early: Some(is_early),
                ..Settings::default()
            };
            let folder = tempfile::tempdir().unwrap();
            let mut store = WorkerStore::open(folder.path(), 0, &owner, &settings).unwrap();
            let batch = BatchBuilder::from_iter([&b"sent"[..]]).seal(BatchId {
                author: 0,
                worker: 0,
                sequence: 0,
            });
            store
                .apply([Write::Batch { batch, round: 1 }], false)
                .unwrap();
            store.apply([], true).unwrap();
            let (open, _) = store.open[Kind::New as usize].as_ref().unwrap();
            assert_eq!(open.is_flushed(), is_early);
        }
    }
}
