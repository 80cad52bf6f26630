//! Requests that take asking nodes and services before there is a draft, such as a swap or a bridge.

use agentpay_ledger::{Payment, StepRole, WorkStep};
use agentpay_policy::Purpose;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::call::{Operation, Quantity, Spend, TransactionOptions};
use agentpay_protocol::plan::Plan;
use agentpay_protocol::{Code, Error, Result, U256, Wei};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::checks::{checked_key, checked_labels};
use crate::context::NetworkContext;
use crate::names;
use crate::pay::{Found, Paid, Payments};
use crate::principal::require_scopes_for;
use crate::resolve::resolve;
use crate::retry::{self, Asked};
use crate::ticket::Ticket;

fn check_flags(spend: &Spend) -> Result<()> {
    if spend.network.is_empty() {
        return Err(Error::invalid("this takes no default network").hint("give --network"));
    }
    let has_options = spend.transaction != TransactionOptions::default() || spend.rpc_url.is_some();
    if has_options || spend.reserve || spend.from.is_some() || spend.public_memo.is_some() {
        return Err(Error::invalid(
            "the daemon prices and sends this itself, so it takes no nonce, gas, fee, sender, endpoint, \
             public memo or reservation",
        ));
    }
    Ok(())
}

impl Payments {
    /// An exact allowance for the head to draw on. The head counts the amount, so this counts only its fee.
    pub async fn allowance_step(
        &self,
        head: &Payment,
        token: &AccountId,
        spender: &AccountId,
        amount: U256,
    ) -> Result<WorkStep> {
        let mut draft = self.draft_allowance(head, token, spender, amount)?;
        match self.quote(&draft).await {
            Ok(quoted) => draft.action = quoted.action,
            // Some tokens take a new allowance only once an earlier step has zeroed the old.
            Err(error) if error.code == Code::WouldRevert => {}
            Err(error) => return Err(error),
        }
        Ok(WorkStep::new(StepRole::Allowance, draft))
    }

    /// Zeroes what the head leaves of an allowance. With `only_if_unpaid`, a head that goes through uses all.
    pub fn cleanup_step(
        &self,
        head: &Payment,
        token: &AccountId,
        spender: &AccountId,
        only_if_unpaid: bool,
    ) -> Result<WorkStep> {
        let mut draft = self.draft_allowance(head, token, spender, U256::ZERO)?;
        // It is still made when the agent has been revoked.
        draft.agent = None;
        Ok(WorkStep { only_if_unpaid, ..WorkStep::new(StepRole::Cleanup, draft) })
    }

    fn draft_allowance(
        &self,
        head: &Payment,
        token: &AccountId,
        spender: &AccountId,
        amount: U256,
    ) -> Result<Payment> {
        let operation = Operation::Approve {
            token: token.as_str().into(),
            spender: spender.as_str().into(),
            amount: Quantity::Wei(Wei(amount)),
        };
        let spend = Spend { broadcast: true, ..Spend::new(&head.action.network, operation) };
        let settings = &self.ledger.config().settings;
        let payer = head.action.payer.clone();
        let now = self.ledger.clock().now();
        let mut draft = resolve(self.networks.rails, settings, payer, head.agent, spend, now)?;
        // No request of an agent's is its repeat.
        draft.fingerprint = draft.id.to_string();
        draft.action.purpose = Purpose::Upkeep;
        for leg in &mut draft.action.legs {
            leg.base_units = Wei(U256::ZERO);
        }
        Ok(draft)
    }

    /// Gives a draft that cannot be simulated yet the fee that this much gas would cost today.
    pub async fn estimate_fee(&self, draft: &mut Payment, gas: u64) -> Result<()> {
        let config = self.ledger.config();
        let context = NetworkContext::of(self.networks.rails, &config.settings, &draft.action.network)?;
        let Plan::Transaction { message, .. } = draft.plan()? else { return Ok(()) };
        let calldata_bytes = message.calldata_bytes();
        if message.value.is_zero()
            && let Some(fee) = context.fee_of_paymaster(calldata_bytes)?
        {
            draft.action.fee = Some(fee);
            return Ok(());
        }
        let price = self.networks.trusted(context.network)?.price_ahead(gas, calldata_bytes).await?;
        draft.action.fee = price.map(|price| context.fee(&price, None, calldata_bytes));
        Ok(())
    }

