//! What the log says when the committee's keys have signed two histories.

use mrv_primary::{Conflict, Divergence};
use mrv_types::Slot;

pub(super) fn log_conflict(conflict: &Conflict, is_outvoted: bool) {
    let Slot { round, creator } = conflict.ours.slot();
    let (ours, theirs) = (
        conflict.ours.header.digest(),
        conflict.theirs.header.digest(),
    );
    let dissenters: Vec<_> = conflict.dissenters.iter().collect();
    let remedy = if is_outvoted {
        "They have more than a third of the stake, so this validator has stopped its output for good. Either start \
         all validators from empty stores with a new genesis, or move this one's store away and start \
         it with --lost-store"
    } else {
        "They have too little stake to stop this validator. Have their operators stop them, and agree on which history stands"
    };
    tracing::error!(
        "Two histories: validator {creator} has two certified headers in round {round}. Ours is {ours}, and validators \
         {dissenters:?} hold another history, with {theirs}. Most likely some validators were started from empty or old \
         stores under the same keys and genesis. {remedy} (see docs/operations.md)"
    );
}

pub(super) fn log_divergence(divergence: &Divergence) {
    let Divergence { ours, theirs, .. } = divergence;
    let dissenters: Vec<_> = divergence.dissenters.iter().collect();
    tracing::error!(
        "Two histories: validators {dissenters:?} have signed another output than ours. Ours is {ours:?}, and theirs \
         {theirs:?}. They have more than a third of the stake, so this validator has stopped its output for good. Either \
         validators were started from empty or old stores under the same keys and genesis, or one of the two outputs \
         comes from a fault in the program or the host. Keep the store as evidence: move it away, and start with \
         --lost-store (see docs/operations.md)"
    );
}

pub(super) fn log_unknown_vote(Slot { round, creator }: Slot) {
    tracing::error!(
        "Unknown vote: this key has signed the header of validator {creator} in round {round}, and the store has no record \
         of it, so this validator signs nothing more. Most likely it was started from an empty or old store, or its key runs \
         in two places. Stop every process with this key, and start one with --lost-store. If no quorum \
         is left that may sign, start all validators from empty stores with a new genesis (see docs/operations.md)"
    );
}
