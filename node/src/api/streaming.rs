//! Answers that are made only as fast as they are read.

use std::sync::Arc;

use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Problem;
use crate::Error;

/// Each can hold a batch in memory, and other requests need connections too.
const MAX_STREAMS: usize = 64;

/// Makes an answer piece by piece.
pub(super) trait Pieces: Send + 'static {
    /// `None` at the end. An error breaks the connection, so that a reader cannot take a part for
    /// the whole.
    fn next_piece(&mut self) -> impl Future<Output = Result<Option<Vec<u8>>, Error>> + Send;
}

/// Bounds the number of open streams.
#[derive(Clone)]
pub(super) struct Streams(Arc<Semaphore>);

impl Default for Streams {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_STREAMS)))
    }
}

impl Streams {
    pub(super) fn json_lines(self, pieces: impl Pieces) -> Result<Response, Problem> {
        Ok(self.take_place()?.answer("application/x-ndjson", pieces))
    }

    pub(super) fn take_place(self) -> Result<Place, Problem> {
        self.0.try_acquire_owned().map(Place).map_err(|_| {
            Problem::new(
                StatusCode::SERVICE_UNAVAILABLE,
                format!("{MAX_STREAMS} streams are open already"),
            )
        })
    }
}

/// The right to one open stream.
pub(super) struct Place(OwnedSemaphorePermit);

impl Place {
    pub(super) fn answer(self, content_type: &'static str, pieces: impl Pieces) -> Response {
        let stream =
            futures::stream::try_unfold((pieces, self.0), |(mut pieces, place)| async move {
                let piece = pieces.next_piece().await;
                if let Err(Error::Storage(cause)) = &piece {
                    tracing::warn!("Broke off an answer: {cause}");
                }
                piece.map(|piece| piece.map(|piece| (piece, (pieces, place))))
            });
        ([(CONTENT_TYPE, content_type)], Body::from_stream(stream)).into_response()
    }
}
