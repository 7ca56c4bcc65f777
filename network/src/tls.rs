//! One TLS connection and its two buffers of ciphertext, without any I/O.
//!
//! It uses rustls's unbuffered interface, so that one system call moves many records. Buffers start
//! small, grow only on a busy link and are then reused without being cleared.
//!
//! Whoever adds to [`Incoming`] calls [`Tls::decrypt`] next. So no whole record is ever left there,
//! and encrypting never has to deliver plaintext.

use std::net::Ipv4Addr;

use mrv_crypto::PublicKey;
use rustls::CommonState;
use rustls::client::UnbufferedClientConnection;
use rustls::server::UnbufferedServerConnection;
use rustls::unbuffered::{ConnectionState, EncodeError, EncryptError, UnbufferedStatus};

use crate::ending::Ending;
use crate::identity::{Identity, public_key};

/// The most plaintext in one TLS record.
pub(crate) const RECORD_BYTES: usize = 16 << 10;
/// How much one system call moves on a busy link: little enough to stay in the CPU's cache.
pub(crate) const IO_BYTES: usize = 256 << 10;

/// Ciphertext from the socket.
pub(crate) struct Incoming {
    bytes: Vec<u8>,
    filled: usize,
}

impl Incoming {
    /// Where to read to. It is never empty after a successful [`Tls::decrypt`].
    pub(crate) fn spare(&mut self) -> &mut [u8] {
        &mut self.bytes[self.filled..]
    }

    /// Records a read's result, where 0 is the end of the stream.
    pub(crate) fn add(&mut self, read_bytes: usize) -> Result<(), Ending> {
        self.filled += read_bytes;
        if read_bytes == 0 {
            Err(Ending::Closed)
        } else {
            Ok(())
        }
    }

    pub(crate) fn is_inside_record(&self) -> bool {
        self.filled > 0
    }

    pub(crate) fn grow_if_full(&mut self) {
        if self.filled == self.bytes.len() {
            self.bytes.resize((2 * self.filled).min(IO_BYTES), 0);
        }
    }
}

/// Ciphertext for the socket.
#[derive(Default)]
pub(crate) struct Outgoing {
    bytes: Vec<u8>,
    written: usize,
    filled: usize,
}

impl Outgoing {
    pub(crate) fn pending(&self) -> &[u8] {
        &self.bytes[self.written..self.filled]
    }

    pub(crate) fn advance(&mut self, written_bytes: usize) {
        self.written += written_bytes;
        if self.written == self.filled {
            (self.written, self.filled) = (0, 0);
        }
    }

    /// Lets `write` append. If it lacks room it returns how much it needs, and runs again. That can
    /// happen twice, since the first attempt may find that a key update is due.
    fn append(
        &mut self,
        mut write: impl FnMut(&mut [u8]) -> Result<usize, Option<usize>>,
    ) -> Result<(), Ending> {
        loop {
            match write(&mut self.bytes[self.filled..]) {
                Ok(added_bytes) => {
                    self.filled += added_bytes;
                    return Ok(());
                }
                Err(Some(needed_bytes)) if self.filled + needed_bytes > self.bytes.len() => {
                    self.bytes.resize(self.filled + needed_bytes, 0)
                }
                Err(_) => return Err(unexpected("encrypt")),
            }
        }
    }
}

enum Connection {
    Client(UnbufferedClientConnection),
    Server(UnbufferedServerConnection),
}

pub(crate) struct Tls {
    connection: Connection,
    pub(crate) incoming: Incoming,
    pub(crate) outgoing: Outgoing,
}

enum Progress {
    More,
    Idle,
}

impl Tls {
    pub(crate) fn client(identity: &Identity) -> Result<Self, Ending> {
        // rustls wants a server name, though it is neither sent nor checked.
        let connection =
            UnbufferedClientConnection::new(identity.client.clone(), Ipv4Addr::UNSPECIFIED.into())?;
        Ok(Self::new(Connection::Client(connection)))
    }

    pub(crate) fn server(identity: &Identity) -> Result<Self, Ending> {
        Ok(Self::new(Connection::Server(
            UnbufferedServerConnection::new(identity.server.clone())?,
        )))
    }

