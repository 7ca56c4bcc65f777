//! A slice's order under Tusk, from its vertices alone.

use mrv_crypto::Digest;
use mrv_types::{Certificate, CommittedVertex, Header};

use crate::Dag;

/// The vertices as a commit has them, or `None` unless they are distinct, and all are ancestors of
/// one: the leader, which comes last. Their rounds must be at least 1.
pub fn tusk_order(vertices: &[CommittedVertex]) -> Option<Vec<CommittedVertex>> {
    let mut dag = Dag::default();
    for vertex in vertices {
        let parents = (vertex.parents, Digest::default());
        let header = Header::new(vertex.slot, parents, Vec::new(), Vec::new());
        dag.insert(Certificate::new(header, []));
    }
    let history = dag.take_history(vertices.iter().map(|vertex| vertex.slot).max()?);
    (history.len() == vertices.len())
        .then(|| history.into_iter().map(|(vertex, _)| vertex).collect())
}
