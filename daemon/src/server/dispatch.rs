//! Hands each admitted call to its handler. Refusals are audited here, so that no handler can forget.

use std::time::Duration;

use agentpay_payments::errors::unauthorized;
use agentpay_payments::files::Upload;
use agentpay_payments::votes::Ballot;
use agentpay_payments::{Principal, Ticket, amend, invoices, lease, reserve, retry};
use agentpay_protocol::admin::{AdminCall, Listing};
use agentpay_protocol::batch::{Batch, Plan};
use agentpay_protocol::bill::BillCall;
use agentpay_protocol::books::ReportRequest;
use agentpay_protocol::call::{BrowserCall, Call, Direction, HistoryFilter, Spend};
use agentpay_protocol::reply::Empty;
use agentpay_protocol::{Error, Result, view};
use agentpay_rpc::on_behalf_of;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use super::bodies::Bodies;
use super::limits::Busy;
use super::state::Server;
use super::waiting::FRESHEN;
use crate::spend::{self, show};
use crate::{Engine, Paid, admin, approvals, attachments, report, schedule, short_ids, subagent};

/// A new payment is bounded by its budget, so it and the calls that follow it are not rate limited.
const CALLS_OF_A_PAYMENT: u32 = 8;
/// How long a listing waits for the followers to look at the chain first.
const FRESHEN_LISTING: Duration = Duration::from_millis(500);

/// Straight to text: a JSON tree of a large reply is several times its size.
fn json(reply: impl Serialize) -> Result<Box<RawValue>> {
    to_raw_value(&reply).map_err(Error::internal)
}

fn no_credentials() -> Error {
    unauthorized("the request has no credentials").hint("send an agent's token or the vault password")
}

/// Whether a caller without credentials gets as far as the call's handler.
fn is_open_to_strangers(call: &Call) -> bool {
    match call {
        // These are public, or prove themselves.
        Call::Status | Call::Decide(_) | Call::Browser(_) => true,
        // These refuse a stranger themselves.
        Call::Spend(_) | Call::Fetch(_) | Call::Batch(_) | Call::Upload { .. } | Call::Download => true,
        _ => false,
    }
}

/// The name under which a refusal of the call is audited. A payment audits its own, with more to say.
fn audit_name(call: &Call) -> Option<&'static str> {
    match call {
        Call::ReserveNonce { .. } => Some("reserve_nonce"),
        Call::ReleaseNonce { .. } => Some("release_nonce"),
        Call::Cancel { .. } | Call::SpeedUp { .. } => Some("amend"),
        Call::AddSubAgent(_) | Call::RevokeSubAgent { .. } => Some("sub_agent"),
        Call::Decide(_) | Call::Browser(BrowserCall::Decide { .. }) => Some("decide"),
        Call::Batch(_) | Call::PayRows(_) => Some("batch"),
        Call::Wish { .. } | Call::SteerSchedule { .. } | Call::Execute { .. } => Some("standing"),
        Call::Bill(BillCall::Add(_) | BillCall::Cancel { .. }) => Some("bill"),
        Call::Attach { .. } => Some("attach"),
        Call::Admin(_) => Some("admin"),
        _ => None,
    }
}

impl Server {
    pub(super) async fn dispatch(
        &self,
        ticket: Ticket,
        call: Call,
        busy: &Busy<'_>,
        bodies: &mut Bodies,
    ) -> Result<Box<RawValue>> {
        let audit_name = audit_name(&call);
        let caller = busy.family().unwrap_or("people").to_owned();
        let handling = Box::pin(self.handle(ticket.clone(), call, busy, bodies));
        let result = on_behalf_of(caller, handling).await;
        if let Err(error) = &result
            && let Some(method) = audit_name
        {
            ticket.note_refusal(&self.engine.ledger, method, error).await;
        }
        result
    }

