//! What a transfer would cost, with the blockhash that it is to be signed under.

use agentpay_protocol::{Amount, Code, Error, Result, U256};
use agentpay_rail::{Balance, Quote, QuoteError, QuoteRequest};
use agentpay_rpc::RpcError;
use futures_util::try_join;
use uuid::Uuid;

use crate::address::{NATIVE_DECIMALS, account};
use crate::expiring_quote::expiring_quote;
use crate::failure;
use crate::fees::{self, Bid, SIGNATURE_FEE};
use crate::mint::{TOKEN, TOKEN_2022, associated_account};
use crate::node::Node;
use crate::parties::Parties;
use crate::transaction::{Recipe, SIGNATURE_BYTES, TokenRecipe, Transfer, with_signature};

/// Enough for a new token account and the longest memo.
const SIMULATED_UNITS: u32 = 400_000;
/// Half as much again as x402's own client takes for a transfer with a short memo.
const PURCHASE_UNITS: u32 = 30_000;
/// The official clients bid this where the seller pays.
const SPONSORED_PRICE: u64 = 1;
/// Far more than the rent of an account without data, so a balance above it needs no look at that.
const CLEAR_OF_RENT: u64 = 100_000_000;

struct Quoter<'a> {
    node: &'a Node,
    transfer: Transfer,
    parties: Parties,
    bid: Bid,
}

fn sol(lamports: u64) -> Amount {
    Amount::from_base(U256::from(lamports), NATIVE_DECIMALS)
}

/// It is asked for before the mint's program is known, so it names the token accounts of both.
async fn going_price(node: &Node, transfer: &Transfer, bid: Bid) -> Result<u64> {
    if transfer.is_sponsored() || bid.compute_price.is_some() {
        return Ok(0);
    }
    let Transfer { from, owner, to, .. } = *transfer;
    let mut written = vec![from];
    match &transfer.mint {
        Some(mint) => {
            for program in [TOKEN, TOKEN_2022] {
                written.extend([owner, to].map(|party| associated_account(&party, mint, &program)));
            }
        }
        None => written.push(to),
    }
    match node.recent_prices(&written).await {
        Ok(recent) => Ok(fees::going_price(recent)),
        // Without a priority fee it may take longer, or be signed again.
        Err(RpcError::Rejected { .. }) => Ok(0),
        Err(error) => Err(error.into()),
    }
}

pub async fn quote(node: &Node, request: &QuoteRequest<'_>) -> Result<Quote, QuoteError> {
    // Whoever says when a blockhash ends decides when its payment may be signed again.
    if !request.is_trusted {
        let message = "a payment on Solana needs an endpoint that the admin has saved";
        return Err(Error::new(Code::RpcUnavailable, message).into());
    }
    let transfer = Transfer::of(request.plan)?;
    let latest = async { Ok(node.blockhash().await?) };
    let bid = Bid::of(request.options)?;
    let (parties, latest, going_price) =
        try_join!(Parties::read(node, &transfer), latest, going_price(node, &transfer, bid))?;
    let quoter = Quoter { node, transfer, parties, bid };
    let balances = quoter.balances();
    if !quoter.transfer.is_draw() {
        quoter.require_amount(&balances)?;
    }

    let rent = quoter.rent_for_payee().await?;
    let fixed_cost = if quoter.transfer.is_sponsored() { 0 } else { SIGNATURE_FEE.saturating_add(rent) };
    let mut recipe = quoter.recipe(latest.value.blockhash.clone());
    let known_cost = quoter.cost(fixed_cost, &recipe);
    quoter.require_lamports(known_cost).await?;
    recipe.compute_limit = quoter.compute_limit(&recipe).await?;
    recipe.compute_price =
        quoter.compute_price(going_price, recipe.compute_limit, fixed_cost, request.most_fee);
    let cost = quoter.cost(fixed_cost, &recipe);
    if cost > known_cost {
        quoter.require_lamports(cost).await?;
    }

    let quote = expiring_quote(request.plan, &latest, &recipe, recipe.compute_limit, cost)?;
    Ok(Quote { balances, warnings: quoter.warnings(rent), ..quote })
}

