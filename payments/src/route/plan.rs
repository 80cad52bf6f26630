//! Gives a payment that lacks funds its route, where a rule allows one.

use agentpay_ledger::{Payment, StepRole, Work, WorkStep};
use agentpay_policy::{Asset, Need, Purpose};
use agentpay_protocol::plan::Plan;
use agentpay_protocol::swap::Size;
use agentpay_protocol::view::Forecast;
use agentpay_protocol::{Amount, Code, Error, Result, U256};

use super::sources::{Lack, on_its_way};
use crate::bridge::{BridgeAmount, BridgeTerms};
use crate::context::NetworkContext;
use crate::pay::{Found, Payments};
use crate::swap::SwapTerms;
use crate::ticket::Ticket;
use crate::{claims, float, route_cost};

/// Each takes several questions to nodes and services.
const MOST_ROUTES_TRIED: usize = 4;
/// A transfer cannot be simulated before its funds are there. This covers one of USDC to a new account.
const TRANSFER_GAS: u64 = 100_000;

/// A transfer or a purchase of one token, which the wallet pays from its own balance.
fn is_routable(draft: &Payment, asset: &Asset) -> bool {
    let is_transfer = matches!(draft.summary.command.as_str(), "transfer" | "transfer-native");
    let is_purchase = draft.purchase.is_some() && draft.deposit.is_none();
    let is_fixed = draft.awaits_execution || draft.options.nonce.is_some();
    (is_transfer || is_purchase)
        && !is_fixed
        && draft.work.is_none()
        && draft.action.purpose == Purpose::Spend
        && draft.action.legs.iter().all(|leg| leg.asset == *asset)
        && draft.plan.as_ref().is_some_and(|plan| plan.treasury().is_none())
}

fn pays_its_own_fee(draft: &Payment) -> bool {
    let is_transaction = matches!(draft.plan, Some(Plan::Transaction { .. }));
    is_transaction && draft.means().is_none_or(|means| means.costs_a_fee())
}

/// The most that a funding step takes of the token that it starts from.
fn most_taken(step: &Payment) -> U256 {
    step.summary.amount_wei.0
}

impl Payments {
    /// Whether a route could answer this refusal of the draft, and a rule allows one.
    pub fn may_route(&self, draft: &Payment, refusal: &Error) -> bool {
        let config = self.ledger.config();
        Lack::of(refusal).is_some_and(|lack| is_routable(draft, &lack.asset))
            && float::treasury_for(&config.settings, draft).is_none()
            && !config.rules.allowing_routes(&draft.action).is_empty()
    }

    /// As [`Self::pay_draft`]. A payment that is only signed gets no route, since nobody may ever send it.
    pub async fn pay_or_route(&self, ticket: &Ticket, draft: &Payment, again: bool) -> Result<Found> {
        let is_delivered = draft.broadcast || draft.purchase.is_some();
        let refusal = match self.pay_draft(ticket, draft.clone(), again).await {
            Err(refusal) if is_delivered && self.may_route(draft, &refusal) => refusal,
            outcome => return outcome,
        };
        // Two routes that were planned at once would both count on what the wallet has already.
        let _turn = self.route_turns.lock(draft.lane()).await;
        match Box::pin(self.find_route(draft, refusal)).await {
            Ok((routed, _)) => self.pay_draft(ticket, routed, again).await,
            // Meanwhile the money may have come, or an equal request may have taken the route.
            Err(why) => match self.pay_draft(ticket, draft.clone(), again).await {
                Err(refusal) if refusal.code == Code::InsufficientFunds => Err(why),
                outcome => outcome,
            },
        }
    }

    /// As [`Self::forecast`], with the route that sending it would take.
    pub async fn forecast_or_route(&self, draft: Payment) -> Result<Forecast> {
        match self.forecast(draft.clone()).await {
            Err(refusal) if self.may_route(&draft, &refusal) => {
                Ok(Box::pin(self.find_route(&draft, refusal)).await?.1)
            }
            outcome => outcome,
        }
    }

