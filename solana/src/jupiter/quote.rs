//! Simulates a swap, and says what it would cost.

use std::collections::BTreeSet;

use agentpay_protocol::account::AccountId;
use agentpay_protocol::{Code, Error, Result, U256};
use agentpay_rail::{Balance, Quote, QuoteError, QuoteRequest};
use agentpay_rpc::RpcError;
use futures_util::try_join;
use solana_address::Address;
use uuid::Uuid;

use super::effects::{Change, check_simulation, is_in_reach};
use super::route::{WRAPPED_SOL, refused};
use super::transaction::{Recipe, SwapTransaction};
use crate::address::{account, address};
use crate::expiring_quote::expiring_quote;
use crate::failure;
use crate::fees::{self, MAX_COMPUTE_LIMIT, SIGNATURE_FEE};
use crate::mint::TokenAccount;
use crate::node::{Account, Node};
use crate::transaction::{SIGNATURE_BYTES, with_signature};

const TABLE_PROGRAM: Address = Address::from_str_const("AddressLookupTab1e1111111111111111111111111");
const TABLE_HEADER_BYTES: usize = 56;
/// A transaction can lock no more.
const MAX_WRITTEN_ACCOUNTS: usize = 64;

/// The wallet, and its token accounts that the transaction may write to.
struct Own {
    addresses: Vec<Address>,
    accounts: Vec<Option<Account>>,
}

/// Entries are only ever added to a table, so these stay what the transaction's indexes mean.
async fn read_tables(node: &Node, tables: &[AccountId]) -> Result<Vec<Vec<AccountId>>> {
    if tables.is_empty() {
        return Ok(Vec::new());
    }
    let addresses = tables.iter().map(address).collect::<Result<Vec<_>>>()?;
    let mut read = Vec::new();
    for table in node.account_list(&addresses).await? {
        let Some(table) = table.filter(|table| table.owner == TABLE_PROGRAM) else {
            return Err(refused("names a lookup table that the chain does not have"));
        };
        let entries = table.data.get(TABLE_HEADER_BYTES..).unwrap_or_default().chunks_exact(32);
        read.push(entries.filter_map(|entry| Address::try_from(entry).ok()).map(account).collect());
    }
    Ok(read)
}

async fn going_price(node: &Node, written: &[Address]) -> Result<u64> {
    match node.recent_prices(written).await {
        Ok(recent) => Ok(fees::going_price(recent)),
        Err(RpcError::Rejected { .. }) => Ok(0),
        Err(error) => Err(error.into()),
    }
}

impl Own {
    async fn read(node: &Node, transaction: &SwapTransaction<'_>, written: &[Address]) -> Result<Self> {
        let wallet = transaction.wallet;
        let mut certain = vec![wallet];
        for holding in &transaction.route.holdings {
            certain.push(holding.address(&wallet)?);
        }
        let mut own = Self { addresses: Vec::new(), accounts: Vec::new() };
        for (address, account) in written.iter().zip(node.account_list(written).await?) {
            if is_in_reach(account.as_ref(), wallet) || certain.contains(address) {
                own.addresses.push(*address);
                own.accounts.push(account);
            }
        }
        Ok(own)
    }

    fn at(&self, wanted: Address) -> Option<&Account> {
        let position = self.addresses.iter().position(|address| *address == wanted)?;
        self.accounts.get(position)?.as_ref()
    }

    fn tokens_in(&self, holding: Address) -> u64 {
        TokenAccount::read(self.at(holding)).map_or(0, |held| held.amount)
    }
}

fn written_accounts(transaction: &SwapTransaction) -> Result<Vec<Address>> {
    let mut written = BTreeSet::from([transaction.wallet]);
    for holding in &transaction.route.holdings {
        written.insert(holding.address(&transaction.wallet)?);
    }
    for named in transaction.route.accounts.iter().filter(|named| named.is_writable) {
        written.insert(address(&named.address)?);
    }
    if written.len() > MAX_WRITTEN_ACCOUNTS {
        return Err(refused("is too large"));
    }
    Ok(written.into_iter().collect())
}

