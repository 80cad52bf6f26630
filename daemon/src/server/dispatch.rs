//! Hands each admitted call to its handler. Refusals are audited here, so that no handler can forget.

use std::sync::Arc;
use std::time::Duration;

use agentpay_chain::address::{chain_id, checksummed, network_id, parse_address};
use agentpay_chain::{http, query};
use agentpay_protocol::admin::AdminCall;
use agentpay_protocol::admin::Listing;
use agentpay_protocol::call::Direction;
use agentpay_protocol::call::{Call, RpcQuery};
use agentpay_protocol::view::{self, Status};
use agentpay_protocol::{Code, Error, Result, frame};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::time::Instant;
use uuid::Uuid;

use super::Server;
use super::bodies::Bodies;
use super::limits::Busy;
use crate::approval::Ballot;
use crate::principal::{require_unfrozen, unauthorized};
use crate::{Paid, Principal, Ticket, names};

/// How long a read waits for the follower to look at the chain first.
const FRESHEN: Duration = Duration::from_millis(1_500);
const MAX_WATCH: Duration = Duration::from_secs(60);
/// How often a watcher checks on its caller and, for a payment that others send, on the chain.
const WATCH_STEP: Duration = Duration::from_millis(500);

fn reply(result: Result<impl Serialize>) -> Result<Value> {
    serde_json::to_value(result?).map_err(Error::internal)
}

impl Server {
    pub(super) async fn dispatch(
        &self,
        ticket: Ticket,
        call: Call,
        busy: &Busy<'_>,
        bodies: &mut Bodies,
    ) -> Result<Value> {
        let audited_as = match &call {
            Call::Spend(spend) => {
                // A payment audits its own refusals, with more to say about them.
                let paid = self.engine.pay(ticket, (**spend).clone()).await;
                if matches!(&paid, Ok(Paid::Payment(payment)) if !payment.replayed) {
                    busy.forgive(8);
                }
                return reply(paid);
            }
            Call::Fetch(fetch) => {
                let fetched = self.fetch(ticket, bodies, (**fetch).clone()).await;
                if fetched
                    .as_ref()
                    .is_ok_and(|it| it.payment.as_ref().is_some_and(|payment| !payment.replayed))
                {
                    busy.forgive(8);
                }
                return reply(fetched);
            }
            Call::Upload { body } => {
                return self.upload(&ticket.principal, bodies, body.clone()).map(|()| json!({}));
            }
            Call::Download => {
                return reply(self.download(&ticket.principal, bodies).await.inspect(|_| busy.forgive(1)));
            }
            Call::ReserveNonce { .. } => Some("reserve_nonce"),
            Call::ReleaseNonce { .. } => Some("release_nonce"),
            Call::Cancel { .. } | Call::SpeedUp { .. } => Some("amend"),
            Call::AddSubAgent(_) | Call::RevokeSubAgent { .. } => Some("sub_agent"),
            Call::Decide(_) => Some("decide"),
            Call::Admin(_) => Some("admin"),
            _ => None,
        };
        let result = self.handle(ticket.clone(), call).await;
        if let (Err(error), Some(method)) = (&result, audited_as) {
            self.engine.note_refusal(&ticket, method, error).await;
        }
        result
    }

