//! The read side: a channel is a log, and a subscriber is a cursor into it.
//!
//! A [`ring`] holds the events that connected readers have yet to read, in [`segment`]s that they
//! share. A [`subscription`] that starts or falls behind its ring [`replay`]s from the store
//! until it meets the ring again.

mod delivery;
mod filter;
mod options;
mod replay;
mod ring;
mod segment;
mod slots;
mod subscription;

pub use self::delivery::{Delivery, End, Gap, GapReason};
pub use self::filter::TypeFilter;
pub use self::options::{Start, SubscribeOptions};
pub(crate) use self::ring::{Budget, Hold, Ring};
pub use self::segment::{Batch, Encoded, Encoding};
pub(crate) use self::slots::Slots;
pub use self::subscription::Subscription;
