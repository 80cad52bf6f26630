//! A treasury on Solana: an owner's associated token account that has the wallet as its delegate.
//!
//! The token program counts the delegated amount down, and nothing but a new approval raises it.

use agentpay_protocol::account::AccountId;
use agentpay_protocol::treasury::{Access, Setup, Source, ToSign};
use agentpay_protocol::{Amount, Error, Result, U256};
use agentpay_rail::{SetupRequest, SetupState, Treasuries, TreasuryReading, unsupported};
use agentpay_rpc::RpcError;
use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use futures_util::try_join;
use serde_json::{Value, json};
use solana_address::Address;
use solana_instruction::AccountMeta;
use spl_token_interface::instruction::TokenInstruction;

use crate::address::{account, address, parse_address};
use crate::mint::{Mint, TOKEN, TOKEN_2022, TokenAccount, associated_account};
use crate::node::{Node, OwnedAccount};
use crate::transaction::amount_of;

/// Further grants are only counted.
const MOST_GRANTS_NAMED: usize = 8;

pub struct Delegates(pub Node);

/// Where an owner keeps one token.
struct Holding {
    owner: Address,
    mint: Mint,
    address: Address,
    /// `None` if the account does not exist, or was handed to somebody else.
    account: Option<TokenAccount>,
}

impl Holding {
    async fn read(node: &Node, owner: &AccountId, mint: &AccountId) -> Result<Self> {
        let (owner, mint) = (address(owner)?, address(mint)?);
        let [older, newer] = [TOKEN, TOKEN_2022].map(|program| associated_account(&owner, &mint, &program));
        let [mint_account, in_older, in_newer] = node.accounts([mint, older, newer]).await?;
        let mint = Mint::read(mint, mint_account.as_ref())?;
        let (address, account) = if mint.program == TOKEN { (older, in_older) } else { (newer, in_newer) };
        let account = TokenAccount::read(account.as_ref()).filter(|account| account.owner == owner);
        Ok(Self { owner, mint, address, account })
    }

    fn delegated_to(&self, wallet: &Address) -> u64 {
        self.account.as_ref().map_or(0, |account| account.delegated_to(wallet))
    }

    fn shown(&self, base_units: u64) -> Amount {
        Amount::from_base(U256::from(base_units), self.mint.decimals)
    }

    /// The instruction is for an owner that is a multisig, or that has no `spl-token`.
    fn to_sign(&self, instructions: String, others: &[Address], data: &[u8]) -> ToSign {
        let mut accounts = vec![AccountMeta::new(self.address, false)];
        accounts.extend(others.iter().map(|other| AccountMeta::new_readonly(*other, false)));
        accounts.push(AccountMeta::new_readonly(self.owner, true));
        let listed = |meta: AccountMeta| {
            let address = meta.pubkey.to_string();
            json!({ "address": address, "is_signer": meta.is_signer, "is_writable": meta.is_writable })
        };
        let document = json!({
            "program": self.mint.program.to_string(),
            "accounts": Value::from_iter(accounts.into_iter().map(listed)),
            "data_base64": BASE64_STANDARD.encode(data),
        });
        ToSign { instructions, document }
    }

    fn approval(&self, wallet: Address, amount: u64) -> ToSign {
        let Self { owner, address, .. } = self;
        let shown = self.shown(amount);
        let mut instructions = format!(
            "The owner of {owner} lets the wallet take {shown} in all, in place of what is left now:\n  \
             spl-token approve {address} {shown} {wallet}"
        );
        let delegate = self.account.as_ref().and_then(|account| account.delegate);
        if let Some((other, _)) = delegate.filter(|(delegate, _)| *delegate != wallet) {
            instructions
                .push_str(&format!("\nAn account has one delegate, so this ends the right of {other}."));
        }
        instructions.push_str("\nOnce that has landed, run this command again.");
        let data = TokenInstruction::ApproveChecked { amount, decimals: self.mint.decimals }.pack();
        self.to_sign(instructions, &[self.mint.address, wallet], &data)
    }

    /// Why the wallet can take nothing, if it cannot.
    fn obstacle(&self, wallet: &Address) -> Option<&'static str> {
        match &self.account {
            None => Some("the owner has no token account for the token"),
            Some(account) if account.delegated_to(wallet) == 0 => {
                Some("the wallet is no delegate of the owner's account; its amount is used up or revoked")
            }
            Some(_) => None,
        }
    }
}

