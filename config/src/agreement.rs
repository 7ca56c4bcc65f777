//! What all validators, and a store and its validator, must agree on.
//!
//! That is the keys, the stakes, the worker ids, any genesis and every parameter that affects the order.
//! Parameters count by their effect: a default equals the same value written out, and those of an
//! ordering that is not in use do not count. Addresses, delays and sizes may differ, since every
//! validator accepts the largest batch that any setting allows.
//!
//! The encoding is in stores and never changes: the line `mrv-agreement/1`, then one line
//! `NAME: VALUE` per term in printable ASCII, sorted by name. Readers keep terms that they do not
//! know. A later version that adds a term leaves it out while it has the value that older versions
//! imply, so their stores and peers still match.

use std::collections::{BTreeMap, BTreeSet};

use mrv_json::printable;

use crate::{Committee, ConfigError, Consensus, Ordering, Settings};

const FORMAT_LINE: &str = "mrv-agreement/1\n";
const VALIDATOR_PREFIX: &str = "stake of validator ";
/// Keeps the message short when two committees have nothing in common.
const MAX_DIFFERENCES: usize = 16;

/// Named terms, compared with [`Agreement::differences`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Agreement {
    terms: BTreeMap<String, String>,
}

impl Agreement {
    pub fn new(committee: &Committee, settings: &Settings) -> Self {
        let mut terms = BTreeMap::new();
        let mut term =
            |name: &str, value: &dyn ToString| terms.insert(name.to_owned(), value.to_string());
        for authority in committee.authorities() {
            term(
                &format!("{VALIDATOR_PREFIX}{}", authority.name),
                &authority.stake,
            );
        }
        let worker_ids: Vec<_> = committee.worker_ids().iter().map(u32::to_string).collect();
        term("worker ids", &worker_ids.join(","));
        if let Some(genesis) = committee.genesis() {
            term("genesis", &genesis);
        }
        if settings.blind_batches {
            term("blind_batches", &true);
        }
        // The commits are the same. But if the rounds stood still, only some would have the last one,
        // and the others' reserves could be too full to vote for what it lets an author name.
        if settings.consensus == Consensus::Tusk && !settings.commit_early {
            term("commit_early", &false);
        }
        term("consensus", &settings.consensus);
        term("gc_depth", &settings.gc_depth);
        term("ordering", &settings.ordering);
        match settings.ordering {
            Ordering::Mrv => {
                term("mrv_rule", &settings.mrv_rule);
                term("mrv_window", &settings.window());
                term(
                    "mrv_f",
                    &settings
                        .mrv_f
                        .unwrap_or(committee.stakes().max_faulty_weight()),
                );
                term("mrv_tie_break", &settings.mrv_tie_break);
            }
            Ordering::Dod => {
                term("dod_keys", &settings.dod_keys);
            }
            Ordering::Tusk => {}
        }
        Self { terms }
    }

    /// At most 64 KiB for the largest committee.
    pub fn to_bytes(&self) -> Vec<u8> {
        let lines = self
            .terms
            .iter()
            .map(|(name, value)| format!("{name}: {value}\n"));
        std::iter::once(FORMAT_LINE.to_owned())
            .chain(lines)
            .collect::<String>()
            .into_bytes()
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ConfigError> {
        let malformed = || {
            ConfigError::new(
                "the record of committee and parameters is damaged, or from a newer version",
            )
        };
        let lines = str::from_utf8(bytes)
            .ok()
            .and_then(|text| text.strip_prefix(FORMAT_LINE))
            .ok_or_else(malformed)?;
        let mut terms = BTreeMap::new();
        for line in lines.split_inclusive('\n') {
            let (name, value) = line
                .strip_suffix('\n')
                .filter(|line| line.bytes().all(|byte| matches!(byte, b' '..=b'~')))
                .and_then(|line| line.split_once(": "))
                .ok_or_else(malformed)?;
            if terms.insert(name.to_owned(), value.to_owned()).is_some() {
                return Err(malformed());
            }
        }
        Ok(Self { terms })
    }

    /// One phrase per term that differs, such as `gc_depth is 50 here but 40 there`, where "here"
    /// is `self`. It is empty exactly when the two are equal. A long list ends with a count.
    pub fn differences(&self, theirs: &Self) -> Vec<String> {
        let names: BTreeSet<_> = self.terms.keys().chain(theirs.terms.keys()).collect();
        let mut found: Vec<_> = names
            .into_iter()
            .map(|name| (name, self.terms.get(name), theirs.terms.get(name)))
            .filter(|(_, here, there)| here != there)
            .collect();
        // A changed value comes first: it is the reason why other terms are absent.
        found.sort_by_key(|(_, here, there)| here.is_none() || there.is_none());
        let mut phrases: Vec<_> = found
            .iter()
            .take(MAX_DIFFERENCES)
            .map(|&(name, here, there)| describe(name, here, there))
            .collect();
        if found.len() > MAX_DIFFERENCES {
            phrases.push(format!("and {} more", found.len() - MAX_DIFFERENCES));
        }
        phrases
    }
}

fn describe(name: &str, here: Option<&String>, there: Option<&String>) -> String {
    let name = printable(name);
    let shown =
        |value: Option<&String>| value.map_or("not in use".to_owned(), |value| printable(value));
    match (name.strip_prefix(VALIDATOR_PREFIX), here, there) {
        (Some(key), Some(_), None) => {
            format!("validator {key} is in the committee here but not there")
        }
        (Some(key), None, Some(_)) => {
            format!("validator {key} is in the committee there but not here")
        }
        _ => format!("{name} is {} here but {} there", shown(here), shown(there)),
    }
}