    /// The draft with the first route that the rules do not deny. It holds and signs nothing.
    async fn find_route(&self, draft: &Payment, mut refusal: Error) -> Result<(Payment, Forecast)> {
        let Some(mut lack) = Lack::of(&refusal) else { return Err(refusal) };
        let (lane, asset, missing) = (draft.lane(), lack.asset.clone(), lack.missing());
        let looking = self.ledger.run(move |tx| {
            Ok((claims::claimed(tx, &lane, &asset)?, on_its_way(tx, &lane.wallet, &asset, missing)?))
        });
        let (claimed, coming) = looking.await?;
        if coming.is_some() {
            return Err(refusal);
        }
        if !claimed.is_zero() {
            lack.have = U256::ZERO;
        }

        let config = self.ledger.config();
        let context = NetworkContext::of(self.networks.rails, &config.settings, &lack.asset.network)?;
        let target = context.token_by_id(&lack.asset.id);
        let allowing = config.rules.allowing_routes(&draft.action);
        let is_usable = |asset: &Asset| allowing.iter().any(|rule| rule.covers_asset(asset));
        let mut sources = self.sources(&draft.action.payer, &target, lack.missing(), is_usable).await;
        sources.retain(|source| source.is_enough);
        sources.truncate(MOST_ROUTES_TRIED);
        let mut first_failure = None;
        for source in &sources {
            match self.try_path(draft, &source.path, &lack).await {
                Ok(found) => return Ok(found),
                Err(failure) => first_failure = first_failure.or(Some(failure)),
            }
        }
        match first_failure {
            Some(failure) if matches!(failure.code, Code::PolicyDenied | Code::Frozen) => {
                return Err(failure);
            }
            Some(failure) => refusal.message += &format!("; a route was tried, but {}", failure.message),
            None => {}
        }
        Err(refusal)
    }

    async fn try_path(&self, draft: &Payment, path: &[Asset], lack: &Lack) -> Result<(Payment, Forecast)> {
        let mut routed = draft.clone();
        routed.action.needs.push(Need::Route);
        routed.broadcast |= routed.purchase.is_none();
        if pays_its_own_fee(draft) {
            self.estimate_fee(&mut routed, TRANSFER_GAS).await?;
        }
        routed.work = Some(Box::new(self.funding(draft, path, lack.missing()).await?));
        let rail = self.networks.rails.of(&lack.asset.network)?;
        let config = self.ledger.config();
        let context = NetworkContext::of(self.networks.rails, &config.settings, &lack.asset.network)?;
        let token = rail.token_of(&lack.asset.id);
        let paymasters = context.network.paymaster_fee().filter(|fee| token.as_ref() == Some(&fee.token));
        if token.is_none() || paymasters.is_some() {
            // The fees of the route and of the payment come out of the very asset that is lacking.
            let of_route = route_cost::by_asset(self.networks.rails, &routed)?.remove(&lack.asset);
            let own = routed.action.fee.as_ref().map(|fee| fee.max_cost);
            // A swap's clean-up has no price yet, and goes out together with the payment.
            let of_cleanup = paymasters.map(|fee| fee.most);
            let decimals = if token.is_none() {
                rail.native_decimals()
            } else {
                context.token_at(token.as_ref()).decimals
            };
            let fees = of_route.into_iter().chain(own).chain(of_cleanup).sum::<Amount>().to_base(decimals)?;
            let need = claims::taken(draft, &lack.asset).saturating_add(fees).max(lack.need);
            routed.work = Some(Box::new(self.funding(draft, path, need.saturating_sub(lack.have)).await?));
        }
        let forecast = self.forecast(routed.clone()).await?;
        Ok((routed, forecast))
    }

    /// The steps along the path, planned from its end: each brings the most that the next can take.
    async fn funding(&self, draft: &Payment, path: &[Asset], mut wanted: U256) -> Result<Work> {
        let mut steps = Vec::new();
        for hop in path.windows(2).rev() {
            let step = self.funding_step(draft, &hop[0], &hop[1], wanted).await?;
            wanted = most_taken(&step);
            steps.insert(0, WorkStep::new(StepRole::Funding, step));
        }
        if let Some(WorkStep { draft: first, .. }) = steps.first_mut()
            && !first.waits_for_steps()
        {
            first.action = self.quote(first).await?.action;
        }
        Ok(Work::new(steps))
    }

    async fn funding_step(&self, draft: &Payment, from: &Asset, to: &Asset, wanted: U256) -> Result<Payment> {
        let payer = &draft.action.payer;
        if from.network == to.network {
            let terms = SwapTerms {
                sell: from.clone(),
                buy: to.clone(),
                size: Size::Buy(wanted),
                max_slippage: None,
            };
            return Box::pin(self.plan_swap(payer.clone(), draft.agent, &terms)).await;
        }
        let mut terms = BridgeTerms {
            from: from.clone(),
            to_network: to.network.clone(),
            recipient: None,
            amount: BridgeAmount::Arriving(wanted),
            fast: true,
            max_fee: None,
        };
        match Box::pin(self.plan_bridge(payer.clone(), draft.agent, &terms)).await {
            // Not every network has the fast speed.
            Err(error) if error.code == Code::InvalidInput => {
                terms.fast = false;
                Box::pin(self.plan_bridge(payer.clone(), draft.agent, &terms)).await
            }
            planned => planned,
        }
    }
}
