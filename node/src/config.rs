//! What a node is started with.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mrv_blind::Scheme;
use mrv_config::{
    Address, Agreement, Allotment, Authority, Committee, Preset, Settings, ValidatorIndex,
    load_keys,
};
use mrv_crypto::KeyPair;
use mrv_store::Owner;
use mrv_types::{CommitteeKeys, Membership, ValidatorSet, Verifier};

use crate::{Error, Parameters};

/// A validator's keys, committee, parameters and store, checked against each other.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) keys: KeyPair,
    pub(crate) committee: Committee,
    pub(crate) settings: Settings,
    pub(crate) store: PathBuf,
    pub(crate) me: ValidatorIndex,
    pub(crate) api: Option<Address>,
    pub(crate) bind: Option<IpAddr>,
    pub(crate) narwhal_log: bool,
    pub(crate) has_lost_store: bool,
    /// How much of its usual number of connections each port may take.
    pub(crate) places_percent: usize,
}

impl Config {
    /// `store` is a folder, which is made if it is not there.
    pub fn new(
        keys: KeyPair,
        committee: Committee,
        parameters: Parameters,
        store: impl Into<PathBuf>,
    ) -> Result<Self, Error> {
        Self::from_settings(keys, committee, Settings::from(&parameters), store.into())
    }

    pub(crate) fn from_settings(
        keys: KeyPair,
        committee: Committee,
        settings: Settings,
        store: PathBuf,
    ) -> Result<Self, Error> {
        settings.check(committee.stakes())?;
        let me = committee.index_of(&keys.public()).ok_or_else(|| {
            Error::Setup(format!("the key {} is not in the committee", keys.public()))
        })?;
        Ok(Self {
            keys,
            committee,
            settings,
            store,
            me,
            api: None,
            bind: None,
            narwhal_log: false,
            has_lost_store: false,
            places_percent: 100,
        })
    }

    /// Reads the files that `mrv-node run` takes. Warnings go to `tracing`.
    pub fn load(
        keys: impl AsRef<Path>,
        committee: impl AsRef<Path>,
        parameters: Option<impl AsRef<Path>>,
        store: impl Into<PathBuf>,
    ) -> Result<Self, Error> {
        let (keys_path, committee_path) = (keys.as_ref(), committee.as_ref());
        let (keys, committee) = (load_keys(keys_path)?, Committee::load(committee_path)?);
        if committee.index_of(&keys.public()).is_none() {
            return Err(Error::Setup(format!(
                "{}: name: the key {} is not in the committee {}",
                keys_path.display(),
                keys.public(),
                committee_path.display()
            )));
        }
        let path = parameters.as_ref().map(AsRef::as_ref);
        let settings = load_settings(path, None)?;
        if let Some(path) = path {
            settings
                .check(committee.stakes())
                .map_err(|cause| cause.in_file(path))?;
        }
        Self::from_settings(keys, committee, settings, store.into())
    }

    /// Changes one setting, by its name in the parameter file: `with_setting("gc_depth", 20)`. This
    /// reaches every setting, also those that [`Parameters`] cannot hold. A `"preset"` changes all
    /// that it names, so give it before any exception to it.
    pub fn with_setting(mut self, name: &str, value: impl ToString) -> Result<Self, Error> {
        self.settings.set(name, &value.to_string())?;
        self.settings.check(self.committee.stakes())?;
        Ok(self)
    }

    /// Serves the HTTP API at `address`, such as `127.0.0.1:8000`. It has no authentication.
    pub fn with_api(mut self, address: &str) -> Result<Self, Error> {
        self.api = Some(address.parse()?);
        Ok(self)
    }

    /// Listens on this interface, whatever hosts the committee gives.
    #[must_use]
    pub fn with_bind(mut self, interface: IpAddr) -> Self {
        self.bind = Some(interface);
        self
    }

    /// As `mrv-node run --lost-store`: your word that the key may have signed what the store does not
    /// know, and that the process which did is gone for good. Give it for one start only.
    pub fn with_lost_store(mut self) -> Result<Self, Error> {
        let membership = self.membership();
        if !membership.is_quorum(membership.everyone() - ValidatorSet::only(self.me)) {
            return Err(Error::Setup(
                "a lost store cannot be made up for, since the other validators are no quorum without this one. \
                 Start all of them from empty stores, with a new genesis"
                    .into(),
            ));
        }
        self.has_lost_store = true;
        Ok(self)
    }

    /// How many connections a port may take, of its `usual` number.
    pub(crate) fn places(&self, usual: usize) -> usize {
        (usual * self.places_percent / 100).max(2)
    }

    pub(crate) fn authority(&self) -> &Authority {
        &self.committee.authorities()[self.me as usize]
    }

    pub(crate) fn membership(&self) -> Membership {
        Membership::new(&self.committee, &self.settings)
    }

    pub(crate) fn verifier(&self) -> Verifier {
        let keys = Arc::new(CommitteeKeys::new(&self.committee));
        Verifier::new(self.me, self.membership(), keys)
    }

    /// `None` unless batches are blind.
    pub(crate) fn scheme(&self) -> Result<Option<Scheme>, Error> {
        if !self.settings.blind_batches {
            return Ok(None);
        }
        let allotment = Allotment::new(self.committee.stakes())?;
        Ok(Some(Scheme::new(allotment, self.membership().identity)))
    }

    pub(crate) fn owner(&self) -> Owner {
        Owner {
            key: self.keys.public(),
            agreement: Agreement::new(&self.committee, &self.settings),
        }
    }
}

pub(crate) fn load_settings(
    path: Option<&Path>,
    preset: Option<Preset>,
) -> Result<Settings, Error> {
    let (settings, warnings) = Settings::load_over(path, preset)?;
    warnings
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    Ok(settings)
}
