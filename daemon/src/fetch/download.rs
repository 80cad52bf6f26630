//! A seller's body, part by part and within its limits.

use std::sync::Arc;
use std::time::Duration;

use agentpay_chain::Bytes;
use agentpay_paywall::{Request, Response, client};
use agentpay_protocol::fetch::{Answer, Body, Part};
use agentpay_protocol::{Code, Error, Result};
use tokio::sync::{OwnedMutexGuard, mpsc};
use tokio::time::{Instant, timeout, timeout_at};
use uuid::Uuid;

use super::shares::Share;
use crate::Engine;

/// How much of a paid answer is kept.
pub const KEPT_BYTES: usize = 1024 * 1024;
/// A body that takes longer is passed on as it comes.
const FIRST_PART: Duration = Duration::from_secs(2);
const NEXT_PART: Duration = Duration::from_secs(30);

pub struct Reader {
    response: Response,
    share: Arc<Share>,
    /// Bytes so far, with the headers.
    received: usize,
    /// A chunk that waits for room in the share.
    held_back: Option<Bytes>,
    /// What was met while reading the part before.
    failure: Option<Error>,
}

enum Piece {
    Part(Part),
    Failure(Error),
    /// Too much came to be kept, so the caller reads the rest itself.
    Rest(Box<Reader>),
}

enum Source {
    Seller(Box<Reader>),
    /// A task reads it to its end and keeps it, whether or not the caller stays.
    Keeper(mpsc::Receiver<Piece>),
}

/// The rest of a body, as its caller gets it.
pub struct Download {
    source: Source,
    payment: Option<Uuid>,
    taken: u64,
    max_bytes: u64,
}

pub fn size_of(answer: &Answer) -> usize {
    let headers: usize = answer.headers.iter().map(|(name, value)| name.len() + value.len()).sum();
    headers + answer.body.0.len()
}

pub fn header_bytes(response: &Response) -> usize {
    response.headers().iter().map(|(name, value)| name.as_str().len() + value.len()).sum()
}

impl Reader {
    pub fn new(response: Response, share: &Arc<Share>) -> Self {
        let received = header_bytes(&response);
        Self { response, share: Arc::clone(share), received, held_back: None, failure: None }
    }

    /// It loses nothing if it is dropped half-way.
    async fn chunk(&mut self) -> Result<Option<Bytes>> {
        if self.held_back.is_none() {
            self.held_back = self.response.chunk().await.map_err(client::failed)?.map(Bytes::from);
            self.received += self.held_back.as_ref().map_or(0, |chunk| chunk.len());
        }
        self.share.wait_for_room(self.received).await;
        Ok(self.held_back.take())
    }

    /// Reads until there are `enough` bytes, the time is up, or the body ends. A failure comes after the bytes before it.
    pub async fn read(&mut self, enough: usize, patience: Duration) -> Result<Part> {
        let (deadline, mut body, mut more) = (Instant::now() + patience, Vec::new(), true);
        while more && body.len() < enough && self.failure.is_none() {
            match timeout_at(deadline, self.chunk()).await {
                Ok(Ok(Some(chunk))) => body.extend_from_slice(&chunk),
                Ok(Ok(None)) => more = false,
                Ok(Err(error)) => self.failure = Some(error),
                Err(_) => break,
            }
        }
        self.failure.clone().filter(|_| body.is_empty()).map_or(Ok(Part { body: Body(body), more }), Err)
    }

    pub async fn begin(request: &Request, response: Response, share: &Arc<Share>) -> (Answer, Self) {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let headers = response
            .headers()
            .iter()
            .map(|(name, value)| (name.to_string(), text(value.as_bytes())))
            .collect();
        let mut answer = Answer {
            url: request.url.to_string(),
            status: response.status().as_u16(),
            headers,
            body: Body::default(),
            more: true,
        };
        let is_stream =
            answer.header("content-type").is_some_and(|kind| kind.starts_with("text/event-stream"));
        let mut reader = Self::new(response, share);
        if let Ok(part) = reader.read(if is_stream { 1 } else { KEPT_BYTES + 1 }, FIRST_PART).await {
            Part { body: answer.body, more: answer.more } = part;
        }
        (answer, reader)
    }
}

