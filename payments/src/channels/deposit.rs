//! The payment that opens a channel or tops it up.

use std::sync::Arc;

use agentpay_ledger::{Channel, Deposit, Payment, Settings, Stage, Tx};
use agentpay_policy::{Action, most_prepaid_calls};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::call::Labels;
use agentpay_protocol::{Error, Result, U256, Wei};
use agentpay_rail::{ChannelOrder, Rails};
use jiff::{SignedDuration, Timestamp};
use uuid::Uuid;

use super::judge::counts_alike;
use super::request::{CallRequest, price_in};
use crate::context::NetworkContext;
use crate::ending;
use crate::float;
use crate::pay::Payments;
use crate::ticket::Ticket;

/// Where the seller suggests no deposit.
const USUAL_CALLS: u64 = 100;
const TICKET_LASTS: SignedDuration = SignedDuration::from_mins(2);

/// A deposit that a call needs. Amounts are in base units.
pub struct Shortfall {
    /// `None` where one has to be opened.
    pub channel: Option<Channel>,
    scope: String,
    least: U256,
    wanted: U256,
    /// One that a person was asked about, and that would do.
    requested: Option<Payment>,
}

fn requested(
    tx: &Tx,
    request: &CallRequest,
    scope: &str,
    call: &Action,
    least: U256,
) -> Result<Option<Payment>> {
    let config = tx.config();
    let mut found = Vec::new();
    for id in tx.undelivered(scope)? {
        let payment = tx.payment(id)?;
        if matches!(payment.stage(), Stage::Waiting | Stage::Cleared)
            && ending::expiry(&payment) > tx.now
            && counts_alike(&config, &payment, call)
            && payment.deposit()?.amount >= least
            && price_in(&payment)?.amount >= request.price()?
        {
            found.push(payment);
        }
    }
    Ok(found.into_iter().max_by_key(|payment| payment.stage() == Stage::Cleared))
}

impl Shortfall {
    /// `total` is the voucher that the channel is to cover. Each top-up doubles what a channel has had, so a
    /// busy one takes few transactions.
    pub fn of(
        tx: &Tx,
        request: &CallRequest,
        scope: &str,
        call: &Action,
        channel: Option<Channel>,
        total: U256,
    ) -> Result<Self> {
        let price = request.price()?;
        let (deposited, unused) = match &channel {
            Some(channel) => {
                let deposited = tx.deposited(channel)?;
                (deposited, deposited.saturating_sub(channel.signed()))
            }
            None => (U256::ZERO, U256::ZERO),
        };
        let least = total.saturating_sub(deposited).max(price);
        let calls = most_prepaid_calls(&tx.config().rules, call, tx, tx.now)
            .map_err(|cause| Error::internal(cause.0))?;
        let by_the_rules = price.saturating_mul(U256::from(calls));
        let most = by_the_rules.min(request.most_unused.unwrap_or(U256::MAX)).saturating_sub(unused);
        let usual = price.saturating_mul(U256::from(USUAL_CALLS));
        let wanted = request.terms()?.suggested_deposit.unwrap_or(usual).max(deposited).min(most);
        let requested = requested(tx, request, scope, call, least)?;
        Ok(Self { channel, scope: scope.into(), least, wanted, requested })
    }

    /// It leaves half of the balance in the wallet, if only for the fees of a forced close.
    pub async fn draft(&self, payments: &Payments, request: &CallRequest) -> Result<Payment> {
        let config = payments.ledger.config();
        let rails = payments.networks.rails;
        let context = NetworkContext::of(rails, &config.settings, &request.draft.action.network)?;
        let token = context.rail.token_of(&request.leg()?.asset.id);
        let chain = payments.networks.trusted(context.network)?;
        let balance = chain.balance(&request.draft.account(), token.as_ref()).await?;
        let float = float::in_reach(&context, chain.as_ref(), &request.draft).await?;
        let amount = self.wanted.min(balance.max(float) >> 1).max(self.least);
        self.draft_of(rails, &config.settings, request, Uuid::now_v7(), amount, payments.ledger.clock().now())
    }

    fn draft_of(
        &self,
        rails: Rails,
        settings: &Settings,
        request: &CallRequest,
        id: Uuid,
        amount: U256,
        now: Timestamp,
    ) -> Result<Payment> {
        let call = &request.draft;
        let context = NetworkContext::of(rails, settings, &call.action.network)?;
        let leg = request.leg()?;
        let terms = request.terms()?;
        let payee = AccountId::from_canonical(&leg.recipient);
        let token = context.rail.token_of(&leg.asset.id);
        let token = token.ok_or_else(|| Error::invalid("a channel holds only tokens"))?;
        let order = match &self.channel {
            Some(channel) => ChannelOrder::TopUp { channel: &channel.on_chain, amount, terms },
            None => ChannelOrder::Open { token, payee: &payee, amount, terms, salt: id },
        };
        let plan = context.rail.channels()?.plan(context.network, &call.account(), order)?;

        let mut payment = Payment { id, created_at: now, plan: Some(plan), ..call.clone() };
        payment.fingerprint = self.scope.clone();
        payment.idempotency_key = None;
        // The other labels are about one call, and the deposit is for many.
        let Labels { memo, category, .. } = call.labels.clone();
        payment.labels = Labels { memo, category, ..Labels::default() };
        let channel = self.channel.as_ref().map_or(id, |channel| channel.id);
        let seller = request.seller.clone();
        payment.deposit = Some(Box::new(Deposit { channel, amount, seller, is_closing: false }));

        let deposit = agentpay_policy::Leg { base_units: Wei(amount), ..leg.clone() };
        let description = format!(
            "deposit {} {} in a channel to {}, for {} at {} a unit",
            deposit.counted(),
            leg.symbol,
            context.show(&payee),
            call.action.service.as_deref().unwrap_or_default(),
            leg.counted(),
        );
        payment.action.legs = vec![deposit];
        payment.summary = context.summary(&payment.action, &call.summary.command, description)?;
        Ok(payment)
    }

    /// Returns the deposit signed, or waiting for a person, or refused after an approval.
    pub async fn make_good(mut self, payments: &Payments, request: &CallRequest) -> Result<Payment> {
        let now = payments.ledger.clock().now();
        let Some(requested) = self.requested.take() else {
            let draft = self.draft(payments, request).await?;
            // The call has used up its request's id.
            let ticket = Ticket {
                id: Uuid::now_v7(),
                expires_at: now + TICKET_LASTS,
                principal: request.ticket.principal.clone(),
                caller: Arc::clone(&request.ticket.caller),
            };
            return Ok(payments.pay_draft(&ticket, draft, true).await?.payment);
        };
        if requested.stage() == Stage::Waiting {
            return Ok(requested);
        }

        // The channel that it was meant for may have closed while the person decided.
        let settings = &payments.ledger.config().settings;
        let (id, amount) = (requested.id, requested.deposit()?.amount);
        let renewed = self.draft_of(payments.networks.rails, settings, request, id, amount, now)?;
        let renew = move |tx: &mut Tx| {
            let mut payment = tx.payment(id)?;
            if payment.stage() == Stage::Cleared {
                payment.plan = renewed.plan;
                payment.deposit = renewed.deposit;
                tx.save(&mut payment)?;
            }
            Ok(payment)
        };
        payments.sign_cleared(payments.ledger.run(renew).await?).await
    }
}
