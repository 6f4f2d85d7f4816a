//! Durable stores for a [`relay_core::Relay`]. With one of these, a sender's answer follows the
//! write to disk, and ids and cursors outlive the process.
//!
//! | Feature | Store | Keeps everything in |
//! |---|---|---|
//! | `sqlite` (default) | `SqliteStore` | a local folder |

#[cfg(feature = "sqlite")]
mod sqlite;

#[cfg(feature = "sqlite")]
pub use sqlite::{Backup, SqliteStore};
