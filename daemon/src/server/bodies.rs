//! HTTP bodies on their way through one connection.

use agentpay_protocol::fetch::{
    Body, Fetch, Fetched, MAX_BODY_BYTES, MAX_UPLOAD_BYTES, Outcome, Part, body_too_large,
};
use agentpay_protocol::{Code, Error, Result};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Server;
use crate::fetch::Download;
use crate::pay::nonce::busy;
use crate::{Principal, Ticket};

/// Bytes of request bodies that all connections together may hold.
static UPLOADS: Semaphore = Semaphore::const_new(4 * MAX_UPLOAD_BYTES);

#[derive(Default)]
pub struct Bodies {
    pub upload: Vec<u8>,
    room: Vec<SemaphorePermit<'static>>,
    download: Option<(Principal, Download)>,
}

impl Server {
    pub(super) fn upload(&self, principal: &Principal, bodies: &mut Bodies, Body(part): Body) -> Result<()> {
        let settings = &self.engine.ledger.config().settings;
        principal.agent(settings, self.engine.ledger.clock().now())?;
        let room = match bodies.upload.len() + part.len() {
            ..=MAX_UPLOAD_BYTES => UPLOADS
                .try_acquire_many(part.len() as u32)
                .map_err(|_| busy("too many large requests are under way".into())),
            _ => Err(Error::new(Code::PayloadTooLarge, "more than 32 MB were uploaded")),
        };
        // A body with a part missing must never be sent.
        let room = room.inspect_err(|_| *bodies = Bodies::default())?;
        bodies.room.extend((!part.is_empty()).then_some(room));
        bodies.upload.extend(part);
        Ok(())
    }

    pub(super) async fn fetch(
        &self,
        ticket: Ticket,
        bodies: &mut Bodies,
        mut fetch: Fetch,
    ) -> Result<Fetched> {
        let (Bodies { mut upload, room: _room, .. }, principal) =
            (std::mem::take(bodies), ticket.principal.clone());
        upload.append(&mut fetch.body.0);
        if upload.len() > MAX_BODY_BYTES {
            return Err(body_too_large());
        }
        let (mut fetched, rest) = self.engine.fetch(ticket, Fetch { body: Body(upload), ..fetch }).await?;
        bodies.download = rest.map(|download| (principal.clone(), download));
        // Whether the money went is the first thing to know after a failure.
        if let (Some(failure), Some(payment)) =
            (fetched.failure.as_mut().filter(|it| it.code == Code::PaidRequestFailed), &mut fetched.payment)
        {
            *payment = agentpay_protocol::view::Payment {
                replayed: payment.replayed,
                ..self.fresh_payment(principal, payment.payment_id).await?
            };
            failure.message += match payment.purchase.as_ref().map(|purchase| purchase.outcome) {
                Some(Outcome::PaidButFailed | Outcome::Paid) => "; the chain shows that it took the money",
                Some(Outcome::FailedUnpaid | Outcome::DeliveredUnpaid) => {
                    "; the chain shows that nothing was paid"
                }
                _ => "; it may have taken the money, which counts until the chain shows otherwise",
            };
        }
        Ok(fetched)
    }

    pub(super) async fn download(&self, principal: &Principal, bodies: &mut Bodies) -> Result<Part> {
        let taken = bodies.download.take_if(|(owner, _)| owner == principal);
        let (owner, mut download) =
            taken.ok_or_else(|| Error::invalid("no answer is being read on this connection"))?;
        let part = self.engine.download(&mut download).await?;
        bodies.download = part.more.then_some((owner, download));
        Ok(part)
    }
}
