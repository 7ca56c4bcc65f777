//! `GET /v1/checkpoint` and `GET /v1/proof`.

use std::collections::VecDeque;
use std::sync::Arc;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::Response;
use axum::{Extension, Json};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use mrv_config::Ordering;
use mrv_proof::Trusted;
use mrv_proof::format::{Entry, FIRST_LINE, Record};
use mrv_proof::prover::{Part, Prover, Unprovable};
use mrv_types::{BatchRef, codec};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::Problem;
use super::streaming::{Pieces, Streams};
use crate::Error;
use crate::output::BatchReads;
use crate::primary::PrimaryHandle;
use crate::rpc::Form;
use crate::runtime::driver::blocking;

/// Finding where a proof ends runs MRV, so only one request does at a time. The first makes the
/// [`Trusted`], which takes work for each key.
#[derive(Clone, Default)]
pub(super) struct Planning(Arc<Mutex<Option<Trusted>>>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Options {
    from: u64,
    to: Option<u64>,
}

pub(super) async fn checkpoint(
    State(primary): State<PrimaryHandle>,
) -> Result<Json<Value>, Problem> {
    check_available(&primary)?;
    let newest = primary.status.borrow().checkpoint.clone();
    let checkpoint =
        newest.ok_or_else(|| Problem::new(StatusCode::CONFLICT, "there is no checkpoint yet"))?;
    let statement = &checkpoint.statement;
    let signed = checkpoint.signers.iter().zip(checkpoint.signatures.iter());
    let signatures = signed.map(|(validator, signature)| {
        json!({ "validator": validator, "signature": STANDARD.encode(signature.0) })
    });
    Ok(Json(json!({
        "committee": statement.committee.to_string(),
        "epoch": statement.epoch,
        "commit": statement.commit,
        "round": statement.round,
        "blocks": statement.blocks,
        "transactions": statement.transactions,
        "chain": statement.chain.to_string(),
        "batches": statement.batches.to_string(),
        "vertices": statement.vertices.to_string(),
        "signatures": signatures.collect::<Vec<_>>(),
    })))
}

pub(super) async fn proof(
    State(primary): State<PrimaryHandle>,
    Extension(streams): Extension<Streams>,
    Extension(reads): Extension<BatchReads>,
    Extension(planning): Extension<Planning>,
    options: Result<Query<Options>, QueryRejection>,
) -> Result<Response, Problem> {
    check_available(&primary)?;
    let Query(Options { from, to }) = options?;
    let to = to.unwrap_or(from);
    if to < from {
        return Err(Problem::new(StatusCode::BAD_REQUEST, "to is below from"));
    }
    let place = streams.take_place()?;
    let (mut made, planner) = (planning.0.lock_owned().await, primary.clone());
    let planned = blocking(move || {
        let (config, readable) = (&planner.config, *planner.resume_point.borrow());
        let make = || Trusted::new(&config.committee, config.settings.clone());
        let trusted = made.take().map_or_else(make, Ok);
        let plan =
            |trusted| Prover::new(&planner.store, made.insert(trusted), &readable, from..=to);
        Ok(trusted.map(plan))
    });
    let prover = match planned.await?.map_err(Error::from)? {
        Ok(prover) => prover,
        Err(unprovable) => return Err(problem(unprovable, &primary, from)),
    };
    let proof = Proof {
        primary,
        reads,
        prover: Some(prover),
        parts: VecDeque::new(),
        has_begun: false,
    };
    Ok(place.answer("application/octet-stream", proof))
}

fn check_available(primary: &PrimaryHandle) -> Result<(), Problem> {
    let settings = &primary.config.settings;
    let cause = match settings.ordering {
        _ if settings.makes_checkpoints() => return Ok(()),
        Ordering::Dod => "there is no checkpoint and no proof under the dod ordering",
        _ => "there is no checkpoint and no proof, since the parameter checkpoints is false",
    };
    Err(Problem::new(StatusCode::NOT_FOUND, cause))
}

fn problem(unprovable: Unprovable, primary: &PrimaryHandle, from: u64) -> Problem {
    match unprovable {
        Unprovable::NotYet if *primary.is_outvoted.borrow() => Error::Outvoted.into(),
        Unprovable::NotYet => Problem::new(
            StatusCode::CONFLICT,
            "no checkpoint covers these blocks and their evidence yet; ask again in a second",
        ),
        Unprovable::Pruned { oldest } => Problem::new(
            StatusCode::GONE,
            format!("what would prove block {from} is pruned; the oldest with a proof is {oldest}"),
        )
        .with("oldest", oldest),
        Unprovable::Overtaken => Problem::new(
            StatusCode::CONFLICT,
            "the store was being pruned meanwhile; ask again",
        ),
        Unprovable::Storage(cause) => Error::from(cause).into(),
    }
}

struct Proof {
    primary: PrimaryHandle,
    reads: BatchReads,
    /// It is away while the store is read.
    prover: Option<Prover>,
    parts: VecDeque<Part>,
    has_begun: bool,
}

impl Pieces for Proof {
    async fn next_piece(&mut self) -> Result<Option<Vec<u8>>, Error> {
        if !std::mem::replace(&mut self.has_begun, true) {
            return Ok(Some(FIRST_LINE.into()));
        }
        if self.parts.is_empty() {
            self.parts = self.next_slice().await?.into();
        }
        let mut piece = Vec::new();
        while let Some(part) = self.parts.pop_front() {
            match part {
                Part::Entry(entry) => Record::Entry(entry).append_to(&mut piece),
                Part::Batch { block, batch } => {
                    self.append_batch((block, batch), &mut piece).await?;
                    break;
                }
            }
        }
        Ok(Some(piece).filter(|piece| !piece.is_empty()))
    }
}

impl Proof {
    async fn next_slice(&mut self) -> Result<Vec<Part>, Error> {
        let (mut prover, store) = (
            self.prover.take().ok_or(Error::Stopped)?,
            self.primary.store.clone(),
        );
        let (parts, prover) = blocking(move || Ok((prover.next_parts(&store), prover))).await?;
        self.prover = Some(prover);
        parts.map_err(|unprovable| match unprovable {
            Unprovable::Storage(cause) => cause.into(),
            _ => Error::Pruned {
                oldest: self.primary.oldest_block(),
            },
        })
    }

    async fn append_batch(
        &self,
        placed: (u64, BatchRef),
        piece: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let read = |form| self.reads.read(&self.primary, placed, form);
        Record::Batch(read(Form::Stored).await?).append_to(piece);
        if self.primary.config.settings.blind_batches {
            let opening = codec::decode(&read(Form::Opening).await?);
            let opening = opening.map_err(|cause| Error::Storage(cause.to_string()))?;
            Record::Entry(Entry::Opening(opening)).append_to(piece);
        }
        Ok(())
    }
}
