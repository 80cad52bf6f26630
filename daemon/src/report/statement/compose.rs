//! Turns movements into the rows, balances, totals and warnings that one reader may see.

use std::collections::{BTreeMap, HashMap};

use agentpay_ledger::{Network, Settings, Token};
use agentpay_payments::Principal;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::books::{MovementKind, StatementBalance, StatementRow, StatementTotal};
use agentpay_protocol::call::Direction;
use agentpay_protocol::timespan::Timespan;
use agentpay_protocol::{Amount, Error, Result, SignedAmount};
use uuid::Uuid;

use super::movement::{Details, Movement};
use super::part::{AssetReading, Gathered, Unread};
use crate::rails::RAILS;
use crate::report::labels::{agent_name, contact_name};

/// One period, over all wallets and networks.
#[derive(Default)]
pub struct Sheet {
    pub rows: Vec<StatementRow>,
    pub balances: Vec<StatementBalance>,
    pub warnings: Vec<String>,
}

pub struct Composer<'a> {
    pub settings: &'a Settings,
    pub reader: &'a Principal,
    /// Rows are shown only for this agent and its sub-agents.
    pub agent: Option<&'a Principal>,
    /// By the id of a batch's request for approval.
    pub batch_voters: &'a HashMap<Uuid, Vec<String>>,
    pub network: &'a Network,
    pub period: &'a Timespan,
}

fn description(movement: &Movement, payment: Option<&Details>) -> String {
    let asked = payment.map(|payment| payment.description.as_str());
    match (movement.origin.kind, asked) {
        (MovementKind::Receive, _) if movement.origin.hash.is_none() && movement.counterparty.is_none() => {
            "received with no transaction to the wallet, as from a contract, a bridge or a faucet".into()
        }
        (MovementKind::Receive, _) => "received".into(),
        (MovementKind::Reverted, Some(asked)) => format!("reverted: {asked}"),
        (MovementKind::Cancelled, Some(asked)) => format!("cancelled: {asked}"),
        (MovementKind::Pull, Some(asked)) => format!("taken under: {asked}"),
        (_, Some(asked)) => asked.into(),
        (_, None) => "no payment in the ledger explains it".into(),
    }
}

fn why_unknown(reading: &AssetReading) -> Option<String> {
    let (what, why) = match (&reading.opening, &reading.closing) {
        (Ok(_), Ok(_)) => return None,
        (Err(why), Ok(_)) => ("The opening balance", why),
        (Ok(_), Err(why)) => ("The closing balance", why),
        (Err(why), Err(_)) => ("The balances", why),
    };
    Some(format!("{what} could not be read ({why}), so the rows were not checked. {}", reading.if_unknown))
}

fn asset<'a>(gathered: &'a Gathered, token: Option<&AccountId>) -> Result<&'a Token> {
    match gathered.assets.get(&token.cloned()) {
        Some(reading) => Ok(&reading.token),
        None => Err(Error::internal("a movement has an unknown token")),
    }
}

