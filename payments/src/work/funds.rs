//! Whether the wallet can pay for a whole work, before any of it is signed.

use std::collections::BTreeMap;

use agentpay_ledger::{Ledger, Payment, StepRole, Tx};
use agentpay_policy::Asset;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::{Amount, Error, Result, U256};

use crate::context::NetworkContext;
use crate::names;
use crate::networks::Networks;

#[derive(Default)]
struct Needs {
    /// By network and token. The native token is `None`.
    base_units: BTreeMap<(String, Option<AccountId>), U256>,
    paymasters_fees: Vec<(Asset, Amount)>,
}

impl Needs {
    fn add(&mut self, draft: &Payment, token: Option<&AccountId>, amount: U256) {
        if !amount.is_zero() {
            let need = self.base_units.entry((draft.action.network.clone(), token.cloned())).or_default();
            *need = need.saturating_add(amount);
        }
    }

    fn add_fee(&mut self, networks: &Networks, draft: &Payment) -> Result<()> {
        self.add(draft, None, native_fee(networks, draft)?);
        self.paymasters_fees.extend(draft.action.fee_as_amount().map(|(asset, most)| (asset.clone(), most)));
        Ok(())
    }

    fn add_transfers(&mut self, draft: &Payment) {
        let Some(Plan::Transaction { message, flows, .. }) = &draft.plan else { return };
        self.add(draft, None, message.value);
        for flow in flows.iter().filter(|flow| flow.is_transfer_from(&message.from)) {
            self.add(draft, Some(&flow.token), flow.amount);
        }
    }

    /// What a payment is funded with is not there yet. Its own quote looks for that later.
    fn add_own(&mut self, networks: &Networks, draft: &Payment, is_funded: bool) -> Result<()> {
        if !is_funded {
            self.add_transfers(draft);
        }
        let sends_coin =
            matches!(&draft.plan, Some(Plan::Transaction { message, .. }) if !message.value.is_zero());
        if is_funded && sends_coin { Ok(()) } else { self.add_fee(networks, draft) }
    }

    fn add_steps(&mut self, networks: &Networks, head: &Payment) -> Result<()> {
        let mut is_funded = false;
        for step in head.steps().iter().filter(|step| step.is_unstarted()) {
            self.add_own(networks, &step.draft, is_funded || has_funding(&step.draft))?;
            self.add_steps(networks, &step.draft)?;
            is_funded |= step.role == StepRole::Funding;
        }
        Ok(())
    }
}

fn has_funding(draft: &Payment) -> bool {
    draft.steps().iter().any(|step| step.role == StepRole::Funding)
}

fn native_fee(networks: &Networks, draft: &Payment) -> Result<U256> {
    let Some(fee) = draft.action.fee.as_ref().filter(|fee| fee.token.is_none()) else {
        return Ok(U256::ZERO);
    };
    let decimals = networks.rails.of(&draft.action.network)?.native_decimals();
    fee.max_cost.to_base(decimals).map_err(Error::internal)
}

/// The drafts of the completions that the wallet's other work still has to pay for.
fn promised(tx: &Tx, head: &Payment) -> Result<Vec<Payment>> {
    let mut drafts = Vec::new();
    for other in tx.payments(&tx.open_works()?)? {
        if other.id != head.id
            && other.action.payer.wallet == head.action.payer.wallet
            && let Some(step) = other.completion().filter(|step| step.is_unstarted())
        {
            drafts.push(step.draft.clone());
        }
    }
    Ok(drafts)
}

pub(crate) async fn require_funds(ledger: &Ledger, networks: &Networks, head: &Payment) -> Result<()> {
    let mut needs = Needs::default();
    if head.waits_for_steps() {
        needs.add_own(networks, head, has_funding(head))?;
    }
    needs.add_steps(networks, head)?;
    let own = head.clone();
    for draft in ledger.run(move |tx| promised(tx, &own)).await? {
        if needs.base_units.contains_key(&(draft.action.network.clone(), None)) {
            needs.add_fee(networks, &draft)?;
        }
    }

    let config = ledger.config();
    for (asset, most) in &needs.paymasters_fees {
        let context = NetworkContext::of(networks.rails, &config.settings, &asset.network)?;
        let token = context.rail.token_of(&asset.id);
        let decimals = context.token_at(token.as_ref()).decimals;
        let need = needs.base_units.entry((asset.network.clone(), token)).or_default();
        *need = need.saturating_add(most.to_base(decimals)?);
    }
    // A person may have taken hours since the mint was first checked.
    if let Some(transit) = head.transit().filter(|_| !head.waits_for_steps()) {
        let network = names::stored_network(&config.settings, &transit.crossing.to.network)?;
        networks.trusted(network)?.cctp()?.check_mint(&transit.crossing).await?;
    }
    // Tokens come before the native one, since a lack of them is the clearer thing to say.
    for ((network, token), need) in needs.base_units.iter().rev() {
        let context = NetworkContext::of(networks.rails, &config.settings, network)?;
        let account = context.account_of(&head.action.payer.wallet)?;
        let have = networks.trusted(context.network)?.balance(&account, token.as_ref()).await?;
        if have < *need {
            let mut why = String::new();
            if token.is_none() {
                why = format!(" for its steps on {}, with the highest possible fees", context.network.key());
            }
            return Err(context.insufficient_funds(&account, token.as_ref(), have, *need, &why));
        }
    }
    Ok(())
}