    async fn handle(
        &self,
        ticket: Ticket,
        call: Call,
        busy: &Busy<'_>,
        bodies: &mut Bodies,
    ) -> Result<Box<RawValue>> {
        let engine = &self.engine;
        let Engine { ledger, payments, .. } = &**engine;
        let principal = ticket.principal.clone();
        if principal == Principal::Nobody && !is_open_to_strangers(&call) {
            return Err(no_credentials());
        }
        match call {
            Call::Status => json(self.status().await),
            Call::Identity => json(self.identity(&principal)?),
            Call::Catalog => {
                self.require_reader(&principal)?;
                json(admin::catalog(&engine.ledger).await?)
            }
            Call::NetworksInUse { agent } => json(self.networks_in_use(&principal, agent.as_deref())?),
            Call::ExpandId { kind, prefix } => {
                json(short_ids::expand(ledger, principal, kind, prefix).await?)
            }
            Call::Spend(spend) => json(self.spend(ticket, *spend, busy).await?),
            Call::Fetch(fetch) => {
                self.freshen_rate(&principal).await;
                let fetched = self.fetch(ticket, bodies, *fetch).await?;
                if fetched.payment.as_ref().is_some_and(|payment| !payment.replayed) {
                    busy.forgive(CALLS_OF_A_PAYMENT);
                }
                json(fetched)
            }
            Call::PaidTool(step) => json(Box::pin(self.paid_tool(ticket, step, busy, bodies)).await?),
            Call::SearchServices(search) => {
                self.hub.refresh_all(FRESHEN_LISTING).await;
                json(Box::pin(engine.services.search(&ticket, search)).await?)
            }
            Call::Upload { body } => {
                self.upload(&principal, bodies, body)?;
                json(Empty {})
            }
            Call::Download => {
                let part = self.download(&principal, bodies).await?;
                busy.forgive(1);
                json(part)
            }
            Call::Acknowledge { payment_id } => {
                retry::acknowledge(ledger, &payments.callers, principal, payment_id).await?;
                json(Empty {})
            }
            Call::Payment { payment_id } => {
                let payment = self.fresh_payment(principal.clone(), payment_id).await?;
                json(principal.shown(payment))
            }
            Call::Collect { payment_id } => {
                json(show(payments, &approvals::resume(payments, principal, payment_id, None).await?)?)
            }
            Call::Watch { payment_id, revision, timeout_ms } => {
                let payment = self.watch(ticket, payment_id, revision, timeout_ms).await?;
                json(principal.shown(payment))
            }
            Call::Cancel { payment_id } => {
                self.fresh_payment(principal, payment_id).await?;
                json(show(payments, &amend::cancel(payments, ticket, payment_id).await?)?)
            }
            Call::SpeedUp { payment_id, max_fee_per_gas_wei: max, max_priority_fee_per_gas_wei: tip } => {
                self.fresh_payment(principal, payment_id).await?;
                json(show(payments, &amend::speed_up(payments, ticket, payment_id, max, tip).await?)?)
            }
            Call::History(filter) => json(self.history(&principal, *filter).await?),
            Call::SearchIncoming { network, wallet } => {
                json(self.search_incoming(&principal, network.as_deref(), wallet.as_deref()).await?)
            }
            Call::Report { by, filter } => {
                self.hub.refresh_all(FRESHEN_LISTING).await;
                let request = ReportRequest { by, then_by: None, timezone: None, filter: *filter };
                json(engine.reports.spending(principal, request).await?)
            }
            Call::SplitReport(request) => {
                self.hub.refresh_all(FRESHEN_LISTING).await;
                json(engine.reports.spending(principal, *request).await?)
            }
            Call::Statement(request) => {
                self.hub.refresh_all(FRESHEN).await;
                json(Box::pin(self.statements.make(&engine.reports, &principal, *request)).await?)
            }
            Call::BookEntries { payment_ids, find_hashes } => {
                json(engine.reports.book_entries(&principal, payment_ids, find_hashes).await?)
            }
            Call::Annotate { payment_id, note, category } => {
                json(admin::annotate(&engine.ledger, ticket, payment_id, note, category).await?)
            }
            Call::Budget { agent } => {
                self.hub.refresh_all(FRESHEN_LISTING).await;
                let mut budgets = report::budget(ledger, principal.clone(), agent.clone()).await?;
                let changes = |lane: &agentpay_ledger::Lane| self.hub.changes(lane);
                budgets.extend(engine.reports.chain_budgets(&principal, agent.as_deref(), changes).await?);
                json(budgets)
            }
            Call::Limits { agent } => json(report::limits(&engine.payments, principal, agent).await?),
            Call::Allowances => {
                self.hub.refresh_all(FRESHEN).await;
                json(report::allowances(&engine.ledger, principal).await?)
            }
            Call::Balance { network, token } => {
                json(engine.reports.balances(&principal, network, token).await?)
            }
            Call::ReserveNonce { network } => {
                json(lease::reserve_nonce(ledger, &payments.networks, ticket, &network).await?)
            }
            Call::ReleaseNonce { reservation_id } => {
                json(lease::release_nonce(ledger, ticket, reservation_id).await?)
            }
            Call::AddSubAgent(terms) => json(subagent::add_sub_agent(&engine.ledger, ticket, *terms).await?),
            Call::RevokeSubAgent { agent } => {
                json(subagent::revoke_sub_agent(&engine.ledger, ticket, agent).await?)
            }
            Call::Rpc { network, rpc_url, query } => {
                json(self.rpc(&principal, network, rpc_url, query).await?)
            }
            Call::Verify(claim) => json(Box::pin(crate::verify::verify(payments, &principal, *claim)).await?),
            Call::Payee(query) => {
                json(Box::pin(crate::identity::show(payments, &*engine.nodes, &principal, query)).await?)
            }
            Call::Doctor { network } => {
                json(self.doctor.diagnose(ledger, &*engine.nodes, &principal, network).await?)
            }
            Call::Faucet { wallet } => json(self.faucet(&principal, wallet).await?),
            Call::Execute { payment_id } => {
                json(show(payments, &reserve::execute(ledger, ticket, payment_id).await?)?)
            }
            Call::AttachInvoice { payment_id } => {
                invoices::attach(ledger, principal, payment_id, std::mem::take(bodies).upload).await?;
                json(Empty {})
            }
            Call::Invoice { payment_id } => json(invoices::read(ledger, principal, payment_id).await?),
            Call::Attach { payment_id, file } => {
                let upload = Upload::checked(file, std::mem::take(bodies).upload)?;
                json(attachments::attach(ledger, ticket, payment_id, upload).await?)
            }
            Call::Attachment { payment_id, name } => {
                json(attachments::read(ledger, principal, payment_id, name).await?)
            }
            Call::Bill(call) => Box::pin(self.handle_bill(ticket, call, bodies)).await,
            Call::Batch(batch) => json(self.plan_batch(ticket, batch, std::mem::take(bodies)).await?),
            Call::PayRows(rows) => json(engine.batches.pay_rows(ticket, rows).await?),
            Call::Contacts => {
                self.require_reader(&principal)?;
                json(admin::list(&engine.ledger, Listing::Contacts).await?)
            }
            Call::Schedules => json(schedule::schedules(&engine.ledger, principal).await?),
            Call::SteerSchedule { name, action } => {
                json(schedule::steer_schedule(&engine.ledger, ticket, name, action).await?)
            }
            Call::Wish { wish, reason } => {
                json(Box::pin(admin::wish(ledger, &*engine.nodes, ticket, wish, reason)).await?)
            }
            Call::Request { approval_request_id, timeout_ms } => {
                json(self.wait_for_decision(&ticket, approval_request_id, timeout_ms).await?)
            }
            Call::Events { after, timeout_ms } => {
                json(self.wait_for_events(&ticket, after, timeout_ms).await?)
            }
            Call::Arrivals { network, token, after_block, reference } => {
                let (network, token) = (network.as_deref(), token.as_deref());
                json(engine.reports.arrivals(&principal, network, token, after_block, reference).await?)
            }
            Call::Browser(call) => self.handle_browser(call).await,
            Call::Approvals { pending_only } => {
                json(approvals::list(ledger, &principal, pending_only).await?)
            }
            Call::Decide(decision) => {
                json(self.cast_ballot(decision.approval_request_id, Ballot::Signed(decision)).await?)
            }
            // Approvers may ask for changes too, and the handler checks their role.
            Call::Admin(call @ AdminCall::Change(_)) => self.handle_admin(ticket, call).await,
            Call::Admin(call) if principal == Principal::Admin => self.handle_admin(ticket, call).await,
            Call::Admin(_) => Err(unauthorized("this needs the vault password")),
        }
    }

