//! What the targets share. Inputs are close to plain text, so that `words.dict` helps them all.

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use relay_core::ChannelConfig;
use relay_sse::{Relay, RelayBody, RelayService};

/// Cuts `input` at its first `N - 1` bars. What is missing is empty.
pub fn fields<const N: usize>(input: &[u8]) -> [&[u8]; N] {
    let mut parts = input.splitn(N, |byte| *byte == b'|');
    std::array::from_fn(|_| parts.next().unwrap_or_default())
}

/// The `name:value` lines of `text`.
pub fn header_lines(text: &[u8]) -> impl Iterator<Item = (&str, &[u8])> {
    text.split(|byte| *byte == b'\n').take(100).filter_map(|line| {
        let colon = line.iter().position(|byte| *byte == b':')?;
        Some((str::from_utf8(&line[..colon]).ok()?, &line[colon + 1..]))
    })
}

/// The request, if it is one that hyper would hand over.
pub fn request(
    method: &[u8],
    target: &[u8],
    headers: &[u8],
    body: &[u8],
) -> Option<Request<Full<Bytes>>> {
    let head = Request::builder().method(method).uri(target);
    let head = header_lines(headers).fold(head, |head, (name, value)| head.header(name, value));
    head.body(Full::new(Bytes::copy_from_slice(body))).ok()
}

/// Runs `test` on a fresh relay with the channels `demo`, which is public, and `shut`.
pub fn with_service(test: impl AsyncFnOnce(RelayService)) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async {
        let channel = |name: &str| ChannelConfig::new(name.parse().unwrap());
        let relay = Relay::builder()
            .admin_key("the-admin-key-of-the-fuzzer")
            .channel(channel("demo").with_event_header("x-event").with_event_path("/type"))
            .channel(channel("shut").with_token("the-token-of-the-fuzzer"));
        let service =
            RelayService::builder(relay.build().await.unwrap()).trusted_proxy("127.0.0.1");
        test(service.build().unwrap().with_peer(([127, 0, 0, 1], 1).into())).await;
    });
}

/// All of an answer, which must be finite.
pub async fn whole(response: Response<RelayBody>) -> Bytes {
    response.into_body().collect().await.unwrap().to_bytes()
}
