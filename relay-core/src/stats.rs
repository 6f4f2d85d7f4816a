//! Plain counters, for an embedder to export as it likes.

use std::sync::atomic::AtomicU64;

use crate::store::StoreStatus;

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) accepted: AtomicU64,
    pub(crate) delivered: AtomicU64,
    pub(crate) gaps: AtomicU64,
}

/// What this process has done since it started, and how it stands now.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// Events stored.
    pub accepted: u64,
    /// Events handed to subscribers.
    pub delivered: u64,
    /// Gaps reported to subscribers.
    pub gaps: u64,
    /// Subscribers that hold a place under the cap.
    pub subscribers: usize,
    /// How the store is doing.
    pub store: StoreStatus,
}