impl Quoter<'_> {
    /// The wallet's own. Unless it is a draw, the one that the amount is taken from comes first.
    fn balances(&self) -> Vec<Balance> {
        let mut balances = Vec::new();
        if let Some(token) = self.parties.token.as_ref().filter(|_| !self.transfer.is_draw()) {
            let amount = token.source.as_ref().map_or(0, |source| source.amount);
            balances.push(Balance { token: Some(account(token.mint.address)), amount: U256::from(amount) });
        }
        balances.push(Balance { token: None, amount: U256::from(self.parties.wallets_lamports) });
        balances
    }

    fn require_amount(&self, balances: &[Balance]) -> Result<(), QuoteError> {
        let need = U256::from(self.transfer.amount);
        match balances.first() {
            Some(have) if have.amount < need => Err(QuoteError::Lacks { have: have.clone(), need }),
            _ => Ok(()),
        }
    }

    fn creates_payees_account(&self) -> bool {
        self.parties.token.as_ref().is_some_and(|token| token.destination.is_none())
    }

    async fn rent_for_payee(&self) -> Result<u64> {
        match &self.parties.token {
            Some(token) if self.creates_payees_account() => {
                Ok(self.node.rent(token.mint.account_bytes()).await?)
            }
            _ => Ok(0),
        }
    }

    /// An account must hold nothing at all, or at least its rent.
    async fn require_lamports(&self, cost: u64) -> Result<(), QuoteError> {
        let have = self.parties.wallets_lamports;
        let sent = self.transfer.lamports_sent();
        let need = sent.saturating_add(cost);
        let Some(left) = have.checked_sub(need) else {
            let have = Balance { token: None, amount: U256::from(have) };
            return Err(QuoteError::Lacks { have, need: U256::from(need) });
        };
        let leaves_little = need > 0 && (1..CLEAR_OF_RENT).contains(&left);
        let opens_with_little = self.parties.payee.is_none() && (1..CLEAR_OF_RENT).contains(&sent);
        if !leaves_little && !opens_with_little {
            return Ok(());
        }
        let least = self.node.rent(0).await?;
        if opens_with_little && sent < least {
            let message = format!(
                "the recipient {} holds no SOL, and Solana opens no account with less than {} SOL (its rent)",
                self.transfer.to,
                sol(least)
            );
            return Err(Error::invalid(message).hint("send at least that").into());
        }
        if leaves_little && left < least {
            let message = format!(
                "the wallet would keep {} SOL, and an account must keep {} SOL (its rent) or nothing",
                sol(left),
                sol(least)
            );
            let hint = format!("send SOL to {}", self.transfer.from);
            return Err(Error::new(Code::InsufficientFunds, message).hint(hint).into());
        }
        Ok(())
    }

    fn cost(&self, fixed_cost: u64, recipe: &Recipe) -> u64 {
        if self.transfer.is_sponsored() {
            return 0;
        }
        fixed_cost.saturating_add(fees::priority_fee(recipe.compute_limit, recipe.compute_price))
    }

    /// It bids nothing yet, unless the request fixes the whole fee, as one that empties the wallet must.
    fn recipe(&self, blockhash: String) -> Recipe {
        let token = self.parties.token.as_ref().map(|token| TokenRecipe {
            is_token_2022: token.mint.program == TOKEN_2022,
            decimals: token.mint.decimals,
            creates_payees_account: self.creates_payees_account(),
        });
        let compute_limit = self.bid.compute_limit.unwrap_or(SIMULATED_UNITS);
        let compute_price = self.bid.compute_limit.and(self.bid.compute_price).unwrap_or(0);
        Recipe { blockhash, compute_limit, compute_price, token }
    }

    async fn compute_limit(&self, recipe: &Recipe) -> Result<u32> {
        // A seller simulates it anyway, and only a memo of its own makes the units hard to foresee.
        let terms = &self.transfer.terms;
        if terms.is_sent_by_payee && terms.memo.is_none() {
            return Ok(PURCHASE_UNITS);
        }
        let message = self.transfer.message(recipe, Uuid::nil())?;
        let simulation = self.node.simulate(&with_signature(&message, &[0; SIGNATURE_BYTES])?).await?;
        if let Some(err) = &simulation.err {
            return Err(failure::of_simulation(err, &simulation.logs.unwrap_or_default()));
        }
        match (self.bid.compute_limit, simulation.units_consumed) {
            (None, Some(units)) if units > 0 => Ok(fees::compute_limit(units)),
            _ => Ok(recipe.compute_limit),
        }
    }

    /// Where the going price is more than the rules allow or the wallet has, it bids what it can.
    fn compute_price(&self, going: u64, compute_limit: u32, fixed_cost: u64, most_fee: Option<U256>) -> u64 {
        if self.transfer.is_sponsored() {
            return SPONSORED_PRICE;
        }
        if let Some(given) = self.bid.compute_price {
            return given;
        }
        let allowed = most_fee.map_or(u64::MAX, |most| most.saturating_to());
        let spare = self.parties.wallets_lamports.saturating_sub(self.transfer.lamports_sent());
        going.min(fees::price_within(allowed.min(spare).saturating_sub(fixed_cost), compute_limit))
    }

    fn warnings(&self, rent: u64) -> Vec<String> {
        let Transfer { to, amount, .. } = self.transfer;
        let mut warnings = Vec::new();
        if !to.is_on_curve() && !self.parties.knows_payee() {
            warnings.push(format!(
                "no key can sign for {to}, and the chain knows nothing of it; unless it is a \
                 program's vault, it is mistyped"
            ));
        }
        if rent > 0 {
            warnings.push(format!(
                "its fee includes {} SOL of rent for the payee's new token account",
                sol(rent)
            ));
        }
        if let Some(token) = &self.parties.token
            && let fee @ 1.. = token.mint.transfer_fee(amount)
        {
            let shown = |units: u64| Amount::from_base(U256::from(units), token.mint.decimals);
            warnings.push(format!(
                "the token takes a transfer fee of up to {} from the amount, so the payee may receive \
                 only {}",
                shown(fee),
                shown(amount.saturating_sub(fee))
            ));
        }
        warnings
    }
}
