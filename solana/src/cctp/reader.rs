//! What Circle's programs have stored, and the plans that follow from it.

use agentpay_protocol::account::{AccountId, HexBytes};
use agentpay_protocol::attempt::Price;
use agentpay_protocol::cctp::{Attested, BurnTerms, Crossing, Deployment, End, MESSAGE_BYTES};
use agentpay_protocol::plan::{Flow, FlowKind};
use agentpay_protocol::{Code, Error, Result, U256, Wei};
use agentpay_rail::{Burn, CctpReader, MintStep, Minted};
use async_trait::async_trait;
use futures_util::try_join;
use solana_address::Address;
use solana_message::Hash;
use uuid::Uuid;

use super::call::{Call, Kind, Mint, Recipe, TOKEN_ACCOUNT_BYTES, USED_NONCE_BYTES, burn_terms};
use super::programs::{Programs, address_of, table_on};
use crate::address::{account, address};
use crate::fees::SIGNATURE_FEE;
use crate::mint::TokenAccount;
use crate::node::{Account, Commitment, Node};
use crate::outflows::{Fetched, fetch};
use crate::parties::require_an_owner;
use crate::transaction::amount_of;

/// The places of the fields that are read, past the eight bytes that name an account's type.
mod at {
    pub const TRANSMITTER_PAUSED: usize = 136;
    pub const LOCAL_DOMAIN: usize = 137;
    pub const FEE_RECIPIENT: usize = 109;
    pub const REMOTE_MESSENGER: usize = 12;
    pub const MINTER_PAUSED: usize = 72;
    pub const PAIRED_TOKEN: usize = 44;
    pub const TABLE_ENTRIES: usize = 56;
}

const TABLE_PROGRAM: Address = Address::from_str_const("AddressLookupTab1e1111111111111111111111111");
/// Circle has two attesters.
const ATTESTATION_BYTES: usize = 130;
/// The place of the token among a burn's accounts.
const BURNT_TOKEN: usize = 10;

pub struct Reader {
    pub node: Node,
    pub network_id: String,
}

/// Anybody can give lamports to an address, so an account counts only if the program owns it.
fn field<const N: usize>(account: &Option<Account>, program: &Address, at: usize) -> Option<[u8; N]> {
    let account = account.as_ref().filter(|account| account.owner == *program)?;
    account.data.get(at..)?.first_chunk().copied()
}

fn misconfigured(message: String) -> Error {
    Error::invalid(message)
        .hint("an admin checks the --cctp flags of both networks in `agentpay admin chain add`")
}

fn require_usable(held: &TokenAccount, owner: Option<Address>, token_account: &Address) -> Result<()> {
    let problem = if held.is_frozen {
        "is frozen"
    } else if owner.is_some_and(|owner| owner != held.owner) {
        "belongs to somebody else"
    } else {
        return Ok(());
    };
    Err(Error::new(Code::WouldRevert, format!("the recipient's token account, {token_account}, {problem}")))
}

impl Reader {
    /// Fails unless this cluster's programs are `here`, take `there` for its domain, and are running.
    async fn check_programs(&self, here: &End, there: &End) -> Result<()> {
        let programs = Programs::of(&here.deployment)?;
        let (own_domain, other_domain) = (here.deployment.domain, there.deployment.domain);
        let asked =
            [programs.transmitter_state(), programs.minter_state(), programs.remote_messenger(other_domain)];
        let [transmitter, minter, remote] = self.node.accounts(asked).await?;
        if field(&transmitter, &programs.transmitter, at::LOCAL_DOMAIN) != Some(own_domain.to_le_bytes()) {
            let program = programs.transmitter;
            return Err(misconfigured(format!(
                "{program} is not CCTP's transmitter for domain {own_domain}"
            )));
        }
        if field(&remote, &programs.messenger, at::REMOTE_MESSENGER)
            != Some(there.messenger_word.to_be_bytes::<32>())
        {
            let message =
                format!("CCTP's domain {own_domain} is not linked to the messenger of {other_domain}");
            return Err(misconfigured(message));
        }
        let is_running = field(&transmitter, &programs.transmitter, at::TRANSMITTER_PAUSED) == Some([0])
            && field(&minter, &programs.messenger, at::MINTER_PAUSED) == Some([0]);
        if !is_running {
            let message = format!("Circle has paused CCTP on domain {own_domain}");
            return Err(Error::new(Code::WouldRevert, message).hint("nothing was burnt; try again later"));
        }
        Ok(())
    }