impl Download {
    /// `None` if `start` is all there is. One that is over the limit loses its body, and fails at the next part.
    fn after(start: &mut Answer, source: Source, payment: Option<Uuid>, max_bytes: u64) -> Option<Self> {
        let taken = start.body.0.len() as u64;
        if taken > max_bytes {
            (start.body, start.more) = (Body::default(), true);
        }
        start.more.then_some(Self { source, payment, taken, max_bytes })
    }

    pub(super) fn direct(start: &mut Answer, reader: Reader, max_bytes: u64) -> Option<Self> {
        Self::after(start, Source::Seller(Box::new(reader)), None, max_bytes)
    }

    async fn next(&mut self) -> Result<Part> {
        loop {
            let pieces = match &mut self.source {
                Source::Seller(reader) => return reader.read(1, NEXT_PART).await,
                Source::Keeper(pieces) => pieces,
            };
            let Ok(piece) = timeout(NEXT_PART, pieces.recv()).await else {
                return Ok(Part { body: Body::default(), more: true });
            };
            match piece.ok_or_else(|| Error::internal("the answer was not read to its end"))? {
                Piece::Part(part) => return Ok(part),
                Piece::Failure(error) => return Err(error),
                Piece::Rest(reader) => self.source = Source::Seller(reader),
            }
        }
    }
}

impl Engine {
    /// Has a task read and keep the rest of a paid answer. Until then a repeat waits for `turn`.
    pub(super) fn keep_rest(
        self: &Arc<Self>,
        id: Uuid,
        start: &mut Answer,
        reader: Reader,
        turn: OwnedMutexGuard<()>,
        max_bytes: u64,
    ) -> Option<Download> {
        let (sender, pieces) = mpsc::channel(1);
        if start.more {
            tokio::spawn(Arc::clone(self).keep(id, start.clone(), reader, turn, sender));
        }
        Download::after(start, Source::Keeper(pieces), Some(id), max_bytes)
    }

    /// It never waits for the caller, who gets all that has come since it last asked.
    async fn keep(
        self: Arc<Self>,
        id: Uuid,
        mut kept: Answer,
        mut reader: Reader,
        turn: OwnedMutexGuard<()>,
        caller: mpsc::Sender<Piece>,
    ) {
        let mut passed_on = kept.body.0.len();
        let mut failure = None;
        while kept.more && failure.is_none() && kept.body.0.len() <= KEPT_BYTES {
            let read = tokio::select! {
                biased;
                Ok(place) = caller.reserve(), if passed_on < kept.body.0.len() => {
                    let body = Body(kept.body.0[passed_on..].to_vec());
                    place.send(Piece::Part(Part { body, more: true }));
                    passed_on = kept.body.0.len();
                    continue;
                }
                read = reader.read(1, NEXT_PART) => read,
            };
            match read {
                Ok(part) => {
                    kept.body.0.extend(part.body.0);
                    kept.more = part.more;
                }
                Err(error) => failure = Some(error),
            }
        }

        // It is on disk before its end is handed over.
        let is_over = !kept.more || failure.is_some();
        if is_over && let Err(error) = self.note_answer(id, &kept, None, failure.is_none()).await {
            failure = Some(error);
        }
        drop(turn);

        let body = Body(kept.body.0.split_off(passed_on));
        let more = kept.more || failure.is_some();
        drop(kept);
        let _ = caller.send(Piece::Part(Part { body, more })).await;
        if let Some(error) = failure {
            let _ = caller.send(Piece::Failure(error)).await;
        } else if more {
            let _ = caller.send(Piece::Rest(Box::new(reader))).await;
        }
    }

    pub(crate) async fn download(&self, download: &mut Download) -> Result<Part> {
        let part = if download.taken > download.max_bytes {
            Ok(Part { body: Body::default(), more: true })
        } else {
            download.next().await
        };
        download.taken += part.as_ref().map_or(0, |part| part.body.0.len() as u64);
        let too_large = || {
            Error::new(
                Code::PayloadTooLarge,
                format!("the answer is larger than {} bytes", download.max_bytes),
            )
            .hint("--max-bytes raises the limit")
        };
        let why = match (part, download.payment) {
            (Ok(part), _) if download.taken <= download.max_bytes => return Ok(part),
            (part, None) => return Err(part.err().unwrap_or_else(too_large)),
            (part, Some(id)) => {
                Error { code: Code::PaidRequestFailed, ..part.err().unwrap_or_else(too_large) }.payment(id)
            }
        };
        if let (Source::Seller(_), Some(id)) = (&download.source, download.payment) {
            self.note_broken_off(id).await?;
        }
        Err(why)
    }
}