    async fn handle(&self, ticket: Ticket, call: Call) -> Result<Value> {
        let (engine, principal) = (&self.engine, ticket.principal.clone());
        if principal == Principal::Nobody && !matches!(call, Call::Status | Call::Decide(_)) {
            return Err(unauthorized("the request has no credentials")
                .hint("send an agent's token or the vault password"));
        }
        match call {
            Call::Status => Ok(self.status()),
            Call::Identity => self.identity(&principal),
            Call::Catalog => {
                principal.reader(&engine.ledger.config().settings, engine.ledger.clock().now())?;
                Ok(
                    json!({ "networks": engine.list(Listing::Networks).await?, "tokens": engine.list(Listing::Tokens).await? }),
                )
            }
            Call::Spend(_) | Call::Fetch(_) | Call::Upload { .. } | Call::Download => {
                Err(Error::internal("the call was not dispatched"))
            }
            Call::Acknowledge { payment_id } => {
                engine.acknowledge(ticket, payment_id).await.map(|()| json!({}))
            }
            Call::Payment { payment_id } => reply(self.fresh_payment(principal, payment_id).await),
            Call::Collect { payment_id } => {
                engine.payment(principal, payment_id).await?;
                reply(engine.resume(payment_id, None).await)
            }
            Call::Watch { payment_id, revision, timeout_ms } => {
                reply(self.watch(ticket, payment_id, revision, Duration::from_millis(timeout_ms)).await)
            }
            Call::Cancel { payment_id } => {
                self.fresh_payment(principal, payment_id).await?;
                reply(engine.cancel(ticket, payment_id).await)
            }
            Call::SpeedUp { payment_id, max_fee_per_gas_wei: max, max_priority_fee_per_gas_wei: tip } => {
                self.fresh_payment(principal, payment_id).await?;
                reply(engine.speed_up(ticket, payment_id, max, tip).await)
            }
            Call::History(filter) => {
                principal.reader(&engine.ledger.config().settings, engine.ledger.clock().now())?;
                if filter.direction.unwrap_or_default() != Direction::Out {
                    let _ = tokio::time::timeout(FRESHEN, self.look_for_incoming()).await;
                }
                self.hub.refresh_all(FRESHEN / 3).await;
                reply(engine.history(&principal, *filter).await)
            }
            Call::Report { by, filter } => engine.spending(principal, *filter, by).await,
            Call::Annotate { payment_id, note, category } => {
                reply(engine.annotate(ticket, payment_id, note, category).await)
            }
            Call::Budget { agent } => {
                self.hub.refresh_all(FRESHEN / 3).await;
                reply(engine.budget(principal, agent).await)
            }
            Call::Allowances => {
                self.hub.refresh_all(FRESHEN).await;
                reply(engine.allowances(principal).await)
            }
            Call::Balance { network, token } => reply(engine.balances(&principal, network, token).await),
            Call::ReserveNonce { network } => engine.reserve_nonce(ticket, &network).await,
            Call::ReleaseNonce { reservation_id } => engine.release_nonce(ticket, reservation_id).await,
            Call::AddSubAgent(terms) => engine.add_sub_agent(ticket, *terms).await,
            Call::RevokeSubAgent { agent } => engine.revoke_sub_agent(ticket, agent).await,
            Call::Rpc { network, rpc_url, query } => self.rpc(&principal, network, rpc_url, query).await,
            Call::Faucet { wallet } => self.faucet(&principal, wallet).await,
            Call::Approvals { pending_only } => engine.approval_requests(ticket, pending_only).await,
            Call::Decide(decision) => {
                reply(engine.cast(decision.approval_request_id, Ballot::Signed(decision)).await)
            }
            Call::Admin(AdminCall::Change(change)) => engine.change(ticket, *change).await,
            Call::Admin(call) if principal == Principal::Admin => self.handle_admin(ticket, call).await,
            Call::Admin(_) => Err(unauthorized("this needs the vault password")),
        }
    }

