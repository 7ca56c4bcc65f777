//! EC2's habits: error codes, and answers that lag behind changes.
//!
//! The SDK itself repeats throttled and broken requests, with backoff.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use aws_sdk_ec2::config::interceptors::InterceptorContext;
use aws_sdk_ec2::config::retry::{ClassifyRetry, RetryAction};
use aws_sdk_ec2::error::{ProvideErrorMetadata, SdkError};
use aws_sdk_ec2::operation::run_instances::RunInstancesError;
use aws_sdk_ec2::operation::start_instances::StartInstancesError;

/// How long a new resource may stay unknown to other calls, or a removed one in use.
const LAG_PATIENCE: Duration = Duration::from_secs(180);
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
pub(super) const NO_CAPACITY: &str = "InsufficientInstanceCapacity";

/// EC2 reports a full zone with status 500, which the SDK would take for a passing fault and
/// repeat for a minute. A launch tries the next zone instead, and a start gives up.
#[derive(Debug)]
pub(super) struct FullZone;

impl ClassifyRetry for FullZone {
    fn classify_retry(&self, call: &InterceptorContext) -> RetryAction {
        let code = || {
            let error = call.output_or_error()?.err()?.as_operation_error()?;
            match error.downcast_ref::<RunInstancesError>() {
                Some(launch) => launch.code(),
                None => error.downcast_ref::<StartInstancesError>()?.code(),
            }
        };
        if code() == Some(NO_CAPACITY) {
            RetryAction::RetryForbidden
        } else {
            RetryAction::NoActionIndicated
        }
    }

    fn name(&self) -> &'static str {
        "full zone"
    }
}

/// A call that failed. The code is empty if EC2 never answered.
#[derive(Debug, thiserror::Error)]
#[error("{text}")]
pub(super) struct Refusal {
    pub code: String,
    text: String,
}

impl<E, R> From<SdkError<E, R>> for Refusal
where
    E: ProvideErrorMetadata + std::error::Error + Send + Sync + 'static,
    R: std::fmt::Debug + Send + Sync + 'static,
{
    fn from(error: SdkError<E, R>) -> Self {
        let Some(code) = error.code() else {
            let cause = anyhow::Error::new(error);
            let text =
                format!("no answer from EC2 ({cause:#}). Check the network and the region's name");
            return Self {
                code: String::new(),
                text,
            };
        };
        let message = error.message().unwrap_or_default().trim_end_matches('.');
        Self {
            code: code.into(),
            text: format!("{message} ({code}){}", advice(code, message)),
        }
    }
}

fn advice(code: &str, message: &str) -> &'static str {
    match code {
        "AuthFailure" | "InvalidClientTokenId" | "SignatureDoesNotMatch" | "RequestExpired" => {
            ". Check that the credentials are current, this machine's clock is right and the region is enabled"
        }
        "UnauthorizedOperation" => ". docs/remote.md lists the permissions that are needed",
        "VcpuLimitExceeded" | "InstanceLimitExceeded" => {
            ". Raise this region's quota of running On-Demand instances in Service Quotas, or use fewer --nodes"
        }
        // The code alone stands for many mistakes.
        "InvalidParameterCombination" if message.contains("Free Tier") => {
            ". The account is on AWS's Free plan. Upgrade it to the Paid plan in the Billing and Cost Management console, or try the commands with --instance-type m7i-flex.large"
        }
        NO_CAPACITY => ". Try again later, or choose another --instance-type",
        "PendingVerification" | "OptInRequired" => {
            ". AWS has not yet opened this region to the account"
        }
        "RequestLimitExceeded" => ". EC2 kept throttling; try again in a few minutes",
        _ => "",
    }
}

/// Turns the SDK's errors into [`Refusal`]s.
pub(super) trait Answer<T>: Sized {
    fn answer(self) -> Result<T, Refusal>;

    /// Succeeds also if the error says that the work is already done.
    fn or_already(self, done: &str) -> Result<(), Refusal> {
        self.answer().map(drop).or_else(|refusal| {
            if refusal.code == done {
                Ok(())
            } else {
                Err(refusal)
            }
        })
    }
}

impl<T, E: Into<Refusal>> Answer<T> for Result<T, E> {
    fn answer(self) -> Result<T, Refusal> {
        self.map_err(Into::into)
    }
}

/// Repeats a call while it fails with one of the `lagging` codes.
pub(super) async fn patiently<T, E: Into<Refusal>>(
    lagging: &[&str],
    call: impl AsyncFn() -> Result<T, E>,
) -> Result<T, Refusal> {
    let mut waiting = Waiting::new(LAG_PATIENCE);
    loop {
        match call().await.answer() {
            Err(refusal) if lagging.contains(&refusal.code.as_str()) && waiting.pause().await => {}
            outcome => return outcome,
        }
    }
}

/// Pauses that grow, up to a deadline.
pub(super) struct Waiting {
    deadline: Instant,
    next_pause: Duration,
}

impl Waiting {
    pub(super) fn new(patience: Duration) -> Self {
        Self {
            deadline: Instant::now() + patience,
            next_pause: FIRST_PAUSE,
        }
    }

    /// Whether there is time for another try.
    async fn pause(&mut self) -> bool {
        tokio::time::sleep(self.next_pause).await;
        self.next_pause = (self.next_pause * 2).min(LONGEST_PAUSE);
        Instant::now() < self.deadline
    }

    pub(super) async fn more(&mut self, awaited: &str) -> Result<()> {
        if !self.pause().await {
            bail!("gave up waiting for {awaited}");
        }
        Ok(())
    }
}
