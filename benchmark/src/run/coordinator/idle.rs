//! A committee that is started and stopped like a run's, and whose traffic is the caller's.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use mrv_executor::PairCounts;

use super::Assignment;
use super::fleet::Fleet;
use crate::interrupt;
use crate::run::agent::protocol::{ClientPlan, NodePlan, Plan};

/// Where a validator takes transactions, gives its output and keeps its state.
pub(crate) struct Member {
    pub client_port: String,
    pub api: String,
    pub store: PathBuf,
}

pub(crate) struct IdleCommittee {
    fleet: Fleet,
    members: Vec<Member>,
    machines: Vec<String>,
}

impl IdleCommittee {
    /// Starts the validators, gives them to `work` once they are connected, and stops them. The
    /// assignment must be for this machine, with one process for each validator.
    pub(crate) fn lend<T>(
        assignment: Assignment,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        interrupt::catch()?;
        let mut committee = Self {
            fleet: Fleet(vec![assignment.link]),
            members: Vec::new(),
            machines: Vec::new(),
        };
        let outcome = committee
            .start(assignment.plan)
            .and_then(|()| work(&mut committee));
        committee.fleet.stop(None);
        outcome
    }

    fn start(&mut self, plan: Plan) -> Result<()> {
        let started = self.fleet.start(vec![plan.clone()])?;
        self.machines = started.machines;
        let stores = started.stores.first().context("the agent made no stores")?;
        let members = plan
            .nodes
            .iter()
            .zip(&plan.clients)
            .map(|(node, client)| Member::of(node, client, stores));
        self.members = members
            .collect::<Option<_>>()
            .context("a validator has no API or no client port")?;
        self.fleet
            .await_ready(&Vec::from_iter(0..self.members.len()))
    }

    /// By index.
    pub(crate) fn members(&self) -> &[Member] {
        &self.members
    }

    pub(crate) fn machines(&self) -> &[String] {
        &self.machines
    }

    /// Fails if a process has died, or on Ctrl-C. Call it often: an agent that hears nothing gives up.
    pub(crate) fn check(&mut self) -> Result<()> {
        self.fleet.poll()?.ensure_no_faults()
    }

    /// How MRV has ordered pairs of blocks so far.
    pub(crate) fn pairs(&mut self) -> Result<Option<PairCounts>> {
        Ok(self.fleet.finish()?.iter().find_map(|report| report.pairs))
    }
}

impl Member {
    fn of(node: &NodePlan, client: &ClientPlan, stores: &Path) -> Option<Self> {
        Some(Self {
            client_port: client.lanes.first()?.first()?.clone(),
            api: node.api.as_ref()?.to_string(),
            store: stores.join(&node.name),
        })
    }
}