    /// Pays what `plan` drafts. A repeat is known by the request's words, and is answered with no planning.
    pub async fn pay_planned(
        &self,
        ticket: Ticket,
        spend: &Spend,
        plan: impl Future<Output = Result<Payment>>,
    ) -> Result<Paid> {
        let answered = |payment| Paid::Payment(Box::new(Found { payment, is_new: false }));
        let asked = match self.asked(&ticket, spend) {
            Ok(asked) => asked,
            Err(error) => return Err(self.refuse(ticket, None, error).await),
        };
        match self.earlier_answer(&ticket, spend, &asked).await {
            Ok(Some(earlier)) => return Ok(answered(earlier)),
            Ok(None) => {}
            Err(error) => return Err(self.refuse(ticket, None, error).await),
        }
        let draft = match plan.await.and_then(|draft| self.as_asked(&ticket, draft, spend, &asked)) {
            Ok(draft) => draft,
            // An equal request may have been paid meanwhile, with the very funds that are now short.
            Err(error) => match self.earlier_answer(&ticket, spend, &asked).await {
                Ok(Some(earlier)) => return Ok(answered(earlier)),
                _ => return Err(self.refuse(ticket, None, error).await),
            },
        };
        if spend.dry_run {
            return match self.dry_run(&ticket, draft).await {
                Ok(forecast) => Ok(Paid::DryRun(Box::new(forecast))),
                Err(error) => Err(self.refuse(ticket, None, error).await),
            };
        }
        match self.pay_draft(&ticket, draft.clone(), spend.again).await {
            Ok(found) => Ok(Paid::Payment(Box::new(found))),
            Err(error) => Err(self.refuse(ticket, Some(draft), error).await),
        }
    }

    /// Fingerprints are stored, so their form must not change.
    fn asked(&self, ticket: &Ticket, spend: &Spend) -> Result<Asked> {
        let settings = &self.ledger.config().settings;
        let agent = ticket.principal.agent(settings, self.ledger.clock().now())?.id;
        check_flags(spend)?;
        let network = &names::network(settings, &spend.network)?.id;
        let mut request = json!([agent, network, spend.operation, checked_labels(spend.labels.clone())?]);
        request.sort_all_objects();
        Ok(Asked {
            agent: Some(agent),
            key: spend.idempotency_key.clone().map(checked_key).transpose()?,
            fingerprint: hex::encode(&Sha256::digest(request.to_string())[..20]),
        })
    }

    async fn earlier_answer(&self, ticket: &Ticket, spend: &Spend, asked: &Asked) -> Result<Option<Payment>> {
        let Spend { dry_run, again, .. } = *spend;
        if dry_run {
            return Ok(None);
        }
        let (ticket, asked, callers) = (ticket.clone(), asked.clone(), self.callers.clone());
        self.ledger
            .run(move |tx| {
                ticket.check_unused(tx)?;
                retry::earlier(tx, &callers, &ticket, &asked, again)
            })
            .await
    }

    fn as_asked(&self, ticket: &Ticket, mut draft: Payment, spend: &Spend, asked: &Asked) -> Result<Payment> {
        let settings = &self.ledger.config().settings;
        let agent = ticket.principal.agent(settings, self.ledger.clock().now())?;
        require_scopes_for(settings, agent, &draft, draft.plan()?)?;
        draft.labels = checked_labels(spend.labels.clone())?;
        draft.action.category = draft.labels.category.as_deref().map(str::to_lowercase);
        draft.action.has_memo = draft.labels.memo.is_some();
        draft.broadcast = true;
        draft.fingerprint.clone_from(&asked.fingerprint);
        draft.idempotency_key.clone_from(&asked.key);
        Ok(draft)
    }
}
