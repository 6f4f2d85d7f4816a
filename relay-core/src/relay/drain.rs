//! Sends subscribers away one by one, before a stop.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Relay;

/// A drain that has begun. Each subscription asks it for a turn to end.
pub(crate) struct Drain {
    period: Duration,
    subscribers: usize,
    turns_given: AtomicUsize,
}

impl Drain {
    /// How long one more subscription lasts; `None` if all last until the stop.
    pub(crate) fn next_turn(&self) -> Option<Duration> {
        let turn = self.turns_given.fetch_add(1, Relaxed) + 1;
        (turn < self.subscribers && !self.period.is_zero())
            .then(|| self.period.mul_f64(turn as f64 / self.subscribers as f64))
    }
}

impl Relay {
    /// Says that the relay [is draining](Self::is_draining), and ends the present subscriptions
    /// at even steps through `period`, so that their clients do not all move at once. Follow it
    /// with [`end_subscriptions`](Self::end_subscriptions), which ends the last.
    ///
    /// All else goes on: webhooks are taken, forwarders stay since senders may wait for them, and
    /// a client that comes back is let in, since a browser that is refused never tries again.
    pub async fn drain(&self, period: Duration) {
        let subscribers = self.0.slots.taken();
        self.0.drain.get_or_init(|| Drain { period, subscribers, turns_given: 0.into() });
        if !period.is_zero() {
            self.0.registry.all.settings_changed();
            self.0.registry.channels().iter().for_each(|channel| channel.ring.settings_changed());
            sleep(period).await;
        }
    }

    /// Gives senders that wait for a forwarder's answer up to `patience` to get it. Those still
    /// waiting then, and all later ones, are [unanswered](crate::Received::Unanswered). Go on
    /// accepting connections meanwhile, since an answer may come on a new one.
    pub async fn finish_answers(&self, patience: Duration) {
        let _ = timeout(patience, self.0.released.closed()).await;
        self.0.released.send_replace(true);
    }

    /// Whether it is about to stop, and a load balancer should send its clients elsewhere.
    pub fn is_draining(&self) -> bool {
        self.0.drain.get().is_some() || self.0.registry.is_ended()
    }
}
