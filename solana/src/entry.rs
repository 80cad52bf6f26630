//! A wallet's money as its books count it: SOL, and the tokens in its associated token accounts.

use std::collections::HashMap;

use agentpay_rpc::RpcError;
use serde_json::json;
use solana_address::Address;

use crate::activity::addresses_of;
use crate::landed::Landed;
use crate::mint::{TOKEN, TOKEN_2022, TokenAccount, associated_account};
use crate::movements::Movements;
use crate::node::{Account, AtSlot, Commitment, MAX_DATA_BYTES, Node, RpcResult};

/// The most that `getMultipleAccounts` takes.
const ACCOUNTS_PER_CALL: usize = 100;

/// Where a wallet keeps one asset. Every transaction that changes the balance names this address.
#[derive(Clone, Copy)]
pub struct Holding {
    /// `None` for SOL.
    pub mint: Option<Address>,
    pub address: Address,
}

/// One transaction in one wallet's books.
pub struct Entry {
    pub movements: Movements,
    /// The wallet's own signature, if it signed. A sponsored transaction has another as its id.
    pub signature: Option<String>,
    /// By mint, with `None` for SOL.
    balances_before: HashMap<Option<String>, u64>,
}

fn is_associated(account: &str, wallet: &Address, mint: &str) -> bool {
    let (Ok(account), Ok(mint)) = (account.parse::<Address>(), mint.parse()) else { return false };
    [TOKEN, TOKEN_2022].iter().any(|program| associated_account(wallet, &mint, program) == account)
}

/// Anybody can open a further token account in the wallet's name. It is never spent from, so it counts as a
/// party of its own.
fn disown_other_token_accounts(landed: &mut Landed, wallet: &Address) {
    let accounts: Vec<String> = landed.accounts().into_iter().map(String::from).collect();
    let owner = Some(wallet.to_string());
    let meta = &mut landed.meta;
    for balance in meta.pre_token_balances.iter_mut().chain(&mut meta.post_token_balances).flatten() {
        let account = accounts.get(balance.account_index);
        if balance.owner == owner && !account.is_some_and(|it| is_associated(it, wallet, &balance.mint)) {
            balance.owner = account.cloned();
        }
    }
}

impl Entry {
    /// For a transaction that the node has listed.
    pub async fn read(node: &Node, id: &str, wallet: &Address) -> RpcResult<Self> {
        match node.transaction(id).await? {
            Some(landed) => Ok(Self::of(landed, wallet)),
            None => Err(RpcError::Unavailable(format!("it lists the transaction {id}, and lacks it"))),
        }
    }

    pub(crate) fn of(mut landed: Landed, wallet: &Address) -> Self {
        disown_other_token_accounts(&mut landed, wallet);
        let wallet = wallet.to_string();
        let mut balances_before = HashMap::new();
        for (account, lamports) in landed.accounts().into_iter().zip(&landed.meta.pre_balances) {
            if account == wallet {
                balances_before.insert(None, *lamports);
            }
        }
        for balance in landed.meta.pre_token_balances.iter().flatten() {
            if balance.owner.as_ref() == Some(&wallet) {
                balances_before.insert(Some(balance.mint.clone()), balance.amount);
            }
        }
        Self {
            movements: Movements::of(&landed, &wallet),
            signature: landed.signature_of(&wallet).map(String::from),
            balances_before,
        }
    }

    /// For a holding that the transaction names. A token account that did not exist held nothing.
    pub fn balance_before(&self, holding: &Holding) -> u64 {
        let mint = holding.mint.map(|mint| mint.to_string());
        self.balances_before.get(&mint).copied().unwrap_or(0)
    }
}

/// SOL comes first. An address that is no mint on this cluster is passed over.
pub async fn holdings(node: &Node, wallet: &Address, mints: &[Address]) -> RpcResult<Vec<Holding>> {
    let addresses = addresses_of(node, wallet, mints).await?;
    let mut holdings = vec![Holding { mint: None, address: *wallet }];
    for mint in mints {
        for program in [TOKEN, TOKEN_2022] {
            let address = associated_account(wallet, mint, &program);
            if addresses.contains(&address) {
                holdings.push(Holding { mint: Some(*mint), address });
            }
        }
    }
    Ok(holdings)
}

/// A holding's balance in a finalized block.
#[derive(Clone, Copy)]
pub struct FinalBalance {
    pub holding: Holding,
    pub amount: u64,
    pub slot: u64,
}

pub async fn final_balances(node: &Node, wallet: &Address, all: &[Holding]) -> RpcResult<Vec<FinalBalance>> {
    let options = json!({
        "commitment": Commitment::Finalized,
        "encoding": "base64",
        "dataSlice": { "offset": 0, "length": MAX_DATA_BYTES },
    });
    let mut balances = Vec::new();
    for part in all.chunks(ACCOUNTS_PER_CALL) {
        let addresses: Vec<String> = part.iter().map(|holding| holding.address.to_string()).collect();
        let answer: AtSlot<Vec<Option<Account>>> =
            node.call("getMultipleAccounts", json!([addresses, options])).await?;
        if answer.value.len() != part.len() {
            return Err(RpcError::Unavailable("it left out an account".into()));
        }
        for (holding, account) in part.iter().zip(answer.value) {
            let amount = match holding.mint {
                None => account.map(|account| account.lamports),
                Some(_) => {
                    let held = TokenAccount::read(account.as_ref());
                    held.filter(|held| held.owner == *wallet).map(|held| held.amount)
                }
            };
            let slot = answer.context.slot;
            balances.push(FinalBalance { holding: *holding, amount: amount.unwrap_or(0), slot });
        }
    }
    Ok(balances)
}
