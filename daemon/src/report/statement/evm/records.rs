//! What the ledger knows of one period on one network.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use agentpay_evm::address::{parse_address, parse_hash, token_address};
use agentpay_evm::convert::{account, address};
use agentpay_evm::{Address, B256, tempo};
use agentpay_ledger::{Network, Payment, Reach, Token};
use agentpay_policy::{FeeToken, Leg};
use agentpay_protocol::attempt::Mined;
use agentpay_protocol::books::MovementKind;
use agentpay_protocol::call::Scheme;
use agentpay_protocol::gasless::PaymasterCharge;
use agentpay_protocol::plan::{Authorization, Flow, FlowKind};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Result, U256};
use jiff::Timestamp;

use super::blocks::Window;
use super::transfer::Transfer;
use crate::report::heading::{local_counterparty, moved_legs};
use crate::report::labels::{claimed_hash, incoming_hash};
use crate::report::statement::movement::{Details, Fee, details, kind_of, traded_legs};
use crate::report::statement::part::{MOST_PAYMENTS, require_room, token_of_leg};

/// A payment whose transaction is in a block.
pub struct MinedPayment {
    pub details: Arc<Details>,
    pub kind: MovementKind,
    pub wallet: Address,
    pub counterparty: Address,
    pub hash: B256,
    pub block: u64,
    pub index: u64,
    pub fee: Fee,
    pub transfers: Vec<Transfer>,
    /// What a treasury paid for the wallet, as if it had come in and gone out again.
    pub passed_through: Vec<Transfer>,
    /// Those by which a paymaster took the fee.
    pub fee_transfers: Vec<Transfer>,
    /// It is not so for a user operation or an adopted pull, which lie in somebody else's transaction.
    pub is_whole_transaction: bool,
    /// A swap's logs name a pool, and a bridge's a minter. The ledger knows neither.
    pub has_unknown_party: bool,
}

/// A signature with which somebody else takes tokens once. The ledger does not know in which block.
pub struct SignedPayment {
    pub details: Arc<Details>,
    pub is_purchase: bool,
    pub is_confirmed: bool,
    /// With the amount that the ledger counts, which for `upto` may be less than `most`.
    pub transfer: Transfer,
    pub most: U256,
    /// Without it, whoever uses the signature chooses the payee.
    pub has_fixed_payee: bool,
    pub eip3009_nonce: Option<B256>,
    pub r: B256,
    pub signed_at_block: Option<u64>,
    pub proven_hash: Option<B256>,
    pub claimed_hash: Option<B256>,
}

/// Tokens that an earlier search for the history found to have come in.
pub struct Arrival {
    pub hash: B256,
    pub time: Timestamp,
    pub transfer: Transfer,
}

/// An allowance's owner, token and spender, and the block from which it may be in force.
type AllowanceKey = (Address, Address, Address, u64);

pub struct Records {
    pub window: Window,
    wallets: Vec<Address>,
    /// The network's assets, and those of the period's payments. `None` is the native token.
    pub assets: BTreeMap<Option<Address>, Token>,
    pub mined: Vec<MinedPayment>,
    pub signed: Vec<SignedPayment>,
    /// Transactions that the ledger has not yet seen mined, by their hashes.
    pub in_flight: HashMap<B256, Arc<Details>>,
    pub arrivals: Vec<Arrival>,
    allowances: BTreeMap<AllowanceKey, Arc<Details>>,
}

fn transfer_of(leg: &Leg, from: Address, to: Address) -> Transfer {
    Transfer { token: token_address(&leg.asset.id), from, to, amount: leg.base_units.0 }
}

/// A fee that a treasury paid comes in with the amount, and leaves as the wallet's own would.
fn add_fee(passed_through: &mut Vec<Transfer>, fee: Transfer) {
    let is_alike = |it: &&mut Transfer| (it.token, it.from, it.to) == (fee.token, fee.from, fee.to);
    match passed_through.iter_mut().find(is_alike) {
        Some(drawn) => drawn.amount = drawn.amount.saturating_add(fee.amount),
        None if fee.amount.is_zero() => {}
        None => passed_through.push(fee),
    }
}

/// A log shows only who got the tokens, so whoever got this fee stands for the paymaster too.
fn paymasters_allowances(mined: &Mined) -> Vec<Flow> {
    let Some(PaymasterCharge { left: Some(left), transfers, .. }) = mined.findings.paymaster.as_deref()
    else {
        return Vec::new();
    };
    let mut allowances = vec![left.clone()];
    for transfer in transfers {
        allowances.push(Flow { to: transfer.to.clone(), ..left.clone() });
    }
    allowances
}

fn fee_of_paymaster(transfers: &[Transfer]) -> Fee {
    let mut fee = Fee::default();
    for transfer in transfers {
        fee.token = transfer.token.map(account);
        fee.amount = fee.amount.saturating_add(transfer.amount);
    }
    fee
}

