//! What it takes to make changed blocks look sound. The fuzz target uses this too.

use mrv_proof::format::{Anchor, Entry, Record};
use mrv_types::Statement;

/// Gives each block the `chain` that now follows. Returns the statement that would cover them, if the
/// records begin with a claim.
pub(crate) fn chain_again(records: &mut [Record]) -> Option<Statement> {
    let (Record::Entry(Entry::Claim(claim)), rest) = records.split_first_mut()? else {
        return None;
    };
    let anchor = claim.anchor.as_ref();
    let mut statement = Statement {
        commit: anchor.map_or(u64::MAX, |anchor| anchor.slice),
        blocks: anchor.map_or(0, |anchor| anchor.index.wrapping_add(1)),
        chain: anchor.map(Anchor::chain).unwrap_or_default(),
        ..claim.checkpoint.statement
    };
    for record in rest {
        match record {
            Record::Entry(Entry::Slice(_)) => statement.commit = statement.commit.wrapping_add(1),
            Record::Entry(Entry::Block(entry)) => {
                let block = entry.block(statement.blocks, statement.commit)?;
                entry.chain = block.chain_after(&statement.chain);
                (statement.blocks, statement.chain) = (block.index.wrapping_add(1), entry.chain);
            }
            _ => {}
        }
    }
    Some(statement)
}
