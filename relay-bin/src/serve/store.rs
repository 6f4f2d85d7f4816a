//! What `--store` names.

use std::fmt;
use std::str::FromStr;

use relay_core::RelayBuilder;
use relay_store::SqliteStore;

use super::Args;
use crate::data_dir::DataDir;

#[derive(Clone, Debug)]
pub(super) enum Location {
    Memory,
    Folder(DataDir),
}

impl Location {
    pub(super) fn data_dir(&self) -> Option<&DataDir> {
        match self {
            Self::Memory => None,
            Self::Folder(folder) => Some(folder),
        }
    }
}

impl FromStr for Location {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim() {
            word if word.eq_ignore_ascii_case("memory") => Ok(Self::Memory),
            other if other.is_empty() || other.contains("://") => {
                Err("write a folder's path, or `memory`")
            }
            _ => Ok(Self::Folder(DataDir::new(text))),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Memory => f.write_str("memory; channels and events end with this run"),
            Self::Folder(folder) => folder.path().display().fmt(f),
        }
    }
}

pub(super) fn attach(args: &Args, builder: RelayBuilder) -> RelayBuilder {
    match &args.store {
        Location::Memory => builder,
        Location::Folder(folder) => {
            builder.store(SqliteStore::new(folder.path()).max_bytes(args.max_disk))
        }
    }
}
