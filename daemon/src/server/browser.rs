//! What the gateway asks for a browser. It has no credentials: a link shows a request, and only a passkey decides it.

use std::collections::HashMap;
use std::sync::{MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use agentpay_protocol::approver::{Verdict, decision_statement};
use agentpay_protocol::call::BrowserCall;
use agentpay_protocol::passkey::{self, Passkey};
use agentpay_protocol::view::ApprovalRequest;
use agentpay_protocol::{Code, Error, Result, words};
use serde_json::{Value, json};
use subtle::ConstantTimeEq;
use uuid::Uuid;

use super::Server;
use crate::approval::Ballot;
use crate::report;

const ENROLMENT_LASTS: Duration = Duration::from_secs(600);

/// A passkey on its way from a browser to the admin, who then adds it as a change of settings.
pub struct Enrolment {
    name: String,
    begun_at: Instant,
    passkey: Option<Passkey>,
}

fn dead_link() -> Error {
    Error::new(Code::NotFound, "this link is wrong, was used, or has expired")
}

impl Server {
    fn enrolments(&self) -> MutexGuard<'_, HashMap<Uuid, Enrolment>> {
        let mut open = self.enrolments.lock().unwrap_or_else(PoisonError::into_inner);
        open.retain(|_, enrolment| enrolment.begun_at.elapsed() < ENROLMENT_LASTS);
        open
    }

    fn origin(&self) -> Result<String> {
        let unset = || {
            Error::invalid("no address for approvals in a browser is set")
                .hint("run `agentpay admin passkey set-url URL`")
        };
        self.engine.ledger.config().settings.approval_url.clone().ok_or_else(unset)
    }

    pub(super) fn begin_enrolment(&self, name: String) -> Result<Value> {
        let (origin, code) = (self.origin()?, Uuid::new_v4());
        self.enrolments().insert(
            code,
            Enrolment {
                name: crate::names::new_name("an approver", &name)?,
                begun_at: Instant::now(),
                passkey: None,
            },
        );
        Ok(json!({ "code": code, "url": format!("{origin}/enrol/{code}") }))
    }

    pub(super) fn enrolled(&self, code: Uuid) -> Result<Value> {
        Ok(json!(self.enrolments().get(&code).ok_or_else(dead_link)?.passkey))
    }

    async fn linked_request(&self, id: Uuid, secret: Uuid) -> Result<ApprovalRequest> {
        let finding = self.engine.ledger.run(move |tx| {
            let is_right = |payment: &agentpay_ledger::Payment| {
                payment.link().is_some_and(|link| {
                    tx.now < link.until && link.secret.as_bytes().ct_eq(secret.as_bytes()).into()
                })
            };
            report::approval_view(tx, &tx.find_payment(id)?.filter(is_right).ok_or_else(dead_link)?)
        });
        finding.await
    }

    pub(super) async fn for_browser(&self, call: BrowserCall) -> Result<Value> {
        let origin = self.origin().map_err(|_| dead_link())?;
        let site = passkey::relying_party(&origin);
        match call {
            BrowserCall::Enrolment { code } => {
                let name = self
                    .enrolments()
                    .get(&code)
                    .filter(|it| it.passkey.is_none())
                    .ok_or_else(dead_link)?
                    .name
                    .clone();
                Ok(json!({ "name": name, "rp_id": site }))
            }
            BrowserCall::Enrol { code, credential_id, public_key } => {
                let passkey = Passkey::new(credential_id, &public_key, origin.clone())
                    .ok_or_else(|| Error::invalid("that is no P-256 passkey"))?;
                let reply = json!({ "fingerprint": passkey.fingerprint() });
                self.enrolments()
                    .get_mut(&code)
                    .filter(|it| it.passkey.is_none())
                    .ok_or_else(dead_link)?
                    .passkey = Some(passkey);
                Ok(reply)
            }
            BrowserCall::Request { id, secret } => {
                let (request, config) = (self.linked_request(id, secret).await?, self.engine.ledger.config());
                let challenge =
                    |verdict| passkey::challenge(&decision_statement(&request.intent, verdict, None));
                let known: Vec<&String> = config
                    .settings
                    .approvers
                    .iter()
                    .flat_map(|approver| &approver.passkeys)
                    .map(|it| &it.credential_id)
                    .collect();
                let lines: Vec<_> = words::request(&request)
                    .into_iter()
                    .filter(|(_, value)| !value.is_empty())
                    .map(|(label, value)| (label, agentpay_protocol::text::printable(&value, 70_000)))
                    .collect();
                Ok(
                    json!({ "lines": lines, "rp_id": site, "credential_ids": known, "challenges": { "approve": challenge(Verdict::Approve)?, "reject": challenge(Verdict::Reject)? } }),
                )
            }
            BrowserCall::Decide { id, secret, decision, assertion } => {
                self.linked_request(id, secret).await?;
                let request = self.engine.cast(id, Ballot::Passkey(decision, assertion)).await?;
                Ok(json!({ "status": request.status, "needs": request.needs }))
            }
        }
    }
}
