//! What the chain says of the rows that are still to pay: their fees, and whether the wallet has enough.

use std::collections::{BTreeMap, HashMap, HashSet};

use agentpay_ledger::Agent;
use agentpay_payments::{NetworkContext, treasury};
use agentpay_policy::{Asset, Fee};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::batch::Problem;
use agentpay_protocol::{Amount, Code, Result, U256};

use super::batches::Batches;
use super::order::{Line, Order};
use crate::rails::RAILS;

#[derive(Default)]
pub struct Funds {
    /// The fee of one row of each token.
    fees: BTreeMap<Asset, Fee>,
    /// What a row costs on top as the first to its payee, such as the rent of a token account. By its key.
    first_fees: HashMap<String, Amount>,
    /// What all rows take of each token, with their fees.
    needs: BTreeMap<Asset, Amount>,
    /// What the quote of a row found the wallet to lack.
    shortfall: Option<String>,
    /// A row that would fail has a line, and what the wallet lacks has none.
    pub problems: Vec<Problem>,
}

/// What a transaction costs at today's base fee. Its maximum allows for twice that.
pub fn likely_cost(fee: &Fee, native_decimals: u8) -> Amount {
    let per_gas = fee.max_fee_per_gas.0.saturating_add(fee.max_priority_fee_per_gas.0) >> 1;
    let headroom = U256::from(fee.gas_limit).saturating_mul(fee.max_fee_per_gas.0.saturating_sub(per_gas));
    fee.max_cost.left_after(Amount::from_base(headroom, native_decimals))
}

pub fn add_to(sum: &mut Amount, amount: Amount) {
    *sum = sum.plus(amount);
}

impl Funds {
    pub fn fee_of(&self, order: &Order) -> Option<Fee> {
        let mut fee = self.fees.get(&order.asset)?.clone();
        add_to(&mut fee.max_cost, self.first_fees.get(&order.key).copied().unwrap_or_default());
        Some(fee)
    }

    fn add_need(&mut self, asset: Asset, amount: Amount) {
        add_to(self.needs.entry(asset).or_default(), amount);
    }
}

