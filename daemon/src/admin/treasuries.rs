//! Adding, listing and removing the accounts on which wallets draw.

use agentpay_ledger::{Settings, Token};
use agentpay_payments::{NetworkContext, Payments, names};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::admin_reply::NoOutcome;
use agentpay_protocol::treasury::{
    CheckedTreasury, GrantedTreasury, Setup, Treasury, TreasuryOf, TreasuryRemoval, TreasuryStatus,
    TreasuryTerms, TreasuryView,
};
use agentpay_protocol::{Code, Error, Period, Result};
use agentpay_rail::{SetupRequest, unsupported};
use futures_util::future::try_join_all;

use super::edit::Edit;
use crate::rails::RAILS;
use crate::report::treasury_view;

/// With those that are removed and not yet revoked.
const MAX_TREASURIES: usize = 100;

/// A [`TreasuryOf`] with its names looked up.
struct Place<'a> {
    context: NetworkContext<'a>,
    wallet: &'a str,
    token: Token,
    contract: AccountId,
}

impl<'a> Place<'a> {
    fn new(settings: &'a Settings, of: &TreasuryOf) -> Result<Self> {
        let context = NetworkContext::named(RAILS, settings, &of.network)?;
        let wallet = &names::wallet(settings, of.wallet.as_deref())?.account;
        let token = context.token_or_native(&of.token)?;
        let Some(contract) = context.rail.token_of(&token.asset.id) else {
            return Err(Error::invalid(format!("{} is the network's own coin", token.symbol))
                .hint("a wallet draws only tokens from a treasury"));
        };
        Ok(Self { context, wallet, token, contract })
    }

    /// The accounts of all wallets on this network.
    fn own_accounts(&self) -> Vec<AccountId> {
        let wallets = &self.context.settings.wallets;
        wallets.iter().filter_map(|wallet| self.context.account_of(&wallet.account).ok()).collect()
    }

    /// With addresses in place of contacts and of prefixes such as the Safe app's `base:`.
    fn resolved(&self, mut setup: Setup) -> Result<Setup> {
        match &mut setup {
            Setup::Safe { safe: owner, .. } | Setup::Delegator { owner } | Setup::Owner { owner } => {
                *owner = self.context.address(owner)?.into();
            }
            Setup::Delegation { .. } => {}
        }
        Ok(setup)
    }
}

pub fn treasury_tokens(payments: &Payments, network: &str) -> Result<Vec<AccountId>> {
    let config = payments.ledger.config();
    let context = NetworkContext::named(RAILS, &config.settings, network)?;
    let tokens = config.settings.tokens.iter().filter(|token| token.asset.network == context.network.id);
    Ok(tokens.filter_map(|token| context.rail.token_of(&token.asset.id)).collect())
}

/// Asks the chain about a set-up. It saves nothing.
pub async fn check_treasury(payments: &Payments, terms: TreasuryTerms) -> Result<CheckedTreasury> {
    let config = payments.ledger.config();
    let settings = &config.settings;
    let place = Place::new(settings, &terms.of)?;
    let network = place.context.network;
    if place.token.keys.is_empty() {
        return Err(Error::invalid(format!("the token {} is not set up", place.token.symbol))
            .hint("add it with `agentpay admin token set-chain`"));
    }
    let limit = terms.limit.map(|limit| limit.to_base(place.token.decimals)).transpose()?;
    if limit.is_some_and(|limit| limit.is_zero()) {
        return Err(Error::invalid("the limit is zero").hint("`agentpay admin treasury remove` ends a grant"));
    }
    if let Some(float) = terms.float {
        float.to_base(place.token.decimals)?;
    }
    let chain = payments.networks.trusted(network)?;
    let request = SetupRequest {
        wallet: &place.context.account_of(place.wallet)?,
        token: &place.contract,
        setup: &place.resolved(terms.setup)?,
        limit,
        period: terms.every.map(Period::seconds),
        own_accounts: &place.own_accounts(),
    };
    let state = chain.treasuries().ok_or_else(|| unsupported("treasuries"))?.set_up(&request).await?;

    let mut checked = CheckedTreasury { granted: None, to_sign: state.to_sign, warnings: state.warnings };
    let Some(source) = state.source else { return Ok(checked) };
    let current = settings.treasury(place.wallet, &network.id, &place.contract);
    let name = terms.name.map(|name| names::new_name(RAILS, "treasury", &name)).transpose()?;
    let treasury = Treasury {
        name: name.or(current.filter(|current| current.source == source).and_then(|it| it.name.clone())),
        wallet: place.wallet.into(),
        network: network.id.clone(),
        source,
        float: terms.float.or(current.and_then(|current| current.float)),
        is_removed: false,
    };
    let view = treasury_view(&payments.networks, settings, &treasury).await?;
    checked.warnings.extend(view.warnings.clone());
    checked.granted = Some(GrantedTreasury { treasury, view });
    Ok(checked)
}

