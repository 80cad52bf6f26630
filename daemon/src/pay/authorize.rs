//! Asks the chain what it takes to make a permit or an authorization that will work.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use agentpay_chain::abi::PERMIT2;
use agentpay_chain::address::chain_id;
use agentpay_chain::authorization::{self, Authorization, Eip712Domain};
use agentpay_chain::calldata::Flow;
use agentpay_chain::node::At;
use agentpay_chain::simulate::would_revert;
use agentpay_chain::{Address, RpcError, typed_data};
use agentpay_protocol::call::Scheme;
use agentpay_protocol::error::variant_name;
use agentpay_protocol::{Code, Error, Result, U256};
use futures_util::try_join;

use super::plan::Plan;
use super::quote::{Inquiry, Quote};
use crate::Engine;
use crate::fetch::purchase;
use crate::principal::random_bytes;

/// An upgrade can change a token's domain, but rarely does.
const DOMAIN_LASTS: Duration = Duration::from_secs(300);

/// Domains that were checked, for contracts that were seen to support the scheme.
#[derive(Default)]
pub struct Domains(Mutex<HashMap<ChainTokenScheme, (Duration, Eip712Domain)>>);

type ChainTokenScheme = (u64, Address, String);

fn paid_by_another_ledger() -> Error {
    let message = "the chain shows that this agent has paid under this idempotency key, in a payment that this \
                   ledger did not sign";
    Error::new(Code::AlreadyPaid, message)
        .hint("if this was a retry, do not pay again; a new payment needs a new key")
}

impl Inquiry<'_> {
    /// A signature that could never be used, or never be followed, would only hold budget.
    async fn require_unused(&self, authorization: &Authorization) -> Result<()> {
        if self.is_used(authorization).await? {
            return Err(would_revert("the signature's nonce is already used"));
        }
        Ok(())
    }

    async fn is_used(&self, authorization: &Authorization) -> Result<bool> {
        match authorization.is_used(&self.node, self.wallet, At::Latest).await {
            Err(RpcError::Rejected { message, .. }) => Err(would_revert(&message)),
            answer => Ok(answer?),
        }
    }

    /// The same key always gives the same nonce, so the token refuses a second payment even if the
    /// ledger is lost. A top-level agent is known by its name, which a new home gives it again.
    fn nonce_of_key(&self, engine: &Engine) -> Result<Option<U256>> {
        let Some(key) = &self.payment.idempotency_key else { return Ok(None) };
        let Some(id) = self.payment.agent else { return Ok(None) };
        let agent = match self.settings.agent(id) {
            Some(agent) if agent.parent.is_none() => agent.name.to_lowercase(),
            _ => id.to_string(),
        };
        let label = serde_json::json!([agent, key]).to_string();
        let nonce = engine.signer.derive_nonce(&self.payment.action.payer.wallet, label.as_bytes());
        Ok(Some(U256::from_be_bytes(nonce.map_err(Error::internal)?)))
    }

    async fn require_permit2_allowance(&self, flow: &Flow) -> Result<()> {
        if self.node.allowance(self.wallet, flow.token, PERMIT2, false, At::Latest).await?.0 >= flow.amount {
            return Ok(());
        }
        let hint = format!(
            "run `agentpay approve --network {} --token {} --spender {PERMIT2} --amount AMOUNT --broadcast`",
            self.network.key(),
            flow.token
        );
        Err(Error::new(
            Code::InsufficientFunds,
            "the seller takes this token through Permit2, whose allowance is too small",
        )
        .hint(hint))
    }

    /// For typed data that an agent wrote itself.
    pub(super) async fn check_authorization(
        &self,
        mut quote: Quote,
        authorization: &Authorization,
    ) -> Result<Quote> {
        self.require_unused(authorization).await?;
        quote.balances = self.token_balances(&[authorization.flow(self.wallet)]).await?;
        quote.block = Some(self.node.head().await?.number);
        Ok(quote)
    }

    /// Turns a plan to authorize into the typed data to sign.
    pub(super) async fn authorize(&self, engine: &Engine, mut quote: Quote) -> Result<Quote> {
        let Plan::Authorize { scheme, flow, valid_for, deadline, nonce } = quote.plan.clone() else {
            return Ok(quote);
        };
        let (chain, clock, witness) = (
            chain_id(&self.network.id)?,
            engine.ledger.clock(),
            purchase::of(self.payment)?.and_then(|it| it.witness()),
        );
        let (key, domains) = ((chain, flow.token, variant_name(&scheme)), || {
            engine.domains.0.lock().unwrap_or_else(PoisonError::into_inner)
        });
        let known = domains()
            .get(&key)
            .filter(|(at, _)| clock.elapsed() < *at + DOMAIN_LASTS)
            .map(|(_, domain)| domain.clone());
        let domain = match known.clone() {
            Some(domain) => domain,
            None => authorization::domain(&self.node, scheme, flow.token, chain).await?,
        };
        let (head, next, balances, ()) = try_join!(
            async { Ok(self.node.head().await?) },
            async { Ok(authorization::next_nonce(&self.node, scheme, &flow, At::Latest).await?) },
            self.token_balances(std::slice::from_ref(&flow)),
            async { if witness.is_some() { self.require_permit2_allowance(&flow).await } else { Ok(()) } },
        )?;
        let deadline = deadline
            .unwrap_or(clock.now().as_second().unsigned_abs().max(head.timestamp).saturating_add(valid_for));
        let (token, owner, to, amount, chosen) =
            (flow.token, Some(self.wallet), flow.to, flow.amount, nonce.or(next));
        let derived = if chosen.is_none() { self.nonce_of_key(engine)? } else { None };
        let nonce =
            chosen.or(derived).map_or_else(|| random_bytes().map(|bytes| U256::from_be_bytes(*bytes)), Ok)?;
        let authorization = Authorization {
            scheme,
            token,
            owner,
            to,
            amount,
            nonce,
            deadline,
            lasts_until: deadline,
            witness,
        };
        if derived.is_some() && self.is_used(&authorization).await? {
            engine.checks.note_sign(&self.payment.lane());
            return Err(paid_by_another_ledger());
        }
        if derived.is_none() && (chosen.is_some() || known.is_none()) {
            self.require_unused(&authorization).await?;
        }
        if known.is_none() {
            domains().insert(key, (clock.elapsed(), domain.clone()));
        }
        let data = authorization.typed_data(&domain);
        let payload = typed_data::read(&data, chain)?.payload.into();
        let is_permit2 = matches!(scheme, Scheme::Permit2 | Scheme::Permit2Transfer);
        let authorization = Some(Authorization { owner: owner.filter(|_| !is_permit2), ..authorization });
        quote.plan = Plan::Signature {
            payload,
            typed_data: Some(data).filter(|_| self.payment.purchase.is_none()),
            authorization,
        };
        Ok(Quote { balances, block: Some(head.number), ..quote })
    }
}