    fn new(connection: Connection) -> Self {
        let incoming = Incoming {
            bytes: vec![0; 2 * RECORD_BYTES],
            filled: 0,
        };
        Self {
            connection,
            incoming,
            outgoing: Outgoing::default(),
        }
    }

    fn state(&self) -> &CommonState {
        match &self.connection {
            Connection::Client(connection) => connection,
            Connection::Server(connection) => connection,
        }
    }

    /// The key that the peer has proved to hold, once TLS's own handshake is over.
    pub(crate) fn proven_key(&self) -> Result<Option<PublicKey>, Ending> {
        if self.state().is_handshaking() {
            return Ok(None);
        }
        let der = self.state().peer_certificates().and_then(<[_]>::first);
        Ok(Some(public_key(
            der.ok_or(rustls::Error::NoCertificatesPresented)?,
        )?))
    }

    /// Processes all whole records that have arrived, and gives their plaintext to `sink`.
    pub(crate) fn decrypt(
        &mut self,
        sink: impl FnMut(&[u8]) -> Result<(), Ending>,
    ) -> Result<(), Ending> {
        self.drive(&[], sink)?;
        if self.incoming.spare().is_empty() {
            return Err(Ending::Invalid(
                "it sent an oversized TLS message".to_owned(),
            ));
        }
        Ok(())
    }

    /// Appends `plaintext`, as records, to the outgoing buffer.
    pub(crate) fn encrypt(&mut self, plaintext: &[u8]) -> Result<(), Ending> {
        self.drive(plaintext, |_| Err(unexpected("deliver while encrypting")))
    }

    fn drive(
        &mut self,
        plaintext: &[u8],
        mut sink: impl FnMut(&[u8]) -> Result<(), Ending>,
    ) -> Result<(), Ending> {
        let Self {
            connection,
            incoming,
            outgoing,
        } = self;
        let mut done = 0;
        loop {
            let records = &mut incoming.bytes[done..incoming.filled];
            let progress = match connection {
                Connection::Client(client) => step(
                    client.process_tls_records(records),
                    &mut done,
                    outgoing,
                    plaintext,
                    &mut sink,
                ),
                Connection::Server(server) => step(
                    server.process_tls_records(records),
                    &mut done,
                    outgoing,
                    plaintext,
                    &mut sink,
                ),
            };
            if let Progress::Idle = progress? {
                break;
            }
        }
        if done > 0 {
            incoming.bytes.copy_within(done..incoming.filled, 0);
            incoming.filled -= done;
        }
        Ok(())
    }
}

/// Does what rustls asks for next, and adds the incoming bytes that it has finished with to `done`.
fn step<Side>(
    status: UnbufferedStatus<'_, '_, Side>,
    done: &mut usize,
    outgoing: &mut Outgoing,
    plaintext: &[u8],
    sink: &mut impl FnMut(&[u8]) -> Result<(), Ending>,
) -> Result<Progress, Ending> {
    *done += status.discard;
    match status.state? {
        ConnectionState::ReadTraffic(mut traffic) => {
            while let Some(record) = traffic.next_record() {
                let record = record?;
                *done += record.discard;
                sink(record.payload)?;
            }
        }
        ConnectionState::EncodeTlsData(mut message) => outgoing.append(|room| {
            message.encode(room).map_err(|cause| match cause {
                EncodeError::InsufficientSize(size) => Some(size.required_size),
                EncodeError::AlreadyEncoded => None,
            })
        })?,
        // The outgoing buffer keeps the order, so being in it is as good as being sent.
        ConnectionState::TransmitTlsData(transmission) => transmission.done(),
        ConnectionState::WriteTraffic(mut traffic) => {
            outgoing.append(|room| {
                traffic
                    .encrypt(plaintext, room)
                    .map_err(|cause| match cause {
                        EncryptError::InsufficientSize(size) => Some(size.required_size),
                        EncryptError::EncryptExhausted => None,
                    })
            })?;
            return Ok(Progress::Idle);
        }
        ConnectionState::BlockedHandshake if plaintext.is_empty() => return Ok(Progress::Idle),
        ConnectionState::PeerClosed | ConnectionState::Closed => return Err(Ending::Closed),
        _ => return Err(unexpected("continue")),
    }
    Ok(Progress::More)
}

fn unexpected(action: &str) -> Ending {
    Ending::Invalid(format!("TLS cannot {action}"))
}
