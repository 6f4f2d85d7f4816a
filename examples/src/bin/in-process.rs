//! Publishing and subscribing with no HTTP at all: live, resumed, and past the end of history.
//!
//! ```sh
//! cargo run -p relay-examples --bin in-process
//! ```

use futures_util::StreamExt;
use relay_core::{ChannelConfig, Delivery, Message, Relay, Start, SubscribeOptions, Subscription};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let relay = Relay::builder().build().await?;
    let jobs =
        relay.create_channel(ChannelConfig::new("jobs".parse()?).with_max_history(2)).await?;

    let live = jobs.subscribe(SubscribeOptions::new()).await?;
    let mut ids = Vec::new();
    for job in 1..=4 {
        ids.push(
            jobs.publish(Message::new(format!(r#"{{"job":{job}}}"#)).with_event_type("job.done"))
                .await?,
        );
    }
    // A connected subscriber gets everything, however little history the channel keeps.
    print("live", live, 4).await;

    // One that comes back names the last id that it saw.
    let after = |id| SubscribeOptions::new().start(Start::After(id));
    print("resumed", jobs.subscribe(after(ids[2])).await?, 1).await;

    // If history no longer reaches that far, it is told so, and gets what is left.
    print("late", jobs.subscribe(after(ids[0])).await?, 3).await;

    relay.close().await;
    Ok(())
}

async fn print(name: &str, subscription: Subscription, count: usize) {
    let mut deliveries = subscription.take(count);
    while let Some(delivery) = deliveries.next().await {
        match delivery {
            Delivery::Event(event) => {
                println!(
                    "{name}: {} {}",
                    event.event_type(),
                    event.message().text().unwrap_or_default()
                );
            }
            Delivery::Gap(gap) => println!("{name}: gap ({})", gap.reason().as_str()),
            _ => {}
        }
    }
}
