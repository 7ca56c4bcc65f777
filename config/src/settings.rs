//! The parameter file. Every parameter is optional, and `null` means its default.
//!
//! An unknown name is a warning that gives the nearest known one. A value out of range is an error.

use std::ops::RangeInclusive;
use std::path::Path;

use mrv_json::{Field, Json, printable};

use crate::{
    Allotment, ConfigError, Consensus, MAX_VALIDATORS, MrvRule, MrvTieBreak, Ordering, Preset,
    Stakes, file,
};

/// The largest `batch_size`, in bytes.
pub const MAX_BATCH_SIZE: usize = 8 << 20;
/// The largest `max_transaction_size`, in bytes.
pub const MAX_TRANSACTION_SIZE: usize = 4 << 20;

const MAX_HEADER_SIZE: usize = 1 << 20;
const MAX_DEPTH_ROUNDS: u64 = 10_000;
/// A day, so that adding a delay to a time never overflows.
const MAX_DELAY_MS: u64 = 86_400_000;
const FIXED_WINDOW_ROUNDS: u64 = 4;
const DEFAULT_PUSH_BUDGET: u64 = 512 << 20;
const DEFAULT_MIN_FREE_BYTES: u64 = 1 << 30;
const PRESET: &str = "preset";

/// Written files leave it out, so that programs which do not know it can read them.
fn is_default_push_budget(bytes: &u64) -> bool {
    *bytes == DEFAULT_PUSH_BUDGET
}

/// Likewise, for a switch that is on by default.
fn is_on(switch: &bool) -> bool {
    *switch
}

/// A validator's settings, under their names in the parameter file. Delays are in milliseconds.
///
/// New settings go here. No released crate exports this type, so it can grow, while
/// [`released::Parameters`](crate::released::Parameters) cannot.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Settings {
    /// Bytes of batch digests at which a primary proposes without waiting.
    pub header_size: usize,
    /// How long a primary waits for `header_size`.
    pub max_header_delay: u64,
    /// How many rounds below the last committed leader a certificate can still be committed.
    pub gc_depth: u64,
    /// The longest wait before a request for missing data is repeated. Waits double from 500 ms.
    pub sync_retry_delay: u64,
    /// How many validators such a repeated request goes to.
    pub sync_retry_nodes: usize,
    /// Bytes of transactions at which a worker seals a batch.
    pub batch_size: usize,
    /// How long a worker waits for `batch_size`.
    pub max_batch_delay: u64,
    pub ordering: Ordering,
    pub consensus: Consensus,
    pub mrv_rule: MrvRule,
    /// MRV's window in rounds; see [`Settings::window`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mrv_window: Option<u64>,
    /// The faulty weight that MRV allows for; by default the most that the committee does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mrv_f: Option<u64>,
    pub mrv_tie_break: MrvTieBreak,
    /// Whether a worker flushes a batch to disk before it acknowledges it.
    pub sync_batches: bool,
    /// How many rounds of certificates and batches the store keeps.
    pub retain_rounds: u64,
    /// The largest transaction that a client may send, in bytes.
    pub max_transaction_size: usize,
    /// How long a Bullshark or Shoal proposer waits for the leader or its votes.
    pub leader_timeout: u64,
    /// The number of conflict keys of the DoD-style baseline.
    pub dod_keys: u64,
    /// The bytes of one peer's pushed batches, not yet output, at which a worker refuses more.
    #[serde(skip_serializing_if = "is_default_push_budget")]
    pub push_budget: u64,
    /// The floor of free disk space; see [`Settings::free_space_floor`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_free_bytes: Option<u64>,
    /// Whether batches stay encrypted until their place in the output is final.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub blind_batches: bool,
    /// See [`Settings::proposes_early`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub propose_early: Option<bool>,
    /// Whether votes may go to everyone, and not only to the header's author.
    #[serde(skip_serializing_if = "is_on")]
    pub share_votes: bool,
    /// Whether a proposer stops waiting for its timer once validity stake has proposed.
    #[serde(skip_serializing_if = "is_on")]
    pub follow_peers: bool,
    /// Whether a header under Tusk also links to the certificates that came after the first quorum.
    #[serde(skip_serializing_if = "is_on")]
    pub extra_parents: bool,
    /// Whether MRV outputs a block once its place is proved, and not only once its slice seals.
    #[serde(skip_serializing_if = "is_on")]
    pub early_release: bool,
    /// Whether Tusk commits at the quorum two rounds above a leader, and not a certificate later.
    #[serde(skip_serializing_if = "is_on")]
    pub commit_early: bool,
    /// See [`Settings::makes_checkpoints`].
    #[serde(skip_serializing_if = "is_on")]
    pub checkpoints: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            header_size: 1000,
            max_header_delay: 200,
            gc_depth: 50,
            sync_retry_delay: 10_000,
            sync_retry_nodes: 3,
            batch_size: 500_000,
            max_batch_delay: 200,
            ordering: Ordering::default(),
            consensus: Consensus::default(),
            mrv_rule: MrvRule::default(),
            mrv_window: None,
            mrv_f: None,
            mrv_tie_break: MrvTieBreak::default(),
            sync_batches: true,
            retain_rounds: 10_000,
            max_transaction_size: 1 << 20,
            leader_timeout: 1000,
            dod_keys: 100,
            push_budget: DEFAULT_PUSH_BUDGET,
            min_free_bytes: None,
            blind_batches: false,
            propose_early: None,
            share_votes: true,
            follow_peers: true,
            extra_parents: true,
            early_release: true,
            commit_early: true,
            checkpoints: true,
        }
    }
}