pub async fn treasuries(payments: &Payments) -> Result<Vec<TreasuryView>> {
    let config = payments.ledger.config();
    let settings = &config.settings;
    try_join_all(
        settings.treasuries.iter().map(|treasury| treasury_view(&payments.networks, settings, treasury)),
    )
    .await
}

/// For the treasury that is in use, or else for the oldest that was removed. It needs no answer from the
/// chain, since the admin must be able to stop drawing at any time.
pub async fn treasury_removal(
    payments: &Payments,
    of: TreasuryOf,
    replaced: bool,
) -> Result<TreasuryRemoval> {
    let config = payments.ledger.config();
    let settings = &config.settings;
    let place = Place::new(settings, &of)?;
    let network = place.context.network;
    let found = settings
        .treasuries_of(place.wallet, &network.id)
        .filter(|treasury| treasury.source.token == place.contract && (treasury.is_removed || !replaced))
        .min_by_key(|treasury| treasury.is_removed);
    let Some(treasury) = found.cloned() else {
        let message =
            format!("the wallet has no such treasury for {} on {}", place.token.symbol, network.key());
        return Err(Error::new(Code::NotFound, message).hint("see `agentpay admin treasury list`"));
    };
    let view = treasury_view(&payments.networks, settings, &treasury).await?;
    let is_revoked = view.status == TreasuryStatus::Revoked;
    let mut removal = TreasuryRemoval { treasury, is_revoked, to_sign: None, warnings: Vec::new() };
    match view.status {
        TreasuryStatus::Revoked => {}
        TreasuryStatus::Unknown => removal.warnings = view.warnings,
        TreasuryStatus::Active | TreasuryStatus::Removed => {
            let chain = payments.networks.trusted(network)?;
            let treasuries = chain.treasuries().ok_or_else(|| unsupported("treasuries"))?;
            let wallet = place.context.account_of(place.wallet)?;
            match treasuries.revocation(&wallet, &removal.treasury.source).await {
                Ok(to_sign) => removal.to_sign = Some(to_sign),
                Err(error) => removal.warnings.push(format!("the revocation cannot be made now: {error}")),
            }
        }
    }
    Ok(removal)
}

impl Edit<'_> {
    /// One that it replaces stays on as removed.
    pub fn set_treasury(&mut self, treasury: Treasury) -> Result<NoOutcome> {
        let context = NetworkContext::of(RAILS, &self.settings, &treasury.network)?;
        let source = &treasury.source;
        for account in [&source.owner, &source.token].into_iter().chain(source.access.contract()) {
            if context.rail.parse_account(account.as_str())? != *account {
                return Err(Error::invalid("the treasury's addresses are not as the daemon spells them"));
            }
        }
        if !self.settings.wallets.iter().any(|wallet| wallet.account == treasury.wallet) {
            return Err(Error::invalid("the treasury is for no wallet of this daemon"));
        }
        let owner = context.show(&source.owner);
        let saved = &mut self.settings.treasuries;
        saved.retain(|other| !other.is_same_grant(&treasury));
        if saved.len() >= MAX_TREASURIES {
            return Err(Error::invalid(format!("at most {MAX_TREASURIES} treasuries can be saved"))
                .hint("remove one with `agentpay admin treasury remove`"));
        }
        for other in saved.iter_mut() {
            if !treasury.is_removed && !other.is_removed && other.is_for_same_token(&treasury) {
                other.is_removed = true;
                self.warnings.push(format!(
                    "{owner} takes the place of an earlier treasury, which the wallet's key can reach until \
                     its owner revokes it; `agentpay admin treasury remove --replaced` gives what to sign"
                ));
            }
        }
        saved.push(treasury);
        Ok(NoOutcome {})
    }

    pub fn forget_treasury(&mut self, treasury: &Treasury) -> NoOutcome {
        self.settings.treasuries.retain(|other| !other.is_same_grant(treasury));
        NoOutcome {}
    }
}