impl Records {
    pub fn new(window: Window, wallets: &[Address], assets: Vec<Token>) -> Self {
        Self {
            window,
            wallets: wallets.to_vec(),
            assets: assets.into_iter().map(|token| (token_address(&token.asset.id), token)).collect(),
            mined: Vec::new(),
            signed: Vec::new(),
            in_flight: HashMap::new(),
            arrivals: Vec::new(),
            allowances: BTreeMap::new(),
        }
    }

    /// It takes in the span of every closed payment that [`Self::add`] does not pass over.
    pub fn reach(&self, network: &str) -> Option<Reach> {
        let blocks = self.window.blocks.as_ref().ok()?;
        let ends_since = self.window.period.since.as_second().try_into().unwrap_or(0);
        Some(Reach { network: network.into(), begins: blocks.clone(), ends_since })
    }

    /// Payments must come oldest first. One that has nothing to do with the period is passed over.
    pub fn add(&mut self, payment: &Payment) -> Result<()> {
        let Some(plan) = &payment.plan else { return Ok(()) };
        let wallet = address(&payment.account())?;
        if let Some(mined) = &payment.mined {
            self.add_mined(payment, wallet, mined)?;
        } else if !self.wallets.contains(&wallet) || payment.is_void() {
            return Ok(());
        } else if let Some(authorization) = plan.authorization() {
            self.add_signature(payment, wallet, authorization)?;
        } else if !payment.is_final {
            for (.., signed) in payment.versions() {
                self.in_flight.insert(parse_hash(&signed.hash)?, details(payment));
            }
        }
        require_room(self.mined.len() + self.signed.len())
    }

    fn add_mined(&mut self, payment: &Payment, wallet: Address, mined: &Mined) -> Result<()> {
        let receipt = &mined.receipt;
        let is_confirmed = payment.status == Status::Confirmed;
        if is_confirmed && self.wallets.contains(&wallet) {
            for flow in payment.plan()?.flows(&payment.account()).iter().chain(&mined.findings.flows) {
                self.add_allowance(payment, flow, receipt.block_number)?;
            }
            for flow in paymasters_allowances(mined) {
                self.add_allowance(payment, &flow, receipt.block_number)?;
            }
        }
        if !self.window.contains(Some(receipt.block_number), payment.created_at) {
            return Ok(());
        }
        let mut legs = if is_confirmed { moved_legs(payment)? } else { Vec::new() };
        let mut transfers = Vec::new();
        let mut passed_through = Vec::new();
        if let Some((sold, bought)) = traded_legs(payment).filter(|_| self.wallets.contains(&wallet)) {
            let exchange = parse_address(&sold.recipient)?;
            self.add_asset(&sold);
            self.add_asset(&bought);
            transfers = vec![transfer_of(&sold, wallet, exchange), transfer_of(&bought, exchange, wallet)];
            legs.clear();
        }
        for (leg, treasury) in &legs {
            let mut transfer = transfer_of(leg, wallet, parse_address(&leg.recipient)?);
            if let Some(treasury) = treasury {
                let owner = address(treasury)?;
                if transfer.to != wallet {
                    self.add_asset(leg);
                    passed_through.extend([transfer_of(leg, owner, wallet), transfer]);
                }
                transfer.from = owner;
            }
            // The whole deposit left the wallet, and what came back is a movement of its own.
            if let Some(deposit) = &payment.deposit {
                transfer.to = tempo::channel::ESCROW;
                transfer.amount = deposit.amount;
            }
            if !transfer.amount.is_zero() && self.wallets.iter().any(|own| transfer.involves(*own)) {
                self.add_asset(leg);
                transfers.push(transfer);
            }
        }
        if self.wallets.contains(&wallet) || !transfers.is_empty() {
            let mut fee_transfers = Vec::new();
            for flow in mined.findings.paymaster.iter().flat_map(|charge| &charge.transfers) {
                let token = Some(address(&flow.token)?);
                fee_transfers.push(Transfer {
                    token,
                    from: wallet,
                    to: address(&flow.to)?,
                    amount: flow.amount,
                });
            }
            let is_operation = payment.plan()?.is_user_operation();
            let fee = if is_operation {
                fee_of_paymaster(&fee_transfers)
            } else {
                self.fee_of(payment, receipt.fee_wei.0)
            };
            if let Some(source) = payment.plan()?.treasury().filter(|it| it.access.is_sent_by_owner()) {
                let token = fee.token.as_ref().map(address).transpose()?;
                let from = address(&source.owner)?;
                add_fee(&mut passed_through, Transfer { token, from, to: wallet, amount: fee.amount });
            }
            self.mined.push(MinedPayment {
                details: details(payment),
                kind: kind_of(payment),
                wallet,
                counterparty: parse_address(&local_counterparty(payment))?,
                hash: parse_hash(&receipt.tx_hash)?,
                block: receipt.block_number,
                index: receipt.transaction_index,
                fee,
                transfers,
                passed_through,
                fee_transfers,
                has_unknown_party: payment.swap().is_some() || payment.transit().is_some(),
                is_whole_transaction: !is_operation && (!payment.adopted || !receipt.fee_wei.0.is_zero()),
            });
        }
        Ok(())
    }