    /// Whether the recipient has its token account. It fails if that could not be given the tokens.
    async fn has_token_account(&self, crossing: &Crossing) -> Result<bool> {
        let token_account = address_of(crossing.terms.recipient_word);
        let owner = crossing.recipient.as_ref().map(address).transpose()?;
        let [found] = self.node.accounts([token_account]).await?;
        let Some(held) = TokenAccount::read(found.as_ref()) else { return Ok(false) };
        require_usable(&held, owner, &token_account)?;
        Ok(true)
    }

    async fn mint_call(&self, wallet: &AccountId, crossing: &Crossing, attested: Attested) -> Result<Call> {
        let deployment = crossing.to.deployment.clone();
        let programs = Programs::of(&deployment)?;
        let table = table_on(&self.network_id);
        let [messenger, listed] = self.node.accounts([programs.messenger_state(), address(&table)?]).await?;
        let Some(fee_recipient) = field(&messenger, &programs.messenger, at::FEE_RECIPIENT) else {
            return Err(misconfigured(format!("{} is not CCTP's messenger", programs.messenger)));
        };
        let listed = listed.filter(|listed| listed.owner == TABLE_PROGRAM).map(|listed| listed.data);
        let entries = listed.as_ref().and_then(|data| data.get(at::TABLE_ENTRIES..)).unwrap_or_default();
        let entries = entries.chunks_exact(32).filter_map(|entry| Address::try_from(entry).ok());
        let mint = Mint {
            source_domain: crossing.from.deployment.domain,
            source_token: crossing.from.token_word,
            recipient_account: crossing.terms.recipient_word,
            fee_recipient: account(Address::new_from_array(fee_recipient)),
            attested,
            table,
            table_entries: entries.map(account).collect(),
        };
        Ok(Call { wallet: wallet.clone(), deployment, kind: Kind::Mint(mint) })
    }

    async fn require_mint_fits(&self, crossing: &Crossing) -> Result<()> {
        let message = HexBytes(vec![0; MESSAGE_BYTES]);
        let sample = Attested { message, attestation: HexBytes(vec![0; ATTESTATION_BYTES]) };
        let any_wallet = account(Address::new_from_array([1; 32]));
        let call = self.mint_call(&any_wallet, crossing, sample).await?;
        let recipe = Recipe { blockhash: Hash::default().to_string(), compute_limit: 0, compute_price: 0 };
        call.message(&recipe, Uuid::nil()).map(drop)
    }
}

#[async_trait]
impl CctpReader for Reader {
    async fn burn(&self, wallet: &AccountId, crossing: &Crossing) -> Result<Burn> {
        let Crossing { from, to, terms, .. } = crossing;
        amount_of(terms.amount)?;
        self.check_programs(from, to).await?;
        // Burnt tokens go to nobody, which the books write as their mint.
        let token = from.deployment.token.clone();
        let kind = FlowKind::Transfer;
        let flow = Flow { to: token.clone(), token, owner: wallet.clone(), amount: terms.amount, kind };
        let call =
            Call { wallet: wallet.clone(), deployment: from.deployment.clone(), kind: Kind::Burn(*terms) };
        Ok(Burn { plan: call.into_plan(vec![flow])?, gas_after_allowance: None })
    }