impl Delegates {
    async fn now(&self) -> Result<u64> {
        Ok(self.0.head().await?.timestamp)
    }

    /// The owner's other token accounts that the wallet may take from, in words.
    async fn other_grants(&self, wallet: &Address, holding: &Holding) -> Result<Vec<String>, RpcError> {
        let mut grants = Vec::new();
        for program in [TOKEN, TOKEN_2022] {
            for OwnedAccount { address, account } in self.0.token_accounts(&holding.owner, &program).await? {
                let Some(account) = TokenAccount::read(Some(&account)) else { continue };
                let amount = account.delegated_to(wallet);
                if amount > 0 && address != holding.address {
                    grants.push(format!(
                        "the wallet's key may also take {amount} base units of {} from the owner's account \
                         {address}",
                        account.mint
                    ));
                }
            }
        }
        if let more @ 1.. = grants.len().saturating_sub(MOST_GRANTS_NAMED) {
            grants.truncate(MOST_GRANTS_NAMED);
            grants.push(format!("the wallet's key may take from {more} more of the owner's accounts"));
        }
        Ok(grants)
    }
}

#[async_trait]
impl Treasuries for Delegates {
    async fn set_up(&self, request: &SetupRequest<'_>) -> Result<SetupState> {
        let Setup::Owner { owner } = request.setup else {
            return Err(unsupported("this kind of treasury").hint("on Solana, give --owner ADDRESS"));
        };
        let owner = &account(parse_address(owner)?);
        request.require_key_elsewhere(owner)?;
        if request.period.is_some() {
            return Err(Error::invalid("a delegate on Solana has one amount, which no period renews")
                .hint("leave --every out"));
        }
        let wallet = address(request.wallet)?;
        let holding = Holding::read(&self.0, owner, request.token).await?;
        holding.mint.require_plain()?;
        if holding.account.is_none() {
            let message = format!("{} has no token account for {}", holding.owner, holding.mint.address);
            return Err(Error::invalid(message)
                .hint("give the address of the owner's wallet, not of a token account, and fund it first"));
        }
        let delegated = holding.delegated_to(&wallet);
        let asked = request.limit.map(amount_of).transpose()?;
        if delegated == 0 && asked.is_none() {
            return Err(Error::invalid("the wallet is no delegate of that owner's token account")
                .hint("add --limit AMOUNT, and the command prints what the owner must sign"));
        }
        let source =
            Source { owner: owner.clone(), token: request.token.clone(), access: Access::TokenDelegate };
        Ok(SetupState {
            source: (delegated > 0).then_some(source),
            to_sign: asked.filter(|asked| *asked != delegated).map(|asked| holding.approval(wallet, asked)),
            warnings: Vec::new(),
        })
    }

    /// The chain does not keep what was first approved, so the limit is what is left.
    async fn read(&self, wallet: &AccountId, source: &Source) -> Result<TreasuryReading> {
        let wallet = address(wallet)?;
        let (holding, now) = try_join!(Holding::read(&self.0, &source.owner, &source.token), self.now())?;
        let left = U256::from(holding.delegated_to(&wallet));
        Ok(TreasuryReading {
            balance: U256::from(holding.account.as_ref().map_or(0, |account| account.amount)),
            limit: left,
            left,
            now,
            revoked: holding.obstacle(&wallet).map(String::from),
            ..TreasuryReading::default()
        })
    }

    async fn warnings(&self, wallet: &AccountId, source: &Source) -> Result<Vec<String>> {
        let wallet = address(wallet)?;
        let holding = Holding::read(&self.0, &source.owner, &source.token).await?;
        let mut warnings = match self.other_grants(&wallet, &holding).await {
            Err(error @ RpcError::Rejected { .. }) => {
                vec![format!("the owner's other token accounts could not be checked ({error})")]
            }
            listed => listed?,
        };
        if holding.account.is_some_and(|account| account.is_frozen) {
            warnings.push("the token's issuer has frozen the owner's token account".into());
        }
        Ok(warnings)
    }

    async fn revocation(&self, _: &AccountId, source: &Source) -> Result<ToSign> {
        let holding = Holding::read(&self.0, &source.owner, &source.token).await?;
        let Holding { owner, address, .. } = &holding;
        let instructions =
            format!("The owner of {owner} ends the wallet's right:\n  spl-token revoke {address}");
        Ok(holding.to_sign(instructions, &[], &TokenInstruction::Revoke.pack()))
    }
}
