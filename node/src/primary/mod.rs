//! Runs a primary: its links, its thread, and the handle through which readers reach it.

mod handle;
mod health;
mod histories;
mod observer;
mod turns;
mod verification;

use std::sync::{Arc, mpsc};
use std::time::Duration;

use mrv_network::{Peer, Role};
use mrv_primary::{Primary, Setup};
use mrv_store::PrimaryStore;
use prometheus_client::registry::Registry;

use crate::rpc::Workers;
use crate::runtime::driver::{self, Clock};
use crate::runtime::free_space::FreeSpace;
use crate::runtime::inbox::Inbox;
use crate::runtime::links::{self, CONTROL_LIMITS, Endpoint, PRIMARY_LIMITS};
use crate::runtime::narwhal_log;
use crate::runtime::process::Process;
use crate::{Config, Error};
pub(crate) use handle::PrimaryHandle;
use observer::Observer;
use turns::{Input, Turns};

/// A peer that is up dials again within half a second.
const ROLL_CALL_WAIT: Duration = Duration::from_secs(1);

pub(crate) async fn start(
    config: &Config,
    with_workers: bool,
    process: &mut Process,
    registry: &mut Registry,
) -> Result<PrimaryHandle, Error> {
    let (folder, owner, clock) = (config.store.clone(), config.owner(), Clock::start());
    let setup = Setup {
        me: config.me,
        membership: config.membership(),
        settings: config.settings.clone(),
        signer: Arc::new(config.keys.clone()),
        roll_call_wait: ROLL_CALL_WAIT,
        has_lost_store: config.has_lost_store,
    };
    let (store, primary) = driver::blocking(move || {
        let store = PrimaryStore::open(&folder, &owner)?;
        // A kill may have left a vote or a header unflushed. We will send it again, so flush first.
        store.apply([], true)?;
        let primary = Primary::recover(setup, &store, clock.now())?;
        Ok((store, primary))
    })
    .await?;

    let addresses = &config.authority().primary;
    let peers = Endpoint::of_committee(config, Role::Primary, PRIMARY_LIMITS, |authority| {
        &authority.primary.primary_to_primary
    })
    .await?;
    let ip = narwhal_log::ipv4_of(&addresses.primary_to_primary, peers.listener.as_ref());
    let own_worker = |&id| Peer {
        id,
        key: config.keys.public(),
        role: Role::Worker(id),
        dial: None,
    };
    let listener = links::listen(config, &addresses.worker_to_primary).await?;
    process.own_ip = links::local_ip(&listener).filter(|_| with_workers);
    let control = Endpoint {
        role: Role::Primary,
        listener: Some(listener),
        peers: config.authority().workers.keys().map(own_worker).collect(),
        limits: CONTROL_LIMITS,
    };

    let (sender, inputs) = mpsc::channel();
    let (from_peers, from_workers) = (sender.clone(), sender.clone());
    let peers = peers.start(config, links::decode, move |event| {
        drop(from_peers.send(Input::Peer(event)))
    })?;
    let control = control.start(config, links::decode, move |event| {
        drop(from_workers.send(Input::Worker(event)))
    })?;
    let workers = Workers::start(config, process.own_ip)?;
    process
        .links
        .extend([peers.clone(), control.clone(), workers.links()]);

    let config = Arc::new(config.clone());
    let resumed = primary.status();
    let observer = Observer::new(config.clone(), resumed.clone(), registry);
    observer.register_status(registry, [peers.clone(), control.clone(), workers.links()]);
    let handle = PrimaryHandle {
        config: config.clone(),
        store: store.clone(),
        status: observer.status.subscribe(),
        resume_point: observer.resume_point.subscribe(),
        is_outvoted: observer.is_outvoted.subscribe(),
        has_unknown_vote: observer.has_unknown_vote.subscribe(),
        vitals: observer.vitals.subscribe(),
        pairs: observer.pairs.clone(),
        workers,
    };
    let (watched, told) = (store.clone(), sender.clone());
    let watching = FreeSpace::new("the primary".into(), &config.settings, registry).watch(
        move || watched.space(),
        move |is_low| {
            if is_low {
                let _ = told.send(Input::DiskLow);
            }
        },
    );
    process.tasks.spawn(watching.await);

    let others = config.membership().everyone() - mrv_types::ValidatorSet::only(config.me);
    let inbox = Inbox::new(inputs, config.committee.stakes().len());
    let turns = Turns {
        inbox: inbox.with_room_for(primary.turn_messages()),
        primary,
        store,
        verifier: config.verifier(),
        peers,
        others,
        control,
        observer,
        clock,
    };
    process
        .threads
        .push(driver::spawn("primary".into(), move || turns.run())?);
    process
        .stop_signals
        .push(Box::new(move || drop(sender.send(Input::Stop))));

    tracing::info!(
        "Validator {}: primary on {}, from round {} and block {}",
        config.me,
        addresses.primary_to_primary,
        resumed.round,
        resumed.resume_point.blocks
    );
    if config.narwhal_log {
        narwhal_log::primary_started(&config, ip);
    }
    Ok(handle)
}