type Setter = fn(&mut Settings, &Field<'_>) -> Result<(), mrv_json::Error>;

macro_rules! setters {
    ($($name:ident: $read:path,)+) => {
        &[$((stringify!($name), |settings, field| $read(field).map(|value| settings.$name = value)),)+]
    };
}

const SETTERS: &[(&str, Setter)] = setters! {
    header_size: Field::number,
    max_header_delay: Field::number,
    gc_depth: Field::number,
    sync_retry_delay: Field::number,
    sync_retry_nodes: Field::number,
    batch_size: Field::number,
    max_batch_delay: Field::number,
    ordering: Field::parsed,
    consensus: Field::parsed,
    mrv_rule: Field::parsed,
    mrv_window: some_number,
    mrv_f: some_number,
    mrv_tie_break: Field::parsed,
    sync_batches: Field::boolean,
    retain_rounds: Field::number,
    max_transaction_size: Field::number,
    leader_timeout: Field::number,
    dod_keys: Field::number,
    push_budget: Field::number,
    min_free_bytes: some_number,
    blind_batches: Field::boolean,
    propose_early: some_boolean,
    share_votes: Field::boolean,
    follow_peers: Field::boolean,
    extra_parents: Field::boolean,
    early_release: Field::boolean,
    commit_early: Field::boolean,
    checkpoints: Field::boolean,
};

fn some_number(field: &Field<'_>) -> Result<Option<u64>, mrv_json::Error> {
    field.number().map(Some)
}

fn some_boolean(field: &Field<'_>) -> Result<Option<bool>, mrv_json::Error> {
    field.boolean().map(Some)
}

impl Settings {
    /// Reads a file. The strings are warnings for the user.
    pub fn load(path: &Path) -> Result<(Self, Vec<String>), ConfigError> {
        Self::load_over(Some(path), None)
    }

    /// Reads the file, if there is one. `preset` takes the place of any that the file names.
    pub fn load_over(
        path: Option<&Path>,
        preset: Option<Preset>,
    ) -> Result<(Self, Vec<String>), ConfigError> {
        let Some(path) = path else {
            return Ok((Self::with_defaults_of(preset), Vec::new()));
        };
        let (settings, warnings) = file::load(path, |bytes| Self::parse(bytes, preset))?;
        let in_file = |warning| format!("{}: {warning}", path.display());
        Ok((settings, warnings.into_iter().map(in_file).collect()))
    }

    /// Reads a file's contents. The strings are warnings for the user.
    pub fn from_bytes(bytes: &[u8]) -> Result<(Self, Vec<String>), ConfigError> {
        Self::parse(bytes, None)
    }

    fn with_defaults_of(preset: Option<Preset>) -> Self {
        preset.map(Preset::settings).unwrap_or_default()
    }

    fn parse(bytes: &[u8], preset: Option<Preset>) -> Result<(Self, Vec<String>), ConfigError> {
        let json = Json::parse(bytes)?;
        let mut named = None;
        for (name, field) in json.root().entries()? {
            if name == PRESET && !field.is_null() {
                named = Some(field.parsed()?);
            }
        }
        let mut settings = Self::with_defaults_of(preset.or(named));
        let mut warnings = Vec::new();
        for (name, field) in json.root().entries()? {
            match SETTERS.iter().find(|(known, _)| *known == name) {
                None if name == PRESET => {}
                Some(_) if field.is_null() => {}
                Some((_, set)) => set(&mut settings, &field)?,
                // Running on defaults would hide the swapped flags.
                None if matches!(name, "authorities" | "secret") => {
                    return Err(field
                        .error("this is a committee or key file, not a parameter file")
                        .into());
                }
                None => warnings.push(format!(
                    "unknown parameter \"{}\" is ignored; the nearest name is \"{}\"",
                    printable(name),
                    nearest_name(name)
                )),
            }
        }
        settings.check_ranges()?;
        Ok((settings, warnings))
    }

    /// Changes one setting, or all that a `preset` names. `value` is written as in the file, and a
    /// name needs no quotes.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), ConfigError> {
        let preset: (_, Setter) = (PRESET, |settings, field| {
            field.parsed().map(|preset: Preset| preset.apply(settings))
        });
        let mut setters = SETTERS.iter().chain([&preset]);
        let Some((_, set)) = setters.find(|(known, _)| *known == name) else {
            let cause = format!(
                "unknown parameter; the nearest name is \"{}\"",
                nearest_name(name)
            );
            return Err(ConfigError::at(printable(name), cause));
        };
        let json = Json::parse(serde_json::json!({ name: value }).to_string().as_bytes())?;
        let mut changed = self.clone();
        set(&mut changed, &json.root().get(name)?)?;
        changed.check_ranges()?;
        *self = changed;
        Ok(())
    }

    pub fn save(&self, path: &Path) -> Result<(), ConfigError> {
        file::save(path, self)
    }

    /// MRV's window in rounds: `mrv_window`, or else `gc_depth` under `stopping-time` and 4 under
    /// `fixed-window`.
    pub fn window(&self) -> u64 {
        self.mrv_window.unwrap_or(match self.mrv_rule {
            MrvRule::StoppingTime => self.gc_depth,
            MrvRule::FixedWindow => FIXED_WINDOW_ROUNDS,
        })
    }

    /// Whether a header may name batches that no quorum has acknowledged: `propose_early`, or else
    /// under `shoal` only. The baseline's batches keep their own pace.
    pub fn proposes_early(&self) -> bool {
        self.propose_early
            .unwrap_or(self.consensus == Consensus::Shoal && self.ordering != Ordering::Dod)
    }

    /// Whether a flush of a worker's store reaches its batches, and not only their records.
    pub fn flushes_batches(&self) -> bool {
        self.sync_batches || self.proposes_early()
    }

    /// Whether the validator signs its output, and can rejoin from what others have signed: unless
    /// `checkpoints` is off. The baseline orders transactions after the blocks, so it has none.
    pub fn makes_checkpoints(&self) -> bool {
        self.checkpoints && self.ordering != Ordering::Dod
    }

    /// `min_free_bytes`, or else 1 GiB, or a twentieth of a disk that is small.
    pub fn free_space_floor(&self, disk_bytes: u64) -> u64 {
        self.min_free_bytes
            .unwrap_or(DEFAULT_MIN_FREE_BYTES.min(disk_bytes / 20))
    }

    /// Checks every range, and that the parameters suit a committee with these stakes.
    pub fn check(&self, stakes: &Stakes) -> Result<(), ConfigError> {
        self.check_ranges()?;
        if self.blind_batches {
            Allotment::new(stakes)?;
        }
        let most = stakes.max_faulty_weight();
        match self.mrv_f {
            Some(f) if f > most => Err(ConfigError::at(
                "mrv_f",
                format!("must be at most {most} for this committee, found {f}"),
            )),
            _ => Ok(()),
        }
    }

    fn check_ranges(&self) -> Result<(), ConfigError> {
        let size = |name, value: usize, least, most: usize| {
            within(name, value as u64, least..=most as u64)
        };
        let delay = |name, value_ms| within(name, value_ms, 1..=MAX_DELAY_MS);
        size("header_size", self.header_size, 0, MAX_HEADER_SIZE)?;
        size("batch_size", self.batch_size, 1, MAX_BATCH_SIZE)?;
        size(
            "max_transaction_size",
            self.max_transaction_size,
            1,
            MAX_TRANSACTION_SIZE,
        )?;
        size("sync_retry_nodes", self.sync_retry_nodes, 1, MAX_VALIDATORS)?;
        delay("max_header_delay", self.max_header_delay)?;
        delay("max_batch_delay", self.max_batch_delay)?;
        delay("sync_retry_delay", self.sync_retry_delay)?;
        delay("leader_timeout", self.leader_timeout)?;
        within("gc_depth", self.gc_depth, 2..=MAX_DEPTH_ROUNDS)?;
        within("mrv_window", self.window(), 1..=MAX_DEPTH_ROUNDS)?;
        within("dod_keys", self.dod_keys, 1..=u64::from(u32::MAX))?;
        within("push_budget", self.push_budget, 1 << 20..=1 << 40)?;
        if self.retain_rounds < self.gc_depth {
            let cause = format!(
                "must be at least gc_depth ({}), found {}",
                self.gc_depth, self.retain_rounds
            );
            return Err(ConfigError::at("retain_rounds", cause));
        }
        // A block's batches are fetched once it is output, which may then be a whole window later.
        if self.ordering == Ordering::Mrv
            && !self.early_release
            && self.retain_rounds < self.window()
        {
            let cause = format!(
                "must be at least mrv_window ({}) without early_release, found {}",
                self.window(),
                self.retain_rounds
            );
            return Err(ConfigError::at("retain_rounds", cause));
        }
        if self.blind_batches && self.ordering == Ordering::Dod {
            return Err(ConfigError::at(
                "blind_batches",
                "must be false under the dod ordering, which reads transactions to order them",
            ));
        }
        if self.proposes_early() && self.ordering == Ordering::Dod {
            return Err(ConfigError::at(
                "propose_early",
                "must be false under the dod ordering, which seals batches at its own pace",
            ));
        }
        Ok(())
    }
}

fn within(name: &str, value: u64, range: RangeInclusive<u64>) -> Result<(), ConfigError> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(ConfigError::at(
        name,
        format!(
            "must be from {} to {}, found {value}",
            range.start(),
            range.end()
        ),
    ))
}

fn nearest_name(name: &str) -> &'static str {
    let known = SETTERS.iter().map(|(known, _)| *known);
    mrv_json::nearest_name(name, known.chain([PRESET]))
}