/// The one that is sold comes first.
fn balances(transaction: &SwapTransaction, own: &Own) -> Result<Vec<Balance>> {
    let wallet = transaction.wallet;
    let mut balances = Vec::new();
    if let Some(token) = &transaction.swap.order.sell {
        let amount = U256::from(own.tokens_in(transaction.route.source.address(&wallet)?));
        balances.push(Balance { token: Some(token.clone()), amount });
    }
    let lamports = own.at(wallet).map_or(0, |account| account.lamports);
    balances.push(Balance { token: None, amount: U256::from(lamports) });
    Ok(balances)
}

struct Needs {
    rent: u64,
    compute_units: u64,
}

async fn simulate(
    node: &Node,
    transaction: &SwapTransaction<'_>,
    recipe: &Recipe,
    own: &Own,
) -> Result<Needs> {
    let raw = with_signature(&transaction.message(recipe, Uuid::nil())?, &[0; SIGNATURE_BYTES])?;
    let simulation = node.simulate_showing(&raw, &own.addresses).await?;
    if let Some(err) = &simulation.err {
        return Err(failure::of_simulated(
            "swap",
            Code::WouldRevert,
            err,
            &simulation.logs.unwrap_or_default(),
        ));
    }
    let Some(after) = simulation.accounts.filter(|after| after.len() == own.addresses.len()) else {
        let message = "the endpoint's simulation shows no accounts, so a swap cannot be checked";
        return Err(Error::new(Code::TransactionRefused, message).hint("an admin can save another endpoint"));
    };
    // What another transaction did meanwhile would pass for this one's doing.
    if node.account_list(&own.addresses).await? != own.accounts {
        let message = "the wallet's balances changed while the swap was simulated";
        return Err(Error::new(Code::RateLimited, message).hint("try again").retryable(true));
    }
    let mut changes = Vec::new();
    for ((address, before), after) in own.addresses.iter().zip(&own.accounts).zip(after) {
        changes.push(Change { address: *address, before: before.clone(), after });
    }
    let rent = check_simulation(transaction.swap, &transaction.wallet, &changes, SIGNATURE_FEE)?;
    Ok(Needs { rent, compute_units: simulation.units_consumed.unwrap_or(MAX_COMPUTE_LIMIT.into()) })
}

pub async fn quote(node: &Node, request: &QuoteRequest<'_>) -> Result<Quote, QuoteError> {
    if !request.is_trusted {
        return Err(
            Error::new(Code::RpcUnavailable, "a swap needs an endpoint that the admin has saved").into()
        );
    }
    let transaction = SwapTransaction::of(request.plan)?;
    let written = written_accounts(&transaction)?;
    let (own, tables, going_price, latest) = try_join!(
        Own::read(node, &transaction, &written),
        read_tables(node, &transaction.route.tables),
        going_price(node, &written),
        async { Ok(node.blockhash().await?) },
    )?;
    let balances = balances(&transaction, &own)?;
    let need = transaction.swap.worst.sold;
    if let Some(have) = balances.first().filter(|have| have.amount < need) {
        return Err(QuoteError::Lacks { have: have.clone(), need });
    }
    // Closing the account would turn it into SOL, past the limits that it has as a token.
    if request.tokens.contains(&account(WRAPPED_SOL))
        && transaction.wrapping_account()?.is_some_and(|wrapping| own.tokens_in(wrapping) > 0)
    {
        return Err(Error::invalid("the wallet holds wrapped SOL, which a swap of SOL would unwrap").into());
    }

    let blockhash = latest.value.blockhash.clone();
    let mut recipe = Recipe { blockhash, compute_limit: MAX_COMPUTE_LIMIT, compute_price: 0, tables };
    let Needs { rent, compute_units } = simulate(node, &transaction, &recipe, &own).await?;
    let fixed_cost = SIGNATURE_FEE.saturating_add(rent);
    let allowed = request.most_fee.map_or(u64::MAX, |most| most.saturating_to());
    recipe.compute_limit = fees::compute_limit(compute_units);
    recipe.compute_price =
        going_price.min(fees::price_within(allowed.saturating_sub(fixed_cost), recipe.compute_limit));
    let cost = fixed_cost.saturating_add(fees::priority_fee(recipe.compute_limit, recipe.compute_price));
    let quote = expiring_quote(request.plan, &latest, &recipe, recipe.compute_limit, cost)?;
    Ok(Quote { balances, ..quote })
}