impl Composer<'_> {
    pub fn add_to(&self, sheet: &mut Sheet, gathered: &Gathered) -> Result<()> {
        let mut outside = 0;
        for movement in gathered.movements.iter().filter(|movement| self.is_shown(movement)) {
            sheet.rows.push(self.row(gathered, movement)?);
            outside += usize::from(movement.origin.kind == MovementKind::Outside);
        }
        let place = format!("{} on {}", self.wallet_name(gathered), self.network.key());
        let mut symbols_by_problem = BTreeMap::<String, Vec<String>>::new();
        for (token, reading) in &gathered.assets {
            let Some(balance) = self.balance(gathered, token.as_ref(), reading) else { continue };
            if let Some(explanation) = &balance.explanation {
                symbols_by_problem.entry(explanation.clone()).or_default().push(balance.asset.clone());
            }
            sheet.balances.push(balance);
        }
        for (problem, symbols) in symbols_by_problem {
            sheet.warnings.push(format!("{} of {place}: {problem}", symbols.join(", ")));
        }
        if let Some(Unread { what, why, missing }) = &gathered.unread {
            let warning = format!("{what} of {place} were not all read ({why}). {missing} may be missing.");
            sheet.warnings.push(warning);
        }
        if outside > 0 {
            sheet.warnings.push(format!(
                "The rows of kind `outside` left {place} with no payment in the ledger to explain them. \
                 `agentpay admin reconcile` compares the ledger with the chain."
            ));
        }
        Ok(())
    }

    fn wallet_name(&self, gathered: &Gathered) -> String {
        let account = gathered.account.as_str();
        self.settings.wallet(account).map_or(account, |wallet| &wallet.name).into()
    }

    /// As in the history, an agent sees its own payments, its sub-agents', and what came into its wallet.
    fn is_shown(&self, movement: &Movement) -> bool {
        let payment = movement.origin.payment.as_ref();
        let is_of = |who: &Principal| payment.is_some_and(|payment| who.sees_those_of(&payment.payer));
        let sees_everything = !matches!(self.reader, Principal::Agent(_));
        let may_see = sees_everything || movement.direction == Direction::In || is_of(self.reader);
        may_see && self.agent.is_none_or(is_of)
    }

    fn approved_by(&self, payment: &Details) -> Vec<String> {
        let of_batch = payment.batch_approval.and_then(|request| self.batch_voters.get(&request));
        of_batch.filter(|_| payment.voters.is_empty()).unwrap_or(&payment.voters).clone()
    }

    fn row(&self, gathered: &Gathered, movement: &Movement) -> Result<StatementRow> {
        let origin = &movement.origin;
        let payment = origin.payment.as_deref().filter(|payment| self.reader.sees_those_of(&payment.payer));
        let token = asset(gathered, movement.token.as_ref())?;
        // Without a native token, a row that has no fee gives its own.
        let fee_token = asset(gathered, movement.fee.token.as_ref()).unwrap_or(token);
        let counterparty = movement.counterparty.clone().map(String::from);
        let contact = counterparty.as_ref().and_then(|it| contact_name(self.settings, &self.network.id, it));
        let period = self.period;
        let asked_at = payment.map(|payment| payment.created_at).filter(|time| period.contains(*time));
        let signed_amount = movement.signed_amount(token.decimals);
        let fee = Amount::from_base(movement.fee.amount, fee_token.decimals);
        let value_of = |token: &Token, amount| payment?.prices.value_of(&token.asset, amount);
        Ok(StatementRow {
            time: origin.time.or(asked_at).unwrap_or(period.since),
            time_is_estimate: origin.time.is_none(),
            direction: movement.direction,
            kind: origin.kind,
            wallet: self.wallet_name(gathered),
            network: self.network.key().into(),
            agent: payment.and_then(|payment| payment.agent).map(|id| agent_name(self.settings, id)),
            contact: contact.map(String::from),
            internal: counterparty.as_ref().is_some_and(|account| self.settings.wallet(account).is_some()),
            counterparty,
            service: payment.and_then(|payment| payment.service.clone()),
            asset: token.symbol.clone(),
            asset_id: token.asset.id.clone(),
            amount: signed_amount.magnitude(),
            signed_amount,
            fee,
            fee_asset: fee_token.symbol.clone(),
            value_usd: value_of(token, signed_amount.magnitude()),
            fee_usd: value_of(fee_token, fee),
            reference: payment.and_then(|payment| payment.reference.clone()),
            memo: payment.and_then(|payment| payment.memo.clone()).or(origin.senders_memo.clone()),
            category: payment.and_then(|payment| payment.category.clone()),
            note: payment.and_then(|payment| payment.note.clone()),
            approved_by: payment.map(|payment| self.approved_by(payment)).unwrap_or_default(),
            tx_hash: origin.hash.clone(),
            block_number: origin.block,
            payment_id: payment.map(|payment| payment.id),
            description: description(movement, payment),
        })
    }

    /// `None` for an asset that the wallet neither held nor moved.
    fn balance(
        &self,
        gathered: &Gathered,
        token: Option<&AccountId>,
        reading: &AssetReading,
    ) -> Option<StatementBalance> {
        let asset = &reading.token;
        let in_units = |base_units| Amount::from_base(base_units, asset.decimals);
        let mut balance = StatementBalance {
            wallet: self.wallet_name(gathered),
            address: RAILS.show_account(gathered.account.as_str()),
            network: self.network.key().into(),
            asset: asset.symbol.clone(),
            asset_id: asset.asset.id.clone(),
            opening: reading.opening.as_ref().ok().copied().map(in_units),
            opening_block: gathered.opening_block,
            money_in: Amount::ZERO,
            money_out: Amount::ZERO,
            fees: Amount::ZERO,
            not_shown: SignedAmount::ZERO,
            closing: reading.closing.as_ref().ok().copied().map(in_units),
            closing_block: gathered.closing_block,
            difference: None,
            explanation: why_unknown(reading),
        };
        let mut explained = SignedAmount::ZERO;
        for movement in &gathered.movements {
            let effect = movement.effect_on(token, asset.decimals);
            explained = explained.plus(effect);
            if !self.is_shown(movement) {
                balance.not_shown = balance.not_shown.plus(effect);
                continue;
            }
            balance.fees = balance.fees.plus(in_units(movement.fee.paid_in(token)));
            if movement.token.as_ref() == token && movement.direction == Direction::In {
                balance.money_in = balance.money_in.plus(in_units(movement.amount));
            } else if movement.token.as_ref() == token {
                balance.money_out = balance.money_out.plus(in_units(movement.amount));
            }
        }
        if let (Some(opening), Some(closing)) = (balance.opening, balance.closing) {
            let difference = SignedAmount::change(opening, closing).minus(explained);
            balance.difference = Some(difference);
            if !difference.is_zero() {
                let side = if difference.is_negative() { "less" } else { "more" };
                balance.explanation = Some(format!(
                    "The chain's closing balance is {} {side} than the movements explain. {}",
                    difference.magnitude(),
                    reading.if_different
                ));
            }
        }

        let has_rows = !balance.money_in.plus(balance.money_out).plus(balance.fees).is_zero();
        let is_empty = balance.opening == Some(Amount::ZERO) && balance.closing == Some(Amount::ZERO);
        let is_idle = is_empty && balance.explanation.is_none();
        // Only a payment of somebody else has brought such a token in.
        let is_unlisted = token.is_some() && self.settings.token(&asset.asset).is_none();
        (has_rows || !(is_idle || is_unlisted)).then_some(balance)
    }
}

impl Sheet {
    pub fn is_reconciled(&self) -> bool {
        self.balances.iter().all(|balance| balance.difference == Some(SignedAmount::ZERO))
    }

    pub fn totals(&self) -> Vec<StatementTotal> {
        let mut totals = BTreeMap::<&str, StatementTotal>::new();
        for row in &self.rows {
            if !row.fee.is_zero() {
                let total = totals.entry(&row.fee_asset).or_default();
                total.fees = total.fees.plus(row.fee);
                total.net = total.net.plus(SignedAmount::negative(row.fee));
            }
            if row.amount.is_zero() {
                continue;
            }
            let total = totals.entry(&row.asset).or_default();
            total.net = total.net.plus(row.signed_amount);
            if row.internal {
                total.internal = total.internal.plus(row.signed_amount);
            } else if row.direction == Direction::In {
                total.received = total.received.plus(row.amount);
            } else {
                total.spent = total.spent.plus(row.amount);
            }
        }
        totals.into_iter().map(|(asset, total)| StatementTotal { asset: asset.into(), ..total }).collect()
    }
}
