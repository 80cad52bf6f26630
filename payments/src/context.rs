//! Tokens, amounts and accounts of one network, in the terms of the rules and of people.

use agentpay_ledger::{Network, Settings, Token};
use agentpay_policy::{Action, Asset, Fee, FeeToken, Leg};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::attempt::Price;
use agentpay_protocol::payment_link::{LinkedToken, PaymentLink};
use agentpay_protocol::plan::{Flow, FlowKind};
use agentpay_protocol::route::{SHORTAGE, Shortage};
use agentpay_protocol::text::quoted;
use agentpay_protocol::view::Summary;
use agentpay_protocol::{Amount, Code, Error, Result, U256, Wei};
use agentpay_rail::{Rail, Rails};

use crate::names;

#[derive(Clone, Copy)]
pub struct NetworkContext<'a> {
    rails: Rails,
    pub rail: &'static dyn Rail,
    pub settings: &'a Settings,
    pub network: &'a Network,
}

impl<'a> NetworkContext<'a> {
    pub fn new(rails: Rails, settings: &'a Settings, network: &'a Network) -> Result<Self> {
        Ok(Self { rails, rail: rails.of(&network.id)?, settings, network })
    }

    /// For a network's stored id.
    pub fn of(rails: Rails, settings: &'a Settings, id: &str) -> Result<Self> {
        Self::new(rails, settings, names::stored_network(settings, id)?)
    }

    pub fn named(rails: Rails, settings: &'a Settings, typed: &str) -> Result<Self> {
        Self::new(rails, settings, names::network(settings, typed)?)
    }

    /// An address, or a contact's.
    pub fn address(&self, typed: &str) -> Result<AccountId> {
        names::address(self.rails, self.settings, Some(self.network), typed)
    }

    /// A wallet's account on this network.
    pub fn account_of(&self, wallet: &str) -> Result<AccountId> {
        let account = self.settings.account_on(wallet, &self.network.id);
        if self.rail.looks_like_account(account.as_str()) {
            return self.rail.parse_account(account.as_str());
        }
        let name = self.settings.wallet(wallet).map_or(wallet, |wallet| &wallet.name);
        let message = format!("the wallet {name} has no {} account", self.rail.family());
        let hint = format!("an admin gives it one with `agentpay admin chain add {}`", self.network.key());
        Err(Error::invalid(message).hint(hint))
    }

