//! The requests that one client has been sent and has yet to answer.

use std::collections::BTreeMap;
use std::time::Duration;

use relay_core::{Answer, Channel, DeliveryResult, Event, EventId};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::response::{Piece, Response};

/// More wait in the log.
const MAX_IN_FLIGHT: usize = 256;
/// So that the sender's own deadline comes first, and it gets a 504.
const GRACE: Duration = Duration::from_millis(500);
/// A stored request may be what kills its client, so it is not sent for ever.
const MAX_TRIES: usize = 3;

const LEFT: &str = "the client left before it answered";
const INTERRUPTED: &str = "the client left before it answered a stored request";

/// Whether a request with these results is still to be delivered.
pub(super) fn is_owed(results: &[DeliveryResult]) -> bool {
    results.len() < MAX_TRIES && results.iter().all(|result| result.outcome() == Err(INTERRUPTED))
}

pub(super) struct Pending {
    channel: Channel,
    /// By position, which is also the order of their deadlines.
    requests: BTreeMap<u64, Request>,
    /// The last event that was sent or skipped.
    last: Option<EventId>,
    /// Results on their way to the store.
    reports: JoinSet<()>,
    max_body: usize,
    timeout: Duration,
}

struct Request {
    id: EventId,
    /// The event before it.
    follows: Option<EventId>,
    sent: Instant,
    is_head: bool,
    sender_waits: bool,
    response: Option<Response>,
}

impl Pending {
    pub(super) fn new(
        channel: Channel,
        last: Option<EventId>,
        max_body: usize,
        timeout: Duration,
    ) -> Self {
        Self {
            channel,
            requests: BTreeMap::new(),
            last,
            reports: JoinSet::new(),
            max_body,
            timeout,
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.requests.len() + self.reports.len() < MAX_IN_FLIGHT
    }

    /// The event up to which all have had their result.
    pub(super) fn settled(&self) -> Option<EventId> {
        self.requests.values().next().map_or(self.last, |oldest| oldest.follows)
    }

    pub(super) fn skip(&mut self, event: &Event) {
        self.last = Some(event.id());
    }

    pub(super) fn add(&mut self, event: &Event, sender_waits: bool) {
        let (id, is_head) = (event.id(), event.message().method() == "HEAD");
        let follows = self.last.replace(id);
        let request =
            Request { id, follows, sent: Instant::now(), is_head, sender_waits, response: None };
        self.requests.insert(id.position(), request);
    }

    /// Takes a piece of an answer. One for any request but this client's own is skipped.
    pub(super) fn take(&mut self, piece: Piece) {
        let position = piece.id.position();
        if self.requests.get(&position).is_none_or(|request| request.id != piece.id) {
            return;
        }
        let Some(mut request) = self.requests.remove(&position) else { return };
        let eof = piece.eof;
        match self.grow(&mut request, piece) {
            Ok(response) if eof || response.is_complete() => {
                self.report(&request, response.finish());
            }
            Ok(response) => {
                self.requests.insert(position, Request { response: Some(response), ..request });
            }
            Err(problem) => self.report(&request, Err(problem)),
        }
    }

    fn grow(&self, request: &mut Request, piece: Piece) -> Result<Response, &'static str> {
        let response = match request.response.take() {
            None => Response::begin(piece.bytes?, request.is_head)?,
            Some(mut response) => {
                response.extend(&piece.bytes?);
                response
            }
        };
        let others: usize = self
            .requests
            .values()
            .filter_map(|other| other.response.as_ref())
            .map(Response::len)
            .sum();
        if response.len() > self.max_body {
            Err("the client's answer is over the relay's limit on bodies")
        } else if !response.is_complete() && others + response.len() > 2 * self.max_body {
            Err(
                "the client's unfinished answers are together over twice the relay's limit on bodies",
            )
        } else {
            Ok(response)
        }
    }

    /// Waits until a request has timed out or a result has been stored. Cancel safe.
    pub(super) async fn tend(&mut self) {
        let deadline =
            self.requests.values().next().map(|oldest| oldest.sent + self.timeout + GRACE);
        tokio::select! {
            Some(_) = self.reports.join_next() => {}
            () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {
                if let Some((_, oldest)) = self.requests.pop_first() {
                    self.report(&oldest, Err("the client did not answer in time"));
                }
            }
            else => std::future::pending().await,
        }
    }

    /// Fails all that is unanswered. Returns the event after which the next client must start.
    pub(super) async fn abandon(mut self) -> Option<EventId> {
        let settled = self.settled();
        for request in std::mem::take(&mut self.requests).values() {
            // A sender who is told of the failure may send it again. For the others we must.
            self.report(request, Err(if request.sender_waits { LEFT } else { INTERRUPTED }));
        }
        while self.reports.join_next().await.is_some() {}
        settled
    }

    fn report(&mut self, request: &Request, outcome: Result<Answer, &str>) {
        let result = DeliveryResult::new(outcome.map_err(str::to_owned), request.sent.elapsed());
        let (channel, id) = (self.channel.clone(), request.id);
        self.reports.spawn(async move {
            if let Err(error) = channel.report_result(id, result).await {
                tracing::warn!(channel = %channel.id(), "a tunnel's answer was lost: {error}");
            }
        });
    }
}
