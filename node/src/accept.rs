//! The accept loop of the ports that anyone may reach.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Serves up to `limit` connections at a time. Others wait in the kernel's backlog, so a client
/// that has written without an error loses nothing. Dropping the future ends them all.
pub(crate) async fn serve_connections<F>(
    listener: TcpListener,
    limit: usize,
    serve: impl Fn(TcpStream, SocketAddr) -> F,
) where
    F: Future<Output = ()> + Send + 'static,
{
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < limit => match accepted {
                Ok((stream, client)) => {
                    // Only a socket that is already closed refuses this.
                    let _ = stream.set_nodelay(true);
                    connections.spawn(serve(stream, client));
                }
                Err(cause) => {
                    tracing::warn!("Cannot accept a connection: {cause}");
                    tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                }
            },
        }
    }
}
