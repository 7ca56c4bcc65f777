//! The options of every connected socket.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

/// Sends small writes at once, and probes a silent host. On Linux the connection ends once data or
/// a probe has gone unacknowledged for `timeout`.
pub fn tune_socket(
    stream: &TcpStream,
    probe_interval: Duration,
    timeout: Duration,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(stream);
    let probes = TcpKeepalive::new()
        .with_time(probe_interval)
        .with_interval(probe_interval);
    socket.set_tcp_keepalive(&probes)?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(timeout))?;
    #[cfg(not(target_os = "linux"))]
    let _ = timeout;
    Ok(())
}
