//! JSON Lines answers that are made only as fast as they are read.

use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};

use crate::Error;

/// Makes an answer piece by piece.
pub(super) trait Pieces: Send + 'static {
    /// `None` at the end. An error breaks the connection, so that a reader cannot take a part for
    /// the whole.
    fn next_piece(&mut self) -> impl Future<Output = Result<Option<Vec<u8>>, Error>> + Send;
}

pub(super) fn json_lines(pieces: impl Pieces) -> Response {
    let stream = futures::stream::try_unfold(pieces, |mut pieces| async move {
        Ok::<_, Error>(pieces.next_piece().await?.map(|piece| (piece, pieces)))
    });
    (
        [(CONTENT_TYPE, "application/x-ndjson")],
        Body::from_stream(stream),
    )
        .into_response()
}