    /// The prefix of another network is refused.
    pub fn without_prefix<'t>(&self, typed: &'t str) -> Result<&'t str> {
        names::without_prefix(self.rails, self.settings, Some(self.network), typed)
    }

    /// Whether the text is meant as an account, in any family.
    pub fn looks_like_any_account(&self, typed: &str) -> bool {
        self.rails.iter().any(|rail| rail.looks_like_account(typed) || rail.split_prefix(typed).is_some())
    }

    pub fn is_network_of(&self, link: &PaymentLink) -> bool {
        let id = &self.network.id;
        self.rail.chain_id(id).is_ok_and(|chain_id| link.network.admits(id, chain_id))
    }

    pub fn is_token_of(&self, link: &PaymentLink, asset_id: &str) -> Result<bool> {
        let token = self.rail.token_of(asset_id);
        Ok(match &link.token {
            LinkedToken::Any => true,
            LinkedToken::Native => token.is_none(),
            LinkedToken::At(address) => token == Some(self.rail.parse_account(address)?),
        })
    }

    pub fn show(&self, account: &AccountId) -> String {
        self.rail.show_account(account.as_str())
    }

    /// The token as configured or, for an unknown one, a stand-in that counts in base units.
    pub fn token_at(&self, address: Option<&AccountId>) -> Token {
        let asset = Asset { network: self.network.id.clone(), id: self.rail.asset_id(address) };
        if let Some(token) = self.settings.token(&asset) {
            return token.clone();
        }
        let (symbol, decimals) = match address {
            Some(address) => (self.show(address), 0),
            None => (self.network.native_symbol.clone(), self.rail.native_decimals()),
        };
        Token { asset, keys: Vec::new(), symbol, decimals, checked: true }
    }

    pub fn token_by_id(&self, asset_id: &str) -> Token {
        self.token_at(self.rail.token_of(asset_id).as_ref())
    }

    pub fn token(&self, typed: &str) -> Result<Token> {
        let typed = self.without_prefix(typed)?;
        if self.rail.looks_like_account(typed) {
            return Ok(self.token_at(Some(&self.rail.parse_account(typed)?)));
        }
        if let Some(other) = self.rails.of_account(typed) {
            return Err(names::of_another_family(typed, other, self.network, self.rail));
        }
        let mut here: Vec<&Token> = self.settings.tokens.iter().collect();
        here.retain(|token| token.asset.network == self.network.id);
        for token in &here {
            if token.keys.iter().any(|key| names::same(key, typed)) {
                return Ok((*token).clone());
            }
        }
        let mut called = here.clone();
        called.retain(|token| names::token_is_called(self.rails, token, typed));
        let network = self.network.key();
        match called[..] {
            [token] => Ok(token.clone()),
            [] => {
                let keys = here.iter().filter_map(|token| token.keys.last().map(String::as_str));
                Err(names::unknown(&format!("token on {network} called"), typed, keys, "token set-chain"))
            }
            _ => {
                let message = format!("several tokens on {network} have the symbol {}", quoted(typed));
                Err(Error::invalid(message).hint("name the token by its key or its address"))
            }
        }
    }

    /// For a balance, the native token needs no entry: `gas` or its symbol names it.
    pub fn token_or_native(&self, typed: &str) -> Result<Token> {
        let names_native = names::same(&self.network.native_symbol, typed) || names::same("gas", typed);
        match self.token(typed) {
            Err(_) if names_native && !self.network.has_native_token() => Err(self.network.no_native_token()),
            Err(_) if names_native => Ok(self.token_at(None)),
            found => found,
        }
    }

    pub fn leg(&self, token: Option<&AccountId>, to: &AccountId, amount: U256) -> Leg {
        let token = self.token_at(token);
        Leg {
            trust: self.settings.trust(&self.network.id, to.as_str()),
            asset: token.asset,
            symbol: token.symbol,
            decimals: token.decimals,
            base_units: Wei(amount),
            recipient: to.as_str().into(),
            unlimited: false,
        }
    }

    pub fn leg_of_flow(&self, flow: &Flow) -> Leg {
        Leg { unlimited: flow.is_unlimited(), ..self.leg(Some(&flow.token), &flow.to, flow.amount) }
    }

    pub fn native_amount(&self, base_units: U256) -> Amount {
        Amount::from_base(base_units, self.rail.native_decimals())
    }

    /// The most that a transaction at this price can cost.
    pub fn max_fee(&self, price: &Price) -> Amount {
        self.native_amount(self.network.fee_as_charged(price.max_cost()))
    }

    /// A cost in the unit of prices, in base units of the token that pays it.
    pub fn fee_in_base_units(&self, cost: U256, token: Option<&AccountId>) -> U256 {
        if token.is_none() || !self.network.has_native_token() {
            return self.network.fee_in_base_units(cost);
        }
        let dropped = self.rail.native_decimals().saturating_sub(self.token_at(token).decimals);
        cost.div_ceil(U256::from(10).pow(U256::from(dropped)))
    }

    pub fn fee_token(&self, token: Option<&AccountId>) -> Option<FeeToken> {
        let Token { asset, symbol, .. } = self.token_at(Some(token?));
        Some(FeeToken { asset, symbol, counts_as_amount: self.network.has_native_token() })
    }

    /// `None` where the native token pays an action's fee, or nobody of ours does.
    pub fn token_paying_fee(&self, action: &Action) -> Option<AccountId> {
        self.rail.token_of(&action.fee_token()?.asset.id)
    }

    /// Those that are set up on the network, without the native one.
    pub fn contracts(&self) -> Vec<AccountId> {
        let here = self.settings.tokens.iter().filter(|token| token.asset.network == self.network.id);
        here.filter_map(|token| self.rail.token_of(&token.asset.id)).collect()
    }

    pub fn fee(&self, price: &Price, token: Option<&AccountId>, calldata_bytes: usize) -> Fee {
        Fee {
            token: self.fee_token(token),
            max_cost: self.max_fee(price),
            already_held: Amount::ZERO,
            gas_limit: price.gas_limit,
            max_fee_per_gas: price.max_fee_per_gas,
            max_priority_fee_per_gas: price.max_priority_fee_per_gas,
            calldata_bytes: calldata_bytes as u64,
        }
    }

    /// The most that a call costs where a paymaster pays its gas.
    pub fn fee_of_paymaster(&self, calldata_bytes: usize) -> Result<Option<Fee>> {
        let Some(gasless) = &self.network.gasless else { return Ok(None) };
        let mut price = Price::default();
        if let Some(fee) = &gasless.fee {
            price.surcharge = Wei(fee.most.to_base(self.rail.native_decimals())?);
        }
        let token = gasless.fee.as_ref().map(|fee| &fee.token);
        Ok(Some(self.fee(&price, token, calldata_bytes)))
    }

    pub fn describe(&self, leg: &Leg, kind: FlowKind) -> String {
        let symbol = &leg.symbol;
        let party = self.rail.show_account(&leg.recipient);
        let amount = if leg.unlimited { "unlimited".into() } else { leg.counted().to_string() };
        match kind {
            FlowKind::Transfer => format!("send {amount} {symbol} to {party}"),
            FlowKind::SetAllowance => format!("let {party} spend {amount} {symbol}"),
            FlowKind::AddAllowance => format!("let {party} spend {amount} {symbol} more"),
            FlowKind::SetPermit2Allowance => format!("let {party} spend {amount} {symbol} through Permit2"),
        }
    }

    /// The headline is the first leg, or else nothing of the native token to the contract.
    pub fn summary(&self, action: &Action, command: &str, description: String) -> Result<Summary> {
        let account = self.settings.account_on(&action.payer.wallet, &self.network.id);
        let party = match &action.contract {
            Some((contract, _)) => contract,
            None => account.as_str(),
        };
        let nothing = self.leg(None, &AccountId::from_canonical(party), U256::ZERO);
        let leg = action.legs.first().unwrap_or(&nothing);
        Ok(Summary {
            command: command.into(),
            description,
            chain_id: self.rail.chain_id(&self.network.id)?,
            network_name: self.network.key().into(),
            from: self.show(&account),
            asset: leg.symbol.clone(),
            asset_id: leg.asset.id.clone(),
            decimals: leg.decimals,
            amount: Amount::from_base(leg.base_units.0, leg.decimals),
            amount_wei: leg.base_units,
            counterparty: self.rail.show_account(&leg.recipient),
        })
    }

    /// `why` follows the amount that is needed.
    pub fn insufficient_funds(
        &self,
        wallet: &AccountId,
        token: Option<&AccountId>,
        have: U256,
        need: U256,
        why: &str,
    ) -> Error {
        let Token { asset, symbol, decimals, .. } = self.token_at(token);
        let shortage = Shortage {
            network_id: asset.network,
            asset_id: asset.id,
            have_wei: Wei(have),
            need_wei: Wei(need),
        };
        let have = Amount::from_base(have, decimals);
        let need = Amount::from_base(need, decimals);
        let message = format!("the wallet has {have} {symbol} to spend, and needs {need}{why}");
        let hint = format!("send {symbol} to {} on {}", self.show(wallet), self.network.key());
        Error::new(Code::InsufficientFunds, message).hint(hint).with_detail(SHORTAGE, shortage)
    }
}
