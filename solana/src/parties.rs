//! The accounts on both sides of a transfer, and whether it can be made between them.

use agentpay_protocol::{Error, Result};
use solana_address::Address;

use crate::mint::{Mint, TOKEN, TOKEN_2022, TokenAccount, associated_account, is_mint, is_token_program};
use crate::node::{Account, Node};
use crate::transaction::Transfer;

pub struct Parties {
    pub wallets_lamports: u64,
    pub payee: Option<Account>,
    pub token: Option<TokenSides>,
}

pub struct TokenSides {
    pub mint: Mint,
    pub source: Option<TokenAccount>,
    pub destination: Option<TokenAccount>,
}

fn lamports(account: Option<&Account>) -> u64 {
    account.map_or(0, |account| account.lamports)
}

/// Only the associated token account counts, since only that one is spent from.
pub async fn balance(node: &Node, owner: Address, mint: Option<Address>) -> Result<u64> {
    let Some(mint) = mint else {
        let [account] = node.accounts([owner]).await?;
        return Ok(lamports(account.as_ref()));
    };
    let held = node.accounts([TOKEN, TOKEN_2022].map(|program| associated_account(&owner, &mint, &program)));
    let found = held.await?.iter().find_map(|account| TokenAccount::read(account.as_ref()));
    Ok(found.map_or(0, |account| account.amount))
}

/// Money that is sent to a mint, a token account or a program is lost, or as good as lost.
pub fn require_an_owner(to: &Address, payee: Option<&Account>) -> Result<()> {
    let Some(payee) = payee else { return Ok(()) };
    let ask = "ask the payee for their wallet's address";
    if payee.executable {
        return Err(Error::invalid(format!("the recipient {to} is a program, and not a wallet")).hint(ask));
    }
    if !is_token_program(&payee.owner) {
        return Ok(());
    }
    if is_mint(&payee.data) {
        return Err(
            Error::invalid(format!("the recipient {to} is a token's mint, and not a wallet")).hint(ask)
        );
    }
    let hint = match TokenAccount::read(Some(payee)) {
        Some(account) => format!("it belongs to {}; if that is the payee, pay that address", account.owner),
        None => ask.into(),
    };
    Err(Error::invalid(format!("the recipient {to} is a token account, and not a wallet")).hint(hint))
}

impl TokenSides {
    fn require_open(&self, transfer: &Transfer) -> Result<()> {
        let mint = self.mint.address;
        for (account, owner) in [(&self.source, transfer.owner), (&self.destination, transfer.to)] {
            let Some(account) = account else { continue };
            if account.is_frozen {
                let message = format!("the issuer of {mint} has frozen the token account of {owner}");
                return Err(Error::invalid(message).hint("nothing was signed"));
            }
            // The older program lets an associated account be handed to somebody else.
            if account.owner != owner {
                let message = format!("the token account of {owner} for {mint} belongs to {}", account.owner);
                return Err(Error::invalid(message).hint("nothing was signed"));
            }
        }
        if self.destination.is_none() && transfer.terms.is_sent_by_payee {
            let message = format!("the payee {} has no token account for {mint}", transfer.to);
            return Err(Error::invalid(message).hint("a purchase cannot create one, so tell the seller"));
        }
        Ok(())
    }
}

impl Parties {
    /// In one call, though the mint's program is not known before it.
    pub async fn read(node: &Node, transfer: &Transfer) -> Result<Self> {
        let Transfer { from, owner, to, .. } = *transfer;
        let Some(mint) = transfer.mint else {
            let [wallet, payee] = node.accounts([from, to]).await?;
            require_an_owner(&to, payee.as_ref())?;
            return Ok(Self { wallets_lamports: lamports(wallet.as_ref()), payee, token: None });
        };
        let older = [owner, to].map(|party| associated_account(&party, &mint, &TOKEN));
        let newer = [owner, to].map(|party| associated_account(&party, &mint, &TOKEN_2022));
        let asked = [from, to, mint, older[0], older[1], newer[0], newer[1]];
        let [wallet, payee, mint_account, held @ ..] = node.accounts(asked).await?;
        require_an_owner(&to, payee.as_ref())?;
        let mint = Mint::read(mint, mint_account.as_ref())?;
        mint.require_plain()?;
        let held = if mint.program == TOKEN { &held[..2] } else { &held[2..] };
        let source = TokenAccount::read(held[0].as_ref());
        let destination = TokenAccount::read(held[1].as_ref());
        let token = TokenSides { mint, source, destination };
        token.require_open(transfer)?;
        Ok(Self { wallets_lamports: lamports(wallet.as_ref()), payee, token: Some(token) })
    }

    /// Whether the chain shows anything of the payee.
    pub fn knows_payee(&self) -> bool {
        self.payee.is_some() || self.token.as_ref().is_some_and(|token| token.destination.is_some())
    }
}
