//! The steps of an event's way through the relay, without sockets.

use std::hint::black_box;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use criterion::{BenchmarkId, Criterion, Throughput};
use http::Request;
use http_body_util::BodyExt;
use relay_benches::load::json_body;
use relay_core::{Channel, ChannelConfig, Message, Relay, Signature, Verifier};
use relay_sse::RelayService;
use tokio::runtime::Runtime;

const SIZES: [usize; 2] = [1024, 8192];

fn main() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let mut criterion = Criterion::default().configure_from_args();
    verify(&mut criterion);
    append(&mut criterion, &runtime);
    encode(&mut criterion, &runtime);
    criterion.final_summary();
}

fn webhook(size: usize) -> Message {
    Message::new(Bytes::from(json_body(size)))
        .with_header("host", "localhost")
        .with_header("user-agent", "relay-benches")
        .with_header("content-type", "application/json")
}

async fn open() -> (Relay, Channel) {
    let relay = Relay::builder().build().await.unwrap();
    let channel = relay.create_channel(ChannelConfig::new("bench".parse().unwrap())).await.unwrap();
    (relay, channel)
}

/// Checking a right signature.
fn verify(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("verify");
    for (provider, size) in
        ["github", "stripe"].into_iter().flat_map(|name| SIZES.map(|size| (name, size)))
    {
        let (signature, now) =
            (Signature::provider(provider, "whsec_0123456789abcdef"), SystemTime::now());
        let (message, verifier) =
            (signature.sign(webhook(size), now).unwrap(), signature.verifier().unwrap());
        group.throughput(Throughput::Bytes(size as u64));
        group.bench_function(BenchmarkId::new(provider, size), |bencher| {
            bencher.iter(|| verifier.verify(black_box(&message), now).unwrap());
        });
    }
}

/// Storing an event in a full history in memory. The body is shared, so its size does not matter.
fn append(criterion: &mut Criterion, runtime: &Runtime) {
    let ((_relay, channel), message) = (runtime.block_on(open()), webhook(SIZES[0]));
    criterion.bench_function("append", |bencher| {
        bencher
            .to_async(runtime)
            .iter(|| async { channel.publish(message.clone()).await.unwrap() });
    });
}

/// What the first subscriber to read an event pays to have it as a frame.
fn encode(criterion: &mut Criterion, runtime: &Runtime) {
    let (relay, channel) = runtime.block_on(open());
    let service = RelayService::new(relay);
    let mut group = criterion.benchmark_group("encode");
    for (format, size) in
        ["envelope", "request"].into_iter().flat_map(|name| SIZES.map(|size| (name, size)))
    {
        let message = webhook(size);
        let read = async |events| {
            let request = Request::get(format!("/?format={format}")).body(()).unwrap();
            let mut stream = service.stream(&channel, request).await.into_body();
            let _opening = stream.frame().await;
            let mut spent = Duration::ZERO;
            for _ in 0..events {
                channel.publish(message.clone()).await.unwrap();
                let started = Instant::now();
                let frame = stream.frame().await.unwrap().unwrap().into_data().unwrap();
                spent += started.elapsed();
                assert!(frame.len() > size);
            }
            spent
        };
        group.throughput(Throughput::Bytes(size as u64));
        group.bench_function(BenchmarkId::new(format, size), |bencher| {
            bencher.to_async(runtime).iter_custom(&read);
        });
    }
}
