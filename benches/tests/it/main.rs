//! The harness works, and gives no figure for a server that cheats.
#![cfg(target_os = "linux")]

mod checks;
mod smoke;
