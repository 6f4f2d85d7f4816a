//! Applies the channels of the config file and of `--channel`, never opening a closed one unasked.

use anyhow::Context;
use relay_core::{ChannelConfig, ChannelError, ChannelId, Relay};

use crate::settings::Declaration;

pub(super) async fn apply(
    relay: &Relay,
    declared: &[Declaration],
    named: &[ChannelId],
) -> anyhow::Result<()> {
    for declaration in declared {
        let id = declaration.config.id();
        if let Some(stored) = relay.channel(id.as_str()) {
            for key in declaration.over(&stored.config()).1 {
                tracing::warn!(
                    "{}: channel '{id}' keeps its {key}, which the file leaves out; to drop it, write {key} = false",
                    declaration.origin()
                );
            }
        }
        match upsert(relay, &declaration.config, |stored| declaration.over(stored).0).await {
            Err(ChannelError::Config(error)) => return Err(declaration.blame(&error).into()),
            other => other.with_context(|| format!("cannot set up channel '{id}'"))?,
        }
    }
    for id in named {
        // An update that changes nothing still makes an automatic channel permanent.
        let applied = upsert(relay, &ChannelConfig::new(id.clone()), ChannelConfig::clone).await;
        applied.with_context(|| format!("cannot set up channel '{id}'"))?;
    }
    Ok(())
}

async fn upsert(
    relay: &Relay,
    fresh: &ChannelConfig,
    change: impl Fn(&ChannelConfig) -> ChannelConfig,
) -> Result<(), ChannelError> {
    let name = fresh.id().as_str();
    if relay.channel(name).is_none() {
        match relay.create_channel(fresh.clone()).await {
            // Another node on the same store was quicker.
            Err(ChannelError::Exists(_)) => {}
            other => return other.map(drop),
        }
    }
    relay.update_channel(name, |stored| Ok(change(stored))).await.map(drop)
}