    async fn handle_browser(&self, call: BrowserCall) -> Result<Box<RawValue>> {
        match call {
            BrowserCall::Enrolment { code } => json(self.open_enrolment(code)?),
            BrowserCall::Enrol { code, credential_id, public_key } => {
                json(self.enrol(code, credential_id, &public_key)?)
            }
            BrowserCall::Request { id, secret } => json(self.request_for_browser(id, secret).await?),
            BrowserCall::Decide { id, secret, decision, assertion } => {
                json(self.decide_with_passkey(id, secret, decision, assertion).await?)
            }
        }
    }

    fn require_reader(&self, principal: &Principal) -> Result<()> {
        let ledger = &self.engine.ledger;
        principal.reader(&ledger.config().settings, ledger.clock().now())?;
        Ok(())
    }

    async fn spend(&self, ticket: Ticket, spend: Spend, busy: &Busy<'_>) -> Result<Paid> {
        if let Err(refusal) = self.check_named_endpoint(spend.rpc_url.as_deref()).await {
            ticket.note_refusal(&self.engine.ledger, "spend", &refusal).await;
            return Err(refusal);
        }
        self.freshen_rate(&ticket.principal).await;
        let paid = spend::spend(&self.engine.payments, ticket, spend).await?;
        if matches!(&paid, Paid::Payment(payment) if !payment.replayed) {
            busy.forgive(CALLS_OF_A_PAYMENT);
        }
        Ok(paid)
    }

    async fn history(&self, principal: &Principal, filter: HistoryFilter) -> Result<Vec<view::Payment>> {
        self.require_reader(principal)?;
        if filter.direction.unwrap_or_default() != Direction::Out && !filter.no_search {
            self.search_incoming(principal, filter.network.as_deref(), filter.wallet.as_deref()).await?;
        }
        self.hub.refresh_all(FRESHEN_LISTING).await;
        let payments = self.engine.reports.history(principal, filter).await?;
        Ok(payments.into_iter().map(|payment| principal.shown(payment)).collect())
    }

    async fn plan_batch(&self, ticket: Ticket, batch: Batch, bodies: Bodies) -> Result<Plan> {
        if ticket.principal == Principal::Nobody {
            return Err(no_credentials());
        }
        self.hub.refresh_all(FRESHEN).await;
        self.engine.batches.plan_batch(ticket, batch, &bodies.upload).await
    }
}