    async fn burn_in(&self, deployment: &Deployment, hash: &str, _sent: &Flow) -> Result<Option<BurnTerms>> {
        let Fetched::Landed(landed) = fetch(&self.node, hash).await? else { return Ok(None) };
        let accounts = landed.accounts();
        for instruction in &landed.transaction.message.instructions {
            let token = instruction.accounts.get(BURNT_TOKEN).and_then(|index| accounts.get(*index));
            if accounts.get(instruction.program_id_index) == Some(&deployment.messenger.as_str())
                && token == Some(&deployment.token.as_str())
                && let Ok(data) = bs58::decode(&instruction.data).into_vec()
            {
                return Ok(burn_terms(&data));
            }
        }
        Ok(None)
    }

    async fn check_mint(&self, crossing: &Crossing) -> Result<Option<Price>> {
        let Crossing { from, to, terms, .. } = crossing;
        amount_of(terms.amount)?;
        let (_, _, has_account) = try_join!(
            self.check_programs(to, from),
            self.require_mint_fits(crossing),
            self.has_token_account(crossing)
        )?;
        let programs = Programs::of(&to.deployment)?;
        let [pair] =
            self.node.accounts([programs.token_pair(from.deployment.domain, from.token_word)]).await?;
        if field(&pair, &programs.messenger, at::PAIRED_TOKEN) != Some(programs.local_token().to_bytes()) {
            let message = format!("CCTP on Solana would not mint {} for this burn", programs.token);
            return Err(misconfigured(message));
        }
        if let Some(recipient) = &crossing.recipient {
            let recipient = address(recipient)?;
            let [found] = self.node.accounts([recipient]).await?;
            require_an_owner(&recipient, found.as_ref())?;
        }

        // The wallet's own account must keep its rent too.
        let (nonce_rent, least) = try_join!(self.node.rent(USED_NONCE_BYTES), self.node.rent(0))?;
        let mut cost = U256::from(SIGNATURE_FEE) + U256::from(nonce_rent) + U256::from(least);
        if !has_account {
            cost += U256::from(SIGNATURE_FEE) + U256::from(self.node.rent(TOKEN_ACCOUNT_BYTES).await?);
        }
        Ok(Some(Price { surcharge: Wei(cost), ..Price::default() }))
    }

    async fn mint(&self, wallet: &AccountId, crossing: &Crossing, attested: &Attested) -> Result<MintStep> {
        if self.has_token_account(crossing).await? {
            let call = self.mint_call(wallet, crossing, attested.clone()).await?;
            return Ok(MintStep::Mint(call.into_plan(Vec::new())?));
        }
        let Some(owner) = crossing.recipient.clone() else {
            let token_account = address_of(crossing.terms.recipient_word);
            return Err(Error::invalid(format!(
                "the recipient has yet to open its token account, {token_account}"
            )));
        };
        let deployment = crossing.to.deployment.clone();
        let call = Call { wallet: wallet.clone(), deployment, kind: Kind::OpenAccount { owner } };
        Ok(MintStep::OpenAccount(call.into_plan(Vec::new())?))
    }

    async fn minted(&self, deployment: &Deployment, nonce: U256, seen_by: Option<u64>) -> Result<Minted> {
        let programs = Programs::of(deployment)?;
        let finalized = self.node.tip(Commitment::Finalized).await?.slot;
        let [used] = self.node.accounts([programs.used_nonce(nonce)]).await?;
        let confirmed = self.node.tip(Commitment::Confirmed).await?.slot;
        if field::<1>(&used, &programs.transmitter, 0).is_none() {
            // A node that lags shows nothing of a later block.
            return Ok(seen_by.filter(|slot| confirmed < *slot).map_or(Minted::No, Minted::By));
        }
        let slot = seen_by.unwrap_or(confirmed);
        Ok(if finalized >= slot { Minted::Finally } else { Minted::By(slot) })
    }
}