    fn fee_of(&mut self, payment: &Payment, wei: U256) -> Fee {
        let Some(FeeToken { asset, symbol, .. }) = payment.action.fee_token().cloned() else {
            return Fee::native(wei);
        };
        let address = token_address(&asset.id);
        let token =
            Token { asset, keys: Vec::new(), symbol, decimals: tempo::builtin::DECIMALS, checked: false };
        self.assets.entry(address).or_insert(token);
        Fee { token: address.map(account), amount: wei.div_ceil(Network::TEMPO_FEE_STEP) }
    }

    fn add_signature(&mut self, payment: &Payment, wallet: Address, signed: &Authorization) -> Result<()> {
        let signature = payment.attempts().first().and_then(|attempt| attempt.signed.as_ref());
        let Some(r) = signature.and_then(|it| it.signature.first_chunk::<32>()) else { return Ok(()) };
        let flow = signed.flow(&payment.account());
        if flow.kind != FlowKind::Transfer {
            return self.add_allowance(payment, &flow, payment.signed_at_block.unwrap_or(0));
        }
        let is_signed_within = self.window.contains(payment.signed_at_block, payment.created_at);
        let is_signed_before =
            payment.signed_at_block.unwrap_or(0) <= self.window.opening_block().unwrap_or(0);
        let is_valid_within = i128::from(signed.deadline) >= i128::from(self.window.period.since.as_second());
        let is_carried_over = is_signed_before && is_valid_within;
        if !is_signed_within && !is_carried_over {
            return Ok(());
        }
        let is_eip3009 = signed.scheme != Scheme::Permit2Transfer;
        let proven_hash = payment.purchase.as_ref().and_then(|purchase| purchase.tx_hash.as_deref());
        // A split purchase has a transfer for each payee.
        for leg in &payment.action.legs {
            self.add_asset(leg);
            self.signed.push(SignedPayment {
                details: details(payment),
                is_purchase: payment.purchase.is_some(),
                is_confirmed: payment.status == Status::Confirmed,
                transfer: transfer_of(leg, wallet, parse_address(&leg.recipient)?),
                most: signed.amount,
                has_fixed_payee: signed.has_fixed_payee(),
                eip3009_nonce: is_eip3009.then(|| signed.nonce.into()),
                r: B256::from(*r),
                signed_at_block: payment.signed_at_block,
                proven_hash: proven_hash.and_then(|hash| hash.parse().ok()),
                claimed_hash: claimed_hash(payment).and_then(|hash| hash.parse().ok()),
            });
        }
        Ok(())
    }

    /// Of the allowances from before the period, only each spender's last is kept.
    fn add_allowance(&mut self, payment: &Payment, flow: &Flow, block: u64) -> Result<()> {
        let Ok(blocks) = &self.window.blocks else { return Ok(()) };
        if flow.kind != FlowKind::Transfer && !flow.amount.is_zero() && block < blocks.end {
            let since = block.max(blocks.start - 1);
            let key = (address(&flow.owner)?, address(&flow.token)?, address(&flow.to)?, since);
            self.allowances.insert(key, details(payment));
        }
        Ok(())
    }

    fn add_asset(&mut self, leg: &Leg) {
        self.assets.entry(token_address(&leg.asset.id)).or_insert_with(|| token_of_leg(leg));
    }

    pub fn add_arrival(&mut self, arrival: &Payment) -> Result<()> {
        let wallet = address(&arrival.account())?;
        let (Some(leg), Some(hash)) = (arrival.action.legs.first(), incoming_hash(arrival)) else {
            return Ok(());
        };
        let is_wanted = self.wallets.contains(&wallet) && self.window.period.contains(arrival.created_at);
        if is_wanted && self.arrivals.len() < MOST_PAYMENTS {
            self.add_asset(leg);
            let transfer = transfer_of(leg, parse_address(&leg.recipient)?, wallet);
            self.arrivals.push(Arrival { hash: parse_hash(hash)?, time: arrival.created_at, transfer });
        }
        Ok(())
    }

    /// The payment that last allowed this spender to take the transfer's token, up to a block.
    pub fn allowance_for(&self, transfer: &Transfer, spender: Address, block: u64) -> Option<&Arc<Details>> {
        let token = transfer.token?;
        let key = |block| (transfer.from, token, spender, block);
        let (_, details) = self.allowances.range(key(0)..=key(block)).next_back()?;
        Some(details)
    }
}