impl Batches {
    /// Returns each payee's first row, if nothing is wrong with it.
    async fn check_payees<'a>(
        &self,
        context: &NetworkContext<'_>,
        asset: &Asset,
        lines: &[&'a Line],
        funds: &mut Funds,
    ) -> Result<Vec<&'a Line>> {
        let mut seen = HashSet::new();
        let mut firsts = lines.to_vec();
        firsts.retain(|line| seen.insert(&line.order.to));
        let payees: Vec<AccountId> =
            firsts.iter().map(|line| AccountId::from_canonical(&line.order.to)).collect();
        let chain = self.payments.networks.trusted(context.network)?;
        let all_needs = chain.payee_needs(context.rail.token_of(&asset.id).as_ref(), &payees).await?;
        if all_needs.is_empty() {
            return Ok(lines.to_vec());
        }
        let token = context.token_by_id(&asset.id);
        let mut sound = Vec::new();
        for (line, needs) in firsts.into_iter().zip(all_needs) {
            let least = Amount::from_base(needs.least_first_amount, token.decimals);
            if let Some(refusal) = needs.refusal {
                funds.problems.push(Problem { line: Some(line.number), message: refusal.message });
            } else if line.order.amount < least {
                let symbol = &token.symbol;
                let message =
                    format!("its recipient has no account, and it takes {least} {symbol} to open one");
                funds.problems.push(Problem { line: Some(line.number), message });
            } else {
                let first_fee = context.native_amount(needs.first_fee);
                funds.add_need(context.token_at(None).asset, first_fee);
                funds.first_fees.insert(line.order.key.clone(), first_fee);
                sound.push(line);
            }
        }
        Ok(sound)
    }

    /// For the rows of one token. The quote of the smallest stands for all.
    async fn check_token(
        &self,
        agent: &Agent,
        asset: &Asset,
        lines: &[&Line],
        funds: &mut Funds,
    ) -> Result<()> {
        let config = self.ledger.config();
        let context = NetworkContext::of(RAILS, &config.settings, &asset.network)?;
        funds.add_need(asset.clone(), lines.iter().map(|line| line.order.amount).sum());
        let sound = self.check_payees(&context, asset, lines, funds).await?;
        let Some(smallest) = sound.iter().min_by_key(|line| line.order.amount) else { return Ok(()) };
        let draft = smallest.order.draft(&config.settings, agent, self.ledger.clock().now())?;
        match self.payments.quote(&draft).await {
            Ok(quote) => {
                let mut fee = quote.action.fee.unwrap_or_default();
                let first_fee = funds.first_fees.get(&smallest.order.key).copied().unwrap_or_default();
                fee.max_cost = fee.max_cost.left_after(first_fee);
                let all_fees = likely_cost(&fee, context.rail.native_decimals()).times(lines.len() as u64);
                let fee_token = fee.token.as_ref().map(|token| token.asset.clone());
                funds.add_need(fee_token.unwrap_or(context.token_at(None).asset), all_fees);
                funds.fees.insert(asset.clone(), fee);
            }
            Err(error) if error.code == Code::InsufficientFunds => funds.shortfall = Some(error.message),
            Err(error) if error.code == Code::WouldRevert => {
                funds.problems.push(Problem { line: Some(smallest.number), message: error.message });
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// What the wallet lacks of the token, in words.
    async fn shortfall(&self, agent: &Agent, asset: &Asset, funds: &Funds) -> Result<Option<String>> {
        let config = self.ledger.config();
        let context = NetworkContext::of(RAILS, &config.settings, &asset.network)?;
        let contract = context.rail.token_of(&asset.id);
        let token = context.token_at(contract.as_ref());
        let chain = self.payments.networks.trusted(context.network)?;
        let wallet = context.account_of(&agent.wallet)?;
        let saved = contract
            .as_ref()
            .and_then(|token| config.settings.treasury(&agent.wallet, &asset.network, token));
        let (holder, units) = match saved {
            Some(saved) => (
                "the treasury gives",
                treasury::read(chain.as_ref(), &wallet, &saved.source).await?.available(),
            ),
            None => ("the wallet has", chain.balance(&wallet, contract.as_ref()).await?),
        };
        let balance = Amount::from_base(units, token.decimals);
        let need = funds.needs.get(asset).copied().unwrap_or_default();
        if balance >= need {
            return Ok(None);
        }
        let mut fee_tokens = funds.fees.values().filter_map(|fee| fee.token.as_ref());
        let pays_fees = contract.is_none() || fee_tokens.any(|token| token.asset == *asset);
        let with_fees = if pays_fees { ", with fees at today's price" } else { "" };
        Ok(Some(format!("{holder} {balance} {}, and the rows need {need}{with_fees}", token.symbol)))
    }

    pub(super) async fn check_funds(&self, agent: &Agent, lines: &[&Line]) -> Result<Funds> {
        let mut by_asset = BTreeMap::<&Asset, Vec<&Line>>::new();
        for line in lines {
            by_asset.entry(&line.order.asset).or_default().push(line);
        }
        let mut funds = Funds::default();
        for (asset, lines) in by_asset {
            self.check_token(agent, asset, &lines, &mut funds).await?;
        }
        let mut shortfalls = Vec::new();
        for asset in funds.needs.keys() {
            shortfalls.extend(self.shortfall(agent, asset, &funds).await?);
        }
        // A quote that failed has added no fees to the needs.
        if shortfalls.is_empty() {
            shortfalls.extend(funds.shortfall.take());
        }
        funds.problems.extend(shortfalls.into_iter().map(|message| Problem { line: None, message }));
        Ok(funds)
    }
}
