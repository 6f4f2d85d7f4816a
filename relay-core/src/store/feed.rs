//! How a store tells the relay what has changed.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, SystemTime};

use super::{ChannelKey, Definition};
use crate::log::Hold;
use crate::registry::Registry;
use crate::{DeliveryResult, Event};

/// Carries a store's announcements to the relay. No call waits, or calls back into the store, so
/// a store may hold its own lock meanwhile. Announcements of channels and events must not overlap.
#[derive(Clone)]
pub struct Feed(pub(crate) Arc<Registry>);

/// How much of a channel to keep, with the relay's defaults filled in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Retention {
    /// The newest this many events.
    pub events: u64,
    /// Only events younger than this.
    pub age: Duration,
}

/// Where a channel's log ends.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct LastEvent {
    /// The position of its newest event, kept or not; without one, where it is trimmed through.
    pub position: u64,
    /// When it got that event.
    pub timestamp: Option<SystemTime>,
}

impl LastEvent {
    /// An end with these fields.
    pub fn new(position: u64, timestamp: Option<SystemTime>) -> Self {
        Self { position, timestamp }
    }
}

/// Subscribers that have something to read. Dropping this wakes them: do so outside your lock.
#[derive(Debug, Default)]
#[must_use = "drop it after releasing your locks"]
pub struct Wakeups {
    pub(crate) wakers: Vec<Waker>,
    pub(crate) holds: Vec<Hold>,
}

impl Drop for Wakeups {
    fn drop(&mut self) {
        self.wakers.drain(..).for_each(Waker::wake);
        self.holds.drain(..).for_each(Hold::start);
    }
}

impl Feed {
    /// The log has this `epoch`, and its newest position is `head`. Positions in `lost` may have
    /// been given out once, but the store has been restored from a backup since.
    pub fn opened(&self, epoch: u64, head: u64, lost: Vec<RangeInclusive<u64>>) {
        self.0.opened(epoch, head, lost);
    }

    /// A channel exists, or has changed. `last` counts only the first time that `key` is named.
    pub fn channel_saved(
        &self,
        key: ChannelKey,
        revision: u64,
        definition: Definition,
        last: LastEvent,
    ) {
        self.0.save(key, revision, definition, last);
    }

    /// A channel is gone.
    pub fn channel_deleted(&self, key: ChannelKey) {
        self.0.remove(key);
    }

    /// An event is stored. Events must come in the order of their positions.
    pub fn event(&self, event: &Arc<Event>, wakeups: &mut Wakeups) {
        self.0.push(event, wakeups);
    }

    /// A forwarder has reported on the event at `position`.
    pub fn result(&self, key: ChannelKey, position: u64, result: &DeliveryResult) {
        if let Some(channel) = self.0.by_key(key) {
            channel.waiters.offer(position, result);
        }
    }

    /// How much to keep of a channel with this definition.
    pub fn retention(&self, definition: &Definition) -> Retention {
        self.0.retention(&definition.config)
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed").finish_non_exhaustive()
    }
}
