//! Small values that expire, and that all nodes of a relay see.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{StoreError, async_trait};

const MAX_NOTES: usize = 100_000;

/// Short-lived state that must hold across nodes, such as a lease or a sign-in under way.
///
/// Keys are up to 256 bytes of text, and values a few kilobytes. A note comes with how long it
/// lasts, a day at most. It may outlast that by a second, and need not survive a restart.
#[async_trait]
pub trait Notes: Send + Sync + 'static {
    /// Sets `key` if its value is `expected`, where `None` is absent, and says whether it was.
    /// With no `value` it removes the note. Of several calls that race, one wins.
    async fn swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        value: Option<(Bytes, Duration)>,
    ) -> Result<bool, StoreError>;

    /// The value of `key`.
    async fn get(&self, key: &str) -> Result<Option<Bytes>, StoreError>;
}

/// The notes of a relay that is one process.
#[derive(Default)]
pub(crate) struct LocalNotes(Mutex<BTreeMap<String, (Bytes, Instant)>>);

impl LocalNotes {
    pub(crate) fn expire(&self) {
        let now = Instant::now();
        self.0.lock().retain(|_, (_, expires)| *expires > now);
    }
}

fn live(note: Option<&(Bytes, Instant)>) -> Option<&Bytes> {
    note.filter(|(_, expires)| *expires > Instant::now()).map(|(value, _)| value)
}

#[async_trait]
impl Notes for LocalNotes {
    async fn swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        value: Option<(Bytes, Duration)>,
    ) -> Result<bool, StoreError> {
        let mut notes = self.0.lock();
        if live(notes.get(key)).map(|value| &value[..]) != expected {
            return Ok(false);
        }
        match value {
            None => notes.remove(key),
            Some(_) if notes.len() >= MAX_NOTES && !notes.contains_key(key) => {
                return Err(StoreError::Unavailable(format!(
                    "{MAX_NOTES} notes are held already; try again later"
                )));
            }
            Some((value, ttl)) => notes.insert(key.to_owned(), (value, Instant::now() + ttl)),
        };
        Ok(true)
    }

    async fn get(&self, key: &str) -> Result<Option<Bytes>, StoreError> {
        Ok(live(self.0.lock().get(key)).cloned())
    }
}
