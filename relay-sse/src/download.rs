//! Limits the memory of answers from history. A short request can ask for the largest event, and
//! its client need not read the answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::service::Settings;
use crate::upload::SMALL;
use crate::{ApiError, Call};

/// How many requests may read history at once. Until one has, its size is not known.
const TURNS: usize = 8;

pub(crate) struct Downloads {
    turns: Arc<Semaphore>,
    /// The bytes of large answers that have not been sent yet.
    held: AtomicUsize,
}

impl Default for Downloads {
    fn default() -> Self {
        Self { turns: Arc::new(Semaphore::new(TURNS)), held: 0.into() }
    }
}

/// Lets one request read events and make its answer of them.
pub(crate) struct Turn {
    settings: Arc<Settings>,
    _permit: OwnedSemaphorePermit,
}

impl Turn {
    pub(crate) async fn wait(call: &Call) -> Result<Self, ApiError> {
        let settings = Arc::clone(&call.service.settings);
        let permit = Arc::clone(&settings.downloads.turns).acquire_owned();
        match timeout(settings.uploads.timeout, permit).await {
            Ok(Ok(_permit)) => Ok(Self { settings, _permit }),
            _ => Err(busy()),
        }
    }

    /// Counts `answer` against a budget like that of uploads, until the last of it is sent.
    pub(crate) fn finish(self, answer: impl Into<Bytes>) -> Result<Bytes, ApiError> {
        let (bytes, settings) = (answer.into(), self.settings);
        if bytes.len() <= SMALL {
            return Ok(bytes);
        }
        // One answer always fits, however small the budget is.
        let fit = |held| {
            Some(held + bytes.len()).filter(|all| held == 0 || *all <= settings.uploads.budget)
        };
        settings.downloads.held.fetch_update(Relaxed, Relaxed, fit).map_err(|_| busy())?;
        Ok(Bytes::from_owner(Counted { bytes, settings }))
    }
}

struct Counted {
    bytes: Bytes,
    settings: Arc<Settings>,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.settings.downloads.held.fetch_sub(self.bytes.len(), Relaxed);
    }
}

fn busy() -> ApiError {
    ApiError::unavailable("too many downloads from history are under way; try again shortly")
}
