//! Choosing where to listen.
//!
//! A node listens on the address that the committee file gives it. Behind NAT, as on EC2, that
//! address is not the machine's own, and it listens on all interfaces and says so. An explicit IP
//! overrides both, and never falls back.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mrv_config::Address;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, lookup_host};

use crate::NetworkError;

const BACKLOG: i32 = 1024;

/// Listens on `address`'s port: at `only_on` if given, else at its host, else on all interfaces.
pub async fn bind(address: &Address, only_on: Option<IpAddr>) -> Result<TcpListener, NetworkError> {
    let port = address.port();
    if let Some(ip) = only_on {
        let address = SocketAddr::new(ip, port);
        return listen(address).map_err(|cause| failure(address, cause));
    }
    // A name that does not resolve is an error: a slip must not open the port to every network.
    let unresolved = |cause| NetworkError::Resolve {
        address: address.clone(),
        cause,
    };
    let resolved: Vec<_> = lookup_host((address.host(), port))
        .await
        .map_err(unresolved)?
        .collect();
    let (listener, fallback) =
        choose(&resolved, listen)?.ok_or_else(|| unresolved(ErrorKind::NotFound.into()))?;
    if let Some(everywhere) = fallback {
        tracing::warn!(
            "{address} is not an address of this machine, so listening on all interfaces ({everywhere}); --bind chooses one"
        );
    }
    Ok(listener)
}

/// Listens on the first of `resolved` that is our own. Failing that it listens on all interfaces,
/// and returns that address too.
fn choose<T>(
    resolved: &[SocketAddr],
    mut listen: impl FnMut(SocketAddr) -> io::Result<T>,
) -> Result<Option<(T, Option<SocketAddr>)>, NetworkError> {
    let mut last_failure = None;
    let own = resolved.iter().map(|&address| (address, false));
    for (address, is_fallback) in own.chain(wildcards(resolved).map(|address| (address, true))) {
        match listen(address) {
            Ok(listener) => return Ok(Some((listener, is_fallback.then_some(address)))),
            Err(cause)
                if matches!(
                    cause.kind(),
                    ErrorKind::AddrInUse | ErrorKind::PermissionDenied
                ) =>
            {
                return Err(failure(address, cause));
            }
            // The address is not ours, or the machine lacks its IP version.
            Err(cause) if cause.kind() == ErrorKind::AddrNotAvailable || address.is_ipv6() => {
                last_failure = Some(failure(address, cause))
            }
            Err(cause) => return Err(failure(address, cause)),
        }
    }
    last_failure.map_or(Ok(None), Err)
}

/// The IPv6 wildcard comes first, as it takes both versions. A loopback address has no fallback,
/// since whoever wrote it meant this machine alone.
fn wildcards(resolved: &[SocketAddr]) -> impl Iterator<Item = SocketAddr> {
    let find = |wildcard: IpAddr| {
        let address = resolved.iter().find(|address| {
            address.is_ipv4() == wildcard.is_ipv4() && !address.ip().is_loopback()
        })?;
        Some(SocketAddr::new(wildcard, address.port()))
    };
    [Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()]
        .into_iter()
        .filter_map(find)
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // A restarted node must not wait for its old connections to time out.
    socket.set_reuse_address(true)?;
    if address.is_ipv6() && address.ip().is_unspecified() {
        socket.set_only_v6(false)?;
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

fn failure(address: SocketAddr, cause: io::Error) -> NetworkError {
    match cause.kind() {
        ErrorKind::AddrInUse => NetworkError::PortInUse { address },
        _ => NetworkError::Listen { address, cause },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The decision on a pretended machine that can listen on `own`, and has `busy` in use.
    fn decide(resolved: &[&str], own: &[&str], busy: &[&str]) -> String {
        let resolved: Vec<_> = resolved
            .iter()
            .map(|address| address.parse().unwrap())
            .collect();
        let pretend = |address: SocketAddr| match address.to_string() {
            text if busy.contains(&text.as_str()) => Err(ErrorKind::AddrInUse.into()),
            text if own.contains(&text.as_str()) => Ok(text),
            _ => Err(ErrorKind::AddrNotAvailable.into()),
        };
        match choose(&resolved, pretend).map(Option::unwrap) {
            Ok((address, None)) => format!("own {address}"),
            Ok((address, Some(_))) => format!("fallback {address}"),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn an_own_address_is_preferred_to_all_interfaces() {
        let own = ["192.0.2.2:7", "0.0.0.0:7", "[::]:7"];
        assert_eq!(
            decide(&["192.0.2.1:7", "192.0.2.2:7"], &own, &[]),
            "own 192.0.2.2:7"
        );
        assert_eq!(decide(&["192.0.2.1:7"], &own, &[]), "fallback 0.0.0.0:7");
        assert_eq!(
            decide(&["192.0.2.1:7", "[2001:db8::1]:7"], &own, &[]),
            "fallback [::]:7"
        );
        assert_eq!(
            decide(&["[2001:db8::1]:7", "192.0.2.1:7"], &own[..2], &[]),
            "fallback 0.0.0.0:7"
        );
    }

    #[test]
    fn a_busy_port_or_a_loopback_address_never_falls_back() {
        let wildcards = ["0.0.0.0:7", "[::]:7"];
        assert!(
            decide(&["192.0.2.1:7"], &wildcards, &["192.0.2.1:7"])
                .contains("192.0.2.1:7: the port is in use")
        );
        assert!(decide(&["[::1]:7"], &wildcards, &[]).starts_with("cannot listen on [::1]:7"));
    }
}
