//! Orders two commits of a committee of four, and shows the evidence for the first.
//!
//! Run it with `cargo run --release -p mrv_executor --example order`.

use mrv_executor::{Engine, Error, Options, Verdict, Vertex};

fn vertex(round: u64, creator: u32, parents: &[u32]) -> Vertex {
    Vertex {
        round,
        creator,
        parents: parents.to_vec(),
    }
}

fn main() -> Result<(), Error> {
    let commits = [
        vec![
            vertex(1, 0, &[]),
            vertex(1, 1, &[]),
            vertex(1, 2, &[]),
            vertex(2, 0, &[0, 1, 2]),
        ],
        vec![
            // Validator 0's first block was slow: these two did not wait for it.
            vertex(2, 1, &[1, 2, 3]),
            vertex(2, 2, &[1, 2, 3]),
            vertex(1, 3, &[]),
            vertex(3, 0, &[0, 1, 2]),
            vertex(3, 1, &[0, 1, 2]),
            vertex(3, 2, &[0, 1, 2]),
            vertex(4, 1, &[0, 1, 2]),
        ],
    ];
    let mut engine = Engine::new(&[1, 1, 1, 1], Options::default())?
        .with_quorum_parents()
        .with_explanations();
    for (index, commit) in commits.iter().enumerate() {
        let step = engine.commit(commit)?;
        println!("commit {index} releases {} blocks", step.released.len());
        for block in step.released {
            println!("  execute {} of slice {}", block.vertex, block.slice);
        }
        for slice in step
            .sealed
            .into_iter()
            .filter_map(|sealed| sealed.explanation)
        {
            for edge in slice
                .verdicts
                .iter()
                .filter(|pair| pair.verdict == Verdict::Edge)
            {
                println!(
                    "  {} leads {}, with counts {:?} from round {}",
                    edge.a, edge.b, edge.counts, edge.first_round
                );
            }
        }
    }
    Ok(())
}