    async fn handle_admin(&self, ticket: Ticket, call: AdminCall) -> Result<Value> {
        let engine = &self.engine;
        match call {
            AdminCall::Login | AdminCall::Unlock => Ok(json!({})),
            AdminCall::Change(change) => engine.change(ticket, *change).await,
            AdminCall::Preview(change) => engine.preview(*change).await,
            AdminCall::List(listing) => engine.list(listing).await,
            AdminCall::AddWallet { name, source } => self.add_wallet(ticket, &name, source).await,
            AdminCall::ExportKey { wallet, backup_password } => {
                self.export_key(ticket, wallet, backup_password).await
            }
            AdminCall::ChangePassword { password } => self.change_password(ticket, password).await,
            AdminCall::Backup { offset } => self.backup_piece(ticket, offset).await,
            AdminCall::Drain(request) => reply(engine.drain(ticket, request).await),
            AdminCall::Decide { approval_request_id: id, decision, reason } => {
                reply(engine.decide_request(id, decision, reason).await)
            }
            AdminCall::Resume { approval_request_id: id, rpc_url } => reply(engine.resume(id, rpc_url).await),
            AdminCall::ZeroAllowance(request) => reply(engine.zero_allowance(ticket, request).await),
            AdminCall::ExportPolicy => engine.export_policy(),
            AdminCall::ReplayPolicy { text, limit } => engine.replay(&text, limit).await,
            AdminCall::Explain(question) => reply(engine.explain(*question).await),
            AdminCall::Exposure => engine.exposure(!self.access.is_service()).await,
            AdminCall::Audit { after, limit, newest } => engine.audit_entries(after, limit, newest).await,
            AdminCall::VerifyAudit => reply(engine.verify_audit().await),
            AdminCall::Reconcile { network } => {
                self.hub.refresh_all(4 * FRESHEN).await;
                engine.reconcile(network.as_deref()).await
            }
            AdminCall::Rewind { network } => engine.rewind(ticket, &network).await,
            AdminCall::ResetClock => engine.reset_clock(ticket).await,
        }
    }

    fn status(&self) -> Value {
        let ledger = &self.engine.ledger;
        let settings = &ledger.config().settings;
        json!({
            "address": settings.wallets.first().map(|wallet| checksummed(&wallet.account)), "addresses": settings.wallets.iter().map(|wallet| checksummed(&wallet.account)).collect::<Vec<_>>(),
            "pid": std::process::id(),
            "version": env!("CARGO_PKG_VERSION"), "protocol": frame::VERSION, "frozen": settings.frozen,
            "mode": self.access.mode(), "locked": false, "clock_lead_seconds": ledger.clock().lead().as_secs(),
        })
    }

    fn identity(&self, principal: &Principal) -> Result<Value> {
        let settings = &self.engine.ledger.config().settings;
        let agent = principal.agent(settings, self.engine.ledger.clock().now())?;
        Ok(json!({
            "address": checksummed(&agent.wallet), "public_key": self.vault().keys().get(&agent.wallet).map(|key| key.public_key_hex()), "wallet": settings.wallet(&agent.wallet).map(|wallet| &wallet.name), "agent": agent.name,
            "agent_key_id": agent.id, "scopes": agent.scopes, "expires_at": agent.expires_at,
            "frozen": require_unfrozen(settings, &agent.wallet, Some(agent.id)).is_err(),
        }))
    }

    /// One search runs at a time, and goes on when its caller has stopped waiting.
    fn look_for_incoming(&self) -> tokio::task::JoinHandle<()> {
        let (engine, searching) = (Arc::clone(&self.engine), Arc::clone(&self.searching).try_lock_owned());
        tokio::spawn(async move {
            if let (Ok(_turn), Ok(lanes)) = (searching, engine.lanes_in_use(None).await) {
                futures_util::future::join_all(lanes.iter().map(|lane| engine.find_incoming(lane))).await;
            }
        })
    }

    pub(super) async fn fresh_payment(&self, principal: Principal, id: Uuid) -> Result<view::Payment> {
        let (payment, lane) = self.engine.payment(principal.clone(), id).await?;
        if payment.is_final && !payment.holds_budget {
            return Ok(payment);
        }
        self.hub.refresh(&lane, FRESHEN).await;
        Ok(self.engine.payment(principal, id).await?.0)
    }

