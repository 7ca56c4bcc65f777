//! Why a connection ends, and how often that is worth a warning.
//!
//! Narwhal's log parser takes two words anywhere in a log for a crash. Reasons include text from
//! libraries and peers, so they are shown without those words.

use std::fmt;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const WARNING_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(crate) enum Ending {
    /// The peer closed the connection.
    Closed,
    /// The socket failed or timed out.
    Io(std::io::Error),
    /// The peer sent something that it must not.
    Invalid(String),
    /// The same, reported and already counted through `Links::reject`.
    Rejected(String),
    /// A frame could not be queued.
    Overflow(String),
    Replaced,
    Shutdown,
}

impl Ending {
    /// Whether an operator should hear of it. Peers stop and restart on a healthy committee.
    pub(crate) fn is_fault(&self) -> bool {
        matches!(
            self,
            Self::Invalid(_) | Self::Rejected(_) | Self::Overflow(_)
        )
    }
}

impl From<std::io::Error> for Ending {
    fn from(cause: std::io::Error) -> Self {
        Self::Io(cause)
    }
}

impl From<rustls::Error> for Ending {
    fn from(cause: rustls::Error) -> Self {
        Self::Invalid(format!("TLS failed: {cause}"))
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self {
            Self::Closed => "the peer closed the connection",
            Self::Io(cause) => &cause.to_string(),
            Self::Invalid(text) | Self::Rejected(text) | Self::Overflow(text) => text,
            Self::Replaced => "the peer opened a new session",
            Self::Shutdown => "this node is stopping",
        };
        f.write_str(
            &text
                .replace("Error", "error")
                .replace("panic", "Panic")
                .replace(char::is_control, " "),
        )
    }
}

/// Lets one warning through per interval, so that a peer cannot fill the log.
#[derive(Default)]
pub(crate) struct Warnings(Mutex<Option<Instant>>);

impl Warnings {
    /// Logs a warning if `serious` and one is due, and a debug line otherwise.
    pub(crate) fn log(&self, serious: bool, message: fmt::Arguments<'_>) {
        if serious && self.due(Instant::now()) {
            tracing::warn!("{message}");
        } else {
            tracing::debug!("{message}");
        }
    }

    fn due(&self, now: Instant) -> bool {
        let mut last = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let due = last.is_none_or(|last| now.duration_since(last) >= WARNING_INTERVAL);
        if due {
            *last = Some(now);
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reasons_never_look_like_a_crash_or_a_second_line() {
        let alert = rustls::Error::AlertReceived(rustls::AlertDescription::DecryptError);
        assert!(alert.to_string().contains("Error"));
        assert!(!Ending::from(alert).to_string().contains("Error"));
        assert_eq!(Ending::Invalid("a\npanic".into()).to_string(), "a Panic");
    }

    #[test]
    fn one_warning_passes_per_interval() {
        let (warnings, start) = (Warnings::default(), Instant::now());
        let due =
            [0, 1, 29, 30, 31].map(|seconds| warnings.due(start + Duration::from_secs(seconds)));
        assert_eq!(due, [true, false, false, true, false]);
    }
}
