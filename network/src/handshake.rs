//! From a TCP connection to a session with a known peer.
//!
//! After TLS, the dialler checks the proven key and sends its hello. The listener answers with its
//! own, also when it refuses, so that both operators learn why. A hello is one frame:
//!
//! | bytes | field |
//! |---|---|
//! | 4 | protocol version, first in every version |
//! | 1 | 1 if the sender refuses the other's key and role, else 0 |
//! | 1 + 4 | 0 and 0 for a primary; 1 and the id for a worker |
//! | rest | the sender's [`Agreement`]; left out in a refusal |

use std::time::Duration;

use mrv_config::Agreement;
use mrv_crypto::{KeyPair, PublicKey};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::ending::Ending;
use crate::frames::PREFIX_BYTES;
use crate::identity::Identity;
use crate::stats::Counter;
use crate::tls::Tls;
use crate::{Peer, Role, tune_socket};

/// Rises whenever the hello or any message between nodes changes incompatibly, or the rule for
/// which signatures hold.
const PROTOCOL_VERSION: u32 = 3;
const MAX_HELLO_BYTES: usize = 128 << 10;
/// For TLS and the hellos together.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);
/// How long a peer's host may leave data or keepalive probes unacknowledged.
const DEAD_PEER_TIMEOUT: Duration = Duration::from_secs(20);

/// A connection with its TLS state.
pub(crate) struct Channel {
    pub(crate) stream: TcpStream,
    pub(crate) tls: Tls,
    /// Plaintext that is not used yet. After the hello, it is the start of the first frames.
    pub(crate) received: Vec<u8>,
}

impl Channel {
    pub(crate) fn new(stream: TcpStream, tls: Tls) -> Result<Self, Ending> {
        tune_socket(&stream, KEEPALIVE_INTERVAL, DEAD_PEER_TIMEOUT)?;
        Ok(Self {
            stream,
            tls,
            received: Vec::new(),
        })
    }

    /// Exchanges records until `ready` has an answer.
    pub(crate) async fn until<T>(
        &mut self,
        ready: impl Fn(&mut Self) -> Result<Option<T>, Ending>,
    ) -> Result<T, Ending> {
        loop {
            self.tls.decrypt(|plaintext| {
                self.received.extend_from_slice(plaintext);
                Ok(())
            })?;
            self.flush().await?;
            if let Some(answer) = ready(self)? {
                return Ok(answer);
            }
            let read_bytes = self.stream.read(self.tls.incoming.spare()).await?;
            self.tls.incoming.add(read_bytes)?;
        }
    }

    async fn flush(&mut self) -> Result<(), Ending> {
        let pending = self.tls.outgoing.pending();
        self.stream.write_all(pending).await?;
        self.tls.outgoing.advance(pending.len());
        Ok(())
    }

    pub(crate) async fn send(&mut self, plaintext: &[u8]) -> Result<(), Ending> {
        self.tls.encrypt(plaintext)?;
        self.flush().await
    }

    fn take_hello(&mut self) -> Result<Option<Vec<u8>>, Ending> {
        let Some((prefix, rest)) = self.received.split_first_chunk::<PREFIX_BYTES>() else {
            return Ok(None);
        };
        let length = u32::from_be_bytes(*prefix) as usize;
        if length > MAX_HELLO_BYTES {
            return Err(Ending::Invalid(format!(
                "its hello of {length} B is over the limit of {MAX_HELLO_BYTES} B"
            )));
        }
        let hello = rest.get(..length).map(<[u8]>::to_vec);
        if hello.is_some() {
            self.received.drain(..PREFIX_BYTES + length);
        }
        Ok(hello)
    }
}

struct Hello<'a> {
    refuses: bool,
    role: Role,
    agreement: &'a [u8],
}

impl<'a> Hello<'a> {
    fn to_frame(&self) -> Vec<u8> {
        let (kind, id) = match self.role {
            Role::Primary => (0, 0),
            Role::Worker(id) => (1, id),
        };
        let body = [
            &PROTOCOL_VERSION.to_be_bytes()[..],
            &[u8::from(self.refuses), kind],
            &id.to_be_bytes(),
            self.agreement,
        ]
        .concat();
        [&(body.len() as u32).to_be_bytes(), body.as_slice()].concat()
    }

    fn parse(bytes: &'a [u8]) -> Result<Self, Ending> {
        let malformed = || Ending::Invalid("its hello is malformed".to_owned());
        let (version, rest) = bytes.split_first_chunk().ok_or_else(malformed)?;
        let version = u32::from_be_bytes(*version);
        if version != PROTOCOL_VERSION {
            return Err(Ending::Invalid(format!(
                "the protocol version is {PROTOCOL_VERSION} here but {version} there"
            )));
        }
        let (&[refuses, kind, ref id @ ..], agreement) =
            rest.split_first_chunk::<6>().ok_or_else(malformed)?;
        let role = match (refuses, kind, u32::from_be_bytes(*id)) {
            (0 | 1, 0, 0) => Role::Primary,
            (0 | 1, 1, id) => Role::Worker(id),
            _ => return Err(malformed()),
        };
        Ok(Self {
            refuses: refuses == 1,
            role,
            agreement,
        })
    }
}