    /// A change is pushed to the watcher as soon as it is committed.
    async fn watch(
        &self,
        ticket: Ticket,
        id: Uuid,
        revision: u64,
        patience: Duration,
    ) -> Result<view::Payment> {
        let (deadline, mut stopping) = (Instant::now() + patience.min(MAX_WATCH), self.stopping.subscribe());
        let mut changed = std::pin::pin!(self.hub.next_change(id));
        let (payment, lane) = self.engine.payment(ticket.principal.clone(), id).await?;
        if payment.revision > revision {
            return Ok(payment);
        }
        while Instant::now() < deadline && ticket.caller.is_connected() {
            tokio::select! {
                () = &mut changed => break,
                _ = stopping.wait_for(|stopping| *stopping) => break,
                () = tokio::time::sleep_until(deadline.min(Instant::now() + WATCH_STEP)) => {}
            }
            if !matches!(payment.status, Status::PendingApproval | Status::Broadcast)
                || payment.expires_at.is_some_and(|end| end <= self.engine.ledger.clock().now())
            {
                self.hub.refresh(&lane, Duration::ZERO).await;
            }
        }
        Ok(self.engine.payment(ticket.principal, id).await?.0)
    }

    async fn rpc(
        &self,
        principal: &Principal,
        network: Option<String>,
        url: Option<String>,
        query: RpcQuery,
    ) -> Result<Value> {
        let settings = &self.engine.ledger.config().settings;
        let agent = principal.reader(settings, self.engine.ledger.clock().now())?;
        if let (Some(agent), RpcQuery::BroadcastRaw { .. }) = (agent, &query) {
            require_unfrozen(settings, &agent.wallet, Some(agent.id))?;
        }
        let active = || settings.active_network.clone().filter(|_| url.is_none());
        let network = network.or_else(active).map(|name| names::network(settings, &name)).transpose()?;
        let (node, shown) = match (&url, network) {
            (Some(url), _) => (
                self.engine.nodes.named(url, network.map(|network| chain_id(&network.id)).transpose()?)?,
                http::redact(url),
            ),
            (None, Some(network)) => (
                self.engine.trusted_node(network)?,
                network.rpc_urls.first().map_or(network.key().into(), |url| http::redact(url)),
            ),
            (None, None) => {
                return Err(Error::invalid("no network is named, and none is active")
                    .hint("give --network or --rpc-url"));
            }
        };
        let asks_for_chain = matches!(query, RpcQuery::Chain);
        let mut answer = query::answer(&node, &shown, query).await?;
        if asks_for_chain {
            let saved = network.and_then(|network| network.rpc_urls.first()).map(|url| http::redact(url));
            answer["configured"] = json!({ "chainId": network.and_then(|it| chain_id(&it.id).ok()), "chainName": network.map(|it| &it.name), "rpcUrl": saved });
        }
        Ok(answer)
    }

    async fn faucet(&self, principal: &Principal, wallet: Option<String>) -> Result<Value> {
        let settings = &self.engine.ledger.config().settings;
        if settings.network(&network_id(agentpay_sandbox::CHAIN_ID)).is_none() {
            return Err(Error::invalid("this home has no sandbox")
                .hint("make one with `agentpay admin setup --sandbox` in another AGENTPAY_HOME"));
        }
        let account = match principal.reader(settings, self.engine.ledger.clock().now())? {
            Some(agent) => &agent.wallet,
            None => &names::wallet(settings, wallet.as_deref())?.account,
        };
        if !self.engine.ledger.run(|tx| tx.within_daily_share("faucet")).await? {
            return Err(Error::new(Code::RateLimited, "the faucet was used 500 times today")
                .hint("try again tomorrow"));
        }
        self.nodes.sandbox.fund(parse_address(account)?).await?;
        let (usd, eth) =
            (agentpay_sandbox::FAUCET_DOLLARS.to_string(), agentpay_sandbox::FAUCET_COINS.to_string());
        Ok(json!({ "address": checksummed(account), "network": "sandbox", "usd": usd, "eth": eth }))
    }
}
