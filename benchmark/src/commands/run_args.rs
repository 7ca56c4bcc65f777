//! The flags that `local`, `remote` and `simulate` share to describe a run.

use anyhow::Result;
use mrv_config::{Consensus, Ordering, Preset, Settings};

use super::parameter_args::ParameterArgs;
use crate::results::{Payload, Run};

/// The flags that make a [`Run`].
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Committee and load")]
pub(crate) struct RunArgs {
    /// Validators in the committee
    #[arg(long, value_name = "N", default_value_t = Run::default().nodes)]
    nodes: usize,
    /// Workers per validator
    #[arg(long, value_name = "N", default_value_t = Run::default().workers)]
    workers: usize,
    /// Transactions a second, over all clients
    #[arg(long, value_name = "TX_PER_S", default_value_t = Run::default().rate)]
    rate: u64,
    /// Size of a transaction
    #[arg(long, value_name = "BYTES", default_value_t = Run::default().tx_size)]
    tx_size: usize,
    /// How long the load lasts
    #[arg(long, value_name = "SECONDS", default_value_t = Run::default().duration_s)]
    duration: u64,
    /// Validators that are never started
    #[arg(long, value_name = "K", default_value_t = 0)]
    crashed: usize,
    /// Add the delays between five AWS regions
    #[arg(long)]
    wan: bool,
    /// What fills a transaction
    #[arg(long, value_enum, default_value_t)]
    payload: Payload,
    /// How often each client sends
    #[arg(long, value_name = "N", default_value_t = Run::default().bursts_per_second)]
    bursts_per_second: u32,
    #[command(flatten)]
    parameters: ParameterArgs,
    /// How a commit's blocks are ordered [default: mrv]
    #[arg(long, value_name = "mrv|tusk|dod")]
    ordering: Option<Ordering>,
    /// The commit rule [default: tusk]
    #[arg(long, value_name = "tusk|bullshark|shoal")]
    consensus: Option<Consensus>,
    /// Flush each batch to disk before acknowledging it [default: on]
    #[arg(long, value_name = "on|off", num_args = 0..=1, default_missing_value = "on")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    sync_batches: Option<bool>,
    /// Keep each batch encrypted until its place is final [default: off]
    #[arg(long, value_name = "on|off", num_args = 0..=1, default_missing_value = "on")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    blind_batches: Option<bool>,
    /// Size at which a worker seals a batch [default: 500000]
    #[arg(long, value_name = "BYTES")]
    batch_size: Option<usize>,
    /// Faulty validators that MRV allows for [default: the most that the committee does]
    #[arg(long, value_name = "F")]
    mrv_f: Option<u64>,
}

impl RunArgs {
    /// Reads the parameter file. The run is not yet checked, since a sweep may change it.
    pub(crate) fn to_run(&self) -> Result<Run> {
        Ok(Run {
            nodes: self.nodes,
            workers: self.workers,
            rate: self.rate,
            tx_size: self.tx_size,
            duration_s: self.duration,
            crashed: self.crashed,
            wan: self.wan,
            payload: self.payload,
            bursts_per_second: self.bursts_per_second,
            settings: self.apply(self.parameters.load()?),
        })
    }

    /// The settings that the same file and flags give over a sweep's preset.
    pub(crate) fn settings_over(&self, preset: Preset) -> Result<Settings> {
        Ok(self.apply(self.parameters.load_over(preset)?))
    }

    fn apply(&self, mut settings: Settings) -> Settings {
        settings.ordering = self.ordering.unwrap_or(settings.ordering);
        settings.consensus = self.consensus.unwrap_or(settings.consensus);
        settings.sync_batches = self.sync_batches.unwrap_or(settings.sync_batches);
        settings.blind_batches = self.blind_batches.unwrap_or(settings.blind_batches);
        settings.batch_size = self.batch_size.unwrap_or(settings.batch_size);
        settings.mrv_f = self.mrv_f.or(settings.mrv_f);
        settings
    }
}
