//! A seller's body, part by part and within its limits.

use std::sync::Arc;
use std::time::Duration;

use agentpay_paywall::{Request, Response, client};
use agentpay_protocol::fetch::{Answer, Body, Part};
use agentpay_protocol::{Code, Error, Result};
use tokio::sync::{OwnedMutexGuard, mpsc};
use tokio::time::{Instant, timeout_at};
use uuid::Uuid;

use crate::Engine;

/// How much of a paid answer is kept.
pub const KEPT_BYTES: usize = 1024 * 1024;
/// A body that takes longer is passed on as it comes.
const FIRST_PART: Duration = Duration::from_secs(2);
const NEXT_PART: Duration = Duration::from_secs(30);

pub struct Reader {
    response: Response,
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
    Keeper(mpsc::UnboundedReceiver<Piece>),
}

/// The rest of a body, as its caller gets it.
pub struct Download {
    source: Source,
    payment: Option<Uuid>,
    taken: u64,
    max_bytes: u64,
}

impl Reader {
    pub fn new(response: Response) -> Self {
        Self { response, failure: None }
    }

    /// Reads until there are `enough` bytes, the time is up, or the body ends. A failure comes after the bytes before it.
    pub async fn read(&mut self, enough: usize, patience: Duration) -> Result<Part> {
        let (deadline, mut body, mut more) = (Instant::now() + patience, Vec::new(), true);
        while more && body.len() < enough && self.failure.is_none() {
            match timeout_at(deadline, self.response.chunk()).await {
                Ok(Ok(Some(chunk))) => body.extend_from_slice(&chunk),
                Ok(Ok(None)) => more = false,
                Ok(Err(error)) => self.failure = Some(client::failed(error)),
                Err(_) => break,
            }
        }
        self.failure.clone().filter(|_| body.is_empty()).map_or(Ok(Part { body: Body(body), more }), Err)
    }

    pub async fn begin(request: &Request, response: Response) -> (Answer, Self) {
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
        let mut reader = Self::new(response);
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
            match pieces.recv().await.ok_or_else(|| Error::internal("the answer was not read to its end"))? {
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
        mut reader: Reader,
        turn: OwnedMutexGuard<()>,
        max_bytes: u64,
    ) -> Option<Download> {
        let ((sender, pieces), engine, mut kept) =
            (mpsc::unbounded_channel(), Arc::clone(self), start.clone());
        let keeping = async move {
            while kept.body.0.len() <= KEPT_BYTES {
                let read = reader.read(1, NEXT_PART).await;
                kept.body.0.extend(read.iter().flat_map(|part| &part.body.0));
                kept.more = !matches!(read, Ok(Part { more: false, .. }));
                let is_over = read.is_err() || !kept.more;
                // It is on disk before its end is handed over.
                let noted = if is_over {
                    engine.note_answer(id, &kept, None, read.is_ok()).await.map(drop)
                } else {
                    Ok(())
                };
                let _ = sender.send(noted.and(read).map_or_else(Piece::Failure, Piece::Part));
                if is_over {
                    return drop(turn);
                }
            }
            let _ = sender.send(Piece::Rest(Box::new(reader)));
        };
        start.more.then(|| tokio::spawn(keeping));
        Download::after(start, Source::Keeper(pieces), Some(id), max_bytes)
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
