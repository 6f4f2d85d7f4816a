//! What the tests share.

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::FutureExt;
use relay_core::store::{
    Appended, ChannelKey, Creation, Definition, Draft, Feed, MemoryStore, Page, Span, Store,
    StoreError, StoreStatus, async_trait,
};
use relay_core::{
    Channel, ChannelConfig, ChannelError, Delivery, DeliveryResult, Event, EventId, Message, Relay,
    Subscription,
};
use serde_json::Value;
use tokio::time::Instant;

pub(crate) fn config(name: &str) -> ChannelConfig {
    ChannelConfig::new(name.parse().unwrap())
}

pub(crate) async fn relay() -> Relay {
    Relay::builder().build().await.unwrap()
}

pub(crate) async fn create(relay: &Relay, json: Value) -> Result<Channel, ChannelError> {
    relay.create_channel(ChannelConfig::from_json(json)?).await
}

/// A channel with these settings on a relay of its own.
pub(crate) async fn channel(json: Value) -> Channel {
    create(&relay().await, json).await.unwrap()
}

pub(crate) async fn patch(relay: &Relay, name: &str, changes: Value) {
    relay.update_channel(name, |config| config.patched(changes.clone())).await.unwrap();
}

pub(crate) async fn publish(channel: &Channel, count: usize) -> Vec<EventId> {
    let mut ids = Vec::new();
    for number in 0..count {
        ids.push(channel.publish(Message::new(number.to_string())).await.unwrap());
    }
    ids
}

/// What the subscription has for its reader right now.
pub(crate) fn poll(subscription: &mut Subscription) -> Option<Delivery> {
    tokio::task::unconstrained(subscription.recv()).now_or_never().flatten()
}

/// The ids of all events that are waiting, among which there must be no gap.
pub(crate) fn drain(subscription: &mut Subscription) -> Vec<EventId> {
    let id = |delivery| match delivery {
        Delivery::<Arc<Event>>::Event(event) => event.id(),
        other => panic!("expected an event, got {other:?}"),
    };
    std::iter::from_fn(|| poll(subscription)).map(id).collect()
}

/// The memory store, with pages of a chosen size and ages measured on Tokio's clock, which tests
/// can pause. Claiming to be durable makes the relay keep recent events in its rings.
pub(crate) struct TestStore {
    inner: MemoryStore,
    durable: bool,
    page_events: usize,
    started: Instant,
}

impl TestStore {
    pub(crate) fn new(durable: bool, page_events: usize) -> Self {
        Self { inner: MemoryStore::new(), durable, page_events, started: Instant::now() }
    }
}

#[async_trait]
impl Store for TestStore {
    fn is_durable(&self) -> bool {
        self.durable
    }

    async fn open(&self, feed: Feed) -> Result<(), StoreError> {
        self.inner.open(feed).await
    }

    async fn create(&self, definition: Definition) -> Result<Creation, StoreError> {
        self.inner.create(definition).await
    }

    async fn update(
        &self,
        key: ChannelKey,
        revision: u64,
        definition: Definition,
    ) -> Result<bool, StoreError> {
        self.inner.update(key, revision, definition).await
    }

    async fn delete(&self, key: ChannelKey) -> Result<(), StoreError> {
        self.inner.delete(key).await
    }

    async fn append(&self, draft: Draft) -> Result<Appended, StoreError> {
        self.inner.append(draft).await
    }

    async fn read(&self, mut span: Span) -> Result<Page, StoreError> {
        span.max_events = self.page_events;
        self.inner.read(span).await
    }

    async fn read_back(&self, mut span: Span) -> Result<Vec<Arc<Event>>, StoreError> {
        span.max_events = self.page_events;
        self.inner.read_back(span).await
    }

    async fn add_result(
        &self,
        key: ChannelKey,
        position: u64,
        result: DeliveryResult,
    ) -> Result<(), StoreError> {
        self.inner.add_result(key, position, result).await
    }

    async fn results(
        &self,
        key: ChannelKey,
        position: u64,
    ) -> Result<Vec<DeliveryResult>, StoreError> {
        self.inner.results(key, position).await
    }

    async fn trim(&self, now: SystemTime) -> Result<(), StoreError> {
        self.inner.trim(now + self.started.elapsed()).await
    }

    fn status(&self) -> StoreStatus {
        self.inner.status()
    }
}