/// Our side of every handshake.
pub(crate) struct Endpoint {
    pub(crate) identity: Identity,
    role: Role,
    agreement: Agreement,
    pub(crate) time_limit: Duration,
    pub(crate) rejected_handshakes: Counter,
}

impl Endpoint {
    pub(crate) fn new(
        keys: &KeyPair,
        role: Role,
        agreement: Agreement,
    ) -> Result<Self, rustls::Error> {
        Ok(Self {
            identity: Identity::new(keys)?,
            role,
            agreement,
            time_limit: HANDSHAKE_TIMEOUT,
            rejected_handshakes: Counter::default(),
        })
    }

    /// The dialler's side.
    pub(crate) async fn call(&self, stream: TcpStream, peer: &Peer) -> Result<Channel, Ending> {
        self.limited(async {
            let mut channel = Channel::new(stream, Tls::client(&self.identity)?)?;
            let key = channel.until(|channel| channel.tls.proven_key()).await?;
            if key != peer.key {
                return Err(Ending::Invalid(format!("the node there has the key {key}")));
            }
            channel.send(&self.hello(false)).await?;
            let hello = channel.until(Channel::take_hello).await?;
            let hello = Hello::parse(&hello)?;
            if hello.role != peer.role {
                return Err(Ending::Invalid(format!(
                    "the node there is that validator's {}",
                    hello.role
                )));
            }
            if hello.refuses {
                let reason =
                    "it does not expect our key and role on that port; compare the committee files";
                return Err(Ending::Invalid(reason.to_owned()));
            }
            self.check_agreement(&hello).map(|()| channel)
        })
        .await
    }

    /// The listener's side. `find` looks up who may call, and `caller` is set once that is known,
    /// even if the handshake then fails.
    pub(crate) async fn answer<T>(
        &self,
        stream: TcpStream,
        find: impl FnOnce(&PublicKey, Role) -> Option<T>,
        caller: &mut Option<T>,
    ) -> Result<Channel, Ending> {
        self.limited(async {
            let mut channel = Channel::new(stream, Tls::server(&self.identity)?)?;
            let key = channel.until(|channel| channel.tls.proven_key()).await?;
            let hello = channel.until(Channel::take_hello).await?;
            let hello = Hello::parse(&hello);
            *caller = hello.as_ref().ok().and_then(|hello| find(&key, hello.role));
            channel.send(&self.hello(caller.is_none())).await?;
            let hello = hello?;
            if caller.is_none() {
                let reason = format!(
                    "the {} of {key} is not in the committee, or is not to dial this port",
                    hello.role
                );
                return Err(Ending::Invalid(reason));
            }
            self.check_agreement(&hello).map(|()| channel)
        })
        .await
    }

    async fn limited(
        &self,
        handshake: impl Future<Output = Result<Channel, Ending>>,
    ) -> Result<Channel, Ending> {
        let late =
            || std::io::Error::new(std::io::ErrorKind::TimedOut, "the handshake took too long");
        let outcome = tokio::time::timeout(self.time_limit, handshake).await;
        outcome
            .unwrap_or_else(|_| Err(late().into()))
            .inspect_err(|_| self.rejected_handshakes.add(1))
    }

    fn hello(&self, refuses: bool) -> Vec<u8> {
        let agreement = if refuses {
            Vec::new()
        } else {
            self.agreement.to_bytes()
        };
        Hello {
            refuses,
            role: self.role,
            agreement: &agreement,
        }
        .to_frame()
    }

    fn check_agreement(&self, hello: &Hello<'_>) -> Result<(), Ending> {
        let theirs = Agreement::from_bytes(hello.agreement)
            .map_err(|cause| Ending::Invalid(cause.to_string()))?;
        let differences = self.agreement.differences(&theirs);
        if differences.is_empty() {
            return Ok(());
        }
        Err(Ending::Invalid(format!(
            "its committee or parameters differ: {}",
            differences.join("; ")
        )))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_hello_is_refused_or_has_one_encoding(version in PROTOCOL_VERSION - 1..=PROTOCOL_VERSION + 1, rest in prop::collection::vec(prop_oneof![0..3u8, Just(0), any::<u8>()], 0..12)) {
            let bytes = [&version.to_be_bytes()[..], &rest].concat();
            match Hello::parse(&bytes) {
                Ok(hello) => prop_assert_eq!(&hello.to_frame()[PREFIX_BYTES..], bytes),
                Err(ending) => prop_assert!(ending.is_fault()),
            }
        }
    }
}
