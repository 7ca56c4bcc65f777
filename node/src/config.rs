//! What a node is started with.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use mrv_config::{Address, Agreement, Authority, Committee, Parameters, ValidatorIndex, load_keys};
use mrv_crypto::KeyPair;
use mrv_store::Owner;
use mrv_types::Membership;

use crate::Error;

/// A validator's keys, committee, parameters and store, checked against each other.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) keys: KeyPair,
    pub(crate) committee: Committee,
    pub(crate) parameters: Parameters,
    pub(crate) store: PathBuf,
    pub(crate) me: ValidatorIndex,
    pub(crate) api: Option<Address>,
    pub(crate) bind: Option<IpAddr>,
    pub(crate) narwhal_log: bool,
}

impl Config {
    /// `store` is a folder, which is made if it is not there.
    pub fn new(
        keys: KeyPair,
        committee: Committee,
        parameters: Parameters,
        store: impl Into<PathBuf>,
    ) -> Result<Self, Error> {
        parameters.check(committee.stakes())?;
        let me = committee.index_of(&keys.public()).ok_or_else(|| {
            Error::Setup(format!("the key {} is not in the committee", keys.public()))
        })?;
        Ok(Self {
            keys,
            committee,
            parameters,
            store: store.into(),
            me,
            api: None,
            bind: None,
            narwhal_log: false,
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
        let parameters = load_parameters(path)?;
        if let Some(path) = path {
            parameters
                .check(committee.stakes())
                .map_err(|cause| cause.in_file(path))?;
        }
        Self::new(keys, committee, parameters, store)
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

    pub(crate) fn authority(&self) -> &Authority {
        &self.committee.authorities()[self.me as usize]
    }

    pub(crate) fn membership(&self) -> Membership {
        Membership::new(&self.committee)
    }

    pub(crate) fn owner(&self) -> Owner {
        Owner {
            key: self.keys.public(),
            agreement: Agreement::new(&self.committee, &self.parameters),
        }
    }
}

pub(crate) fn load_parameters(path: Option<&Path>) -> Result<Parameters, Error> {
    let (parameters, warnings) = path.map(Parameters::load).transpose()?.unwrap_or_default();
    warnings
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    Ok(parameters)
}
