//! All that a reader of proofs must have from elsewhere.

use std::path::Path;
use std::sync::Arc;

use mrv_blind::Scheme;
use mrv_config::{Agreement, Allotment, Committee, ConfigError, Ordering, Settings};
use mrv_executor::trace;
use mrv_primary::engine_options;
use mrv_types::{CommitteeKeys, Membership, Verifier};

/// A committee, and the parameters that its validators must agree on.
pub struct Trusted {
    pub(crate) agreement: Agreement,
    pub(crate) membership: Membership,
    pub(crate) settings: Settings,
    pub(crate) verifier: Verifier,
    /// `None` unless batches are blind.
    pub(crate) scheme: Option<Scheme>,
}

impl Trusted {
    /// Reads the committee file, and the parameter file if the validators run with one.
    pub fn load(
        committee: impl AsRef<Path>,
        parameters: Option<impl AsRef<Path>>,
    ) -> Result<Self, ConfigError> {
        let (settings, _) = Settings::load_over(parameters.as_ref().map(AsRef::as_ref), None)?;
        Self::new(&Committee::load(committee.as_ref())?, settings)
    }

    /// As [`Self::load`], from the files' contents. `b"{}"` gives the default parameters.
    pub fn from_bytes(committee: &[u8], parameters: &[u8]) -> Result<Self, ConfigError> {
        let (settings, _) = Settings::from_bytes(parameters)?;
        Self::new(&Committee::from_bytes(committee)?, settings)
    }

    #[doc(hidden)]
    pub fn new(committee: &Committee, settings: Settings) -> Result<Self, ConfigError> {
        settings.check(committee.stakes())?;
        let membership = Membership::new(committee, &settings);
        let allotment = settings
            .blind_batches
            .then(|| Allotment::new(committee.stakes()));
        let keys = Arc::new(CommitteeKeys::new(committee));
        Ok(Self {
            agreement: Agreement::new(committee, &settings),
            verifier: Verifier::new(0, membership.clone(), keys),
            scheme: (allotment.transpose()?).map(|shares| Scheme::new(shares, membership.identity)),
            membership,
            settings,
        })
    }

    /// For fuzzing, which would never get past real signatures.
    #[cfg(feature = "fuzzing")]
    #[doc(hidden)]
    #[must_use]
    pub fn with_keys(mut self, keys: Arc<dyn mrv_types::Keyring>) -> Self {
        self.verifier = Verifier::new(0, self.membership.clone(), keys);
        self
    }

    /// The rule that orders each commit: `MRV` or `Tusk`.
    pub fn rule(&self) -> &'static str {
        match self.settings.ordering {
            Ordering::Mrv => "MRV",
            Ordering::Tusk | Ordering::Dod => "Tusk",
        }
    }

    /// The first line of a trace of this committee's commits, from `first_slice` on.
    pub fn trace_header(&self, first_slice: u64) -> trace::Header {
        let stakes = self.membership.stakes.as_slice().to_vec();
        trace::Header::new(stakes, first_slice, engine_options(&self.settings))
    }
}
