//! Changes to networks, with the rules that their flags stand for.

use agentpay_evm::address::{chain_id, network_id, token_address};
use agentpay_evm::builtin;
use agentpay_evm::convert::account;
use agentpay_evm::tempo::builtin as tempo;
use agentpay_evm::tip20;
use agentpay_ledger::{Agent, Network, Settings, Stage, Token, Tx};
use agentpay_payments::default_network::networks_in_use;
use agentpay_payments::names;
use agentpay_policy::{List, Source};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::admin::NetworkChange;
use agentpay_protocol::admin_reply::{NetworkView, Removed};
use agentpay_protocol::text::{is_hidden, quoted};
use agentpay_protocol::{Error, Result};
use agentpay_solana::builtin as solana;
use alloy_primitives::hex;

use super::edit::Edit;
use super::exchanges::set_exchange;
use super::rules::rule_for_flags;
use super::{cctp, gasless, rule_ids, views};
use crate::family::Family;
use crate::rails::{self, RAILS};

pub(super) const MAX_RPC_URLS: usize = 8;
const MAX_CALLS_PER_SECOND: u32 = 10_000;
/// As `--fee-token`, it has each payment's own token pay the fee.
const TOKEN_THAT_IS_SENT: &str = "sent";
const MAX_NAME_CHARS: usize = 64;
const MAX_SYMBOL_CHARS: usize = 16;

fn checked_label(what: &str, typed: &str, max_chars: usize) -> Result<String> {
    let text = typed.trim();
    if text.is_empty() || text.chars().count() > max_chars || text.chars().any(is_hidden) {
        return Err(Error::invalid(format!("{} cannot be {what}", quoted(text)))
            .hint(format!("use from 1 to {max_chars} visible characters")));
    }
    Ok(text.into())
}

pub(super) fn checked_symbol(typed: &str) -> Result<String> {
    checked_label("a symbol", typed, MAX_SYMBOL_CHARS)
}

fn checked_url(typed: &str) -> Result<String> {
    agentpay_rpc::parse_url(typed)?;
    Ok(typed.trim().into())
}

fn has_key(network: &Network, typed: &str) -> bool {
    network.keys.iter().any(|key| names::same(key, typed))
}

/// The id of the network that a change is about. `cluster` is the one that its endpoints serve.
fn id_of(settings: &Settings, change: &NetworkChange, cluster: Option<&str>) -> Result<String> {
    let key = &change.key;
    if let Some(chain) = change.chain_id {
        if change.solana {
            return Err(Error::invalid("a Solana cluster has no chain id").hint("leave --chain-id out"));
        }
        if !(1..1 << 53).contains(&chain) {
            return Err(Error::invalid("the chain id must be from 1 to 2^53"));
        }
        return Ok(network_id(chain));
    }
    let Ok(known) = names::network(settings, key) else {
        return match cluster {
            Some(id) => Ok(id.into()),
            None if change.solana => {
                Err(Error::invalid(format!("the network {key} is new, so it needs --rpc-url")))
            }
            None => Err(Error::invalid(format!("the network {key} is new, so it needs --chain-id"))
                .hint("for a Solana cluster, give --solana and --rpc-url")),
        };
    };
    let is_another = cluster.is_some_and(|id| id != known.id);
    if is_another || (change.solana && Family::of(known) != Family::Solana) {
        let hint = format!("choose another key, or first run `agentpay admin chain remove {key}`");
        return Err(Error::invalid(format!("{key} already names the network {}", known.id)).hint(hint));
    }
    Ok(known.id.clone())
}

/// Adds a network, or changes the one with this chain id or cluster and gives it one more key.
pub fn set_network(settings: &mut Settings, change: NetworkChange, cluster: Option<&str>) -> Result<Network> {
    let key = names::new_name(RAILS, "a network", &change.key)?.to_lowercase();
    let id = id_of(settings, &change, cluster)?;
    check_ranges(&change, &id)?;

    let mut network = match settings.network(&id) {
        Some(known) => known.clone(),
        None => new_network(&id, &key)?,
    };
    if !network.keys.contains(&key) {
        network.keys.push(key);
    }
    if change.tempo && !network.tempo {
        make_tempo(settings, &mut network)?;
    }
    update_fields(&mut network, &change)?;
    set_exchange(&mut network, &change)?;
    network.gasless = gasless::changed(settings, &network, &change)?;
    if let Some(typed) = change.fee_token.as_ref().filter(|_| network.tempo) {
        network.fee_token = fee_token(settings, &network, typed)?;
    }
    if let Some(deployment) = &change.cctp {
        network.cctp = Some(cctp::changed(&network, deployment)?);
    }
    set_fee_budget(settings, &network, &change);
    match settings.networks.iter_mut().find(|stored| stored.id == id) {
        Some(stored) => *stored = network.clone(),
        None => settings.networks.push(network.clone()),
    }
    Ok(network)
}

/// A network that was added as an ordinary one loses its native token, and its fee budget in that.
fn make_tempo(settings: &mut Settings, network: &mut Network) -> Result<()> {
    let is_sandbox = network.id == network_id(agentpay_sandbox::CHAIN_ID);
    if Family::of(network) != Family::Evm || rails::is_built_in(network) || is_sandbox {
        return Err(
            Error::invalid(format!("{} is no Tempo network", network.key())).hint("leave --tempo out")
        );
    }
    let native = rails::context(settings, network)?.token_at(None);
    settings.tokens.retain(|token| token.asset != native.asset);
    let mut stale: Vec<_> = native.keys.iter().map(|key| rule_ids::of_token(key, &network.id)).collect();
    stale.push(rule_ids::of_fees(&network.id));
    settings.rules.retain(|entry| !stale.contains(&entry.id));
    settings.watches.retain(|watch| watch.asset != native.asset);
    network.tempo = true;
    network.native_symbol = tempo::FEE_UNIT.into();
    network.confirmations = network.confirmations.min(tempo::CONFIRMATIONS);
    network.op_stack = false;
    Ok(())
}

/// It is set up as a token if it is none yet, so that its balance is shown and watched.
fn fee_token(settings: &mut Settings, network: &Network, typed: &str) -> Result<Option<AccountId>> {
    if names::same(typed, TOKEN_THAT_IS_SENT) {
        return Ok(None);
    }
    let context = rails::context(settings, network)?;
    let token = context.token(typed)?;
    let Some(contract) = token_address(&token.asset.id).filter(|contract| tip20::is_token(*contract)) else {
        return Err(Error::invalid(format!("{} is no TIP-20 token, so it cannot pay fees", quoted(typed))));
    };
    if token.keys.is_empty() {
        let key = format!("fees-{}", hex::encode(&contract[16..]));
        let symbol = tempo::symbol_of(contract).unwrap_or(tempo::FEE_UNIT).into();
        settings.tokens.push(Token { keys: vec![key], symbol, decimals: tempo::DECIMALS, ..token });
    }
    Ok(Some(account(contract)))
}

fn check_ranges(change: &NetworkChange, id: &str) -> Result<()> {
    if Family::of_id(id) == Family::Solana && (change.min_tip_wei.is_some() || change.op_stack.is_some()) {
        return Err(
            Error::invalid("--min-tip-wei and --op-stack mean nothing on Solana").hint("leave them out")
        );
    }
    if change.confirmations.is_some_and(|depth| !(1..=1_000_000).contains(&depth)) {
        return Err(Error::invalid("--confirmations must be from 1 (in a block) to 1000000"));
    }
    if change.calls_per_second.is_some_and(|rate| rate > MAX_CALLS_PER_SECOND) {
        let message = format!("--calls-per-second must be at most {MAX_CALLS_PER_SECOND}");
        return Err(Error::invalid(message).hint("with 0, the daemon learns the rate"));
    }
    if change.rpc_urls.len() > MAX_RPC_URLS {
        return Err(Error::invalid(format!("a network has at most {MAX_RPC_URLS} endpoints")));
    }
    if id == network_id(agentpay_sandbox::CHAIN_ID) && !change.rpc_urls.is_empty() {
        return Err(Error::invalid("this is the sandbox's chain id, and it has no endpoint")
            .hint("leave --rpc-url out"));
    }
    Ok(())
}

fn new_network(id: &str, name: &str) -> Result<Network> {
    let (coin, confirmations) = match Family::of_id(id) {
        Family::Evm => ("ETH", builtin::default_confirmations(chain_id(id)?)),
        Family::Solana => (solana::COIN, solana::FINALITY_SLOTS),
    };
    Ok(Network {
        id: id.into(),
        keys: Vec::new(),
        name: name.into(),
        rpc_urls: Vec::new(),
        exchange: None,
        calls_per_second: None,
        explorer_url: None,
        native_symbol: coin.into(),
        confirmations,
        min_tip: Default::default(),
        op_stack: false,
        tempo: false,
        fee_token: None,
        cctp: None,
        gasless: None,
    })
}

fn update_fields(network: &mut Network, change: &NetworkChange) -> Result<()> {
    if network.tempo && (change.native_symbol.is_some() || change.op_stack == Some(true)) {
        return Err(
            Error::invalid("--native-symbol and --op-stack mean nothing on Tempo").hint("leave them out")
        );
    }
    if !change.rpc_urls.is_empty() {
        network.rpc_urls.clear();
        for url in &change.rpc_urls {
            network.rpc_urls.push(checked_url(url)?);
        }
    }
    if let Some(name) = &change.name {
        network.name = checked_label("a network's name", name, MAX_NAME_CHARS)?;
    }
    if let Some(symbol) = &change.native_symbol {
        network.native_symbol = checked_symbol(symbol)?;
    }
    if let Some(url) = &change.explorer_url {
        network.explorer_url = Some(checked_url(url)?.trim_end_matches('/').into());
    }
    if let Some(rate) = change.calls_per_second {
        network.calls_per_second = (rate > 0).then_some(rate);
    }
    network.confirmations = change.confirmations.unwrap_or(network.confirmations);
    network.min_tip = change.min_tip_wei.unwrap_or(network.min_tip);
    network.op_stack = change.op_stack.unwrap_or(network.op_stack);
    Ok(())
}

fn set_fee_budget(settings: &mut Settings, network: &Network, change: &NetworkChange) {
    let (default_per_tx, default_daily) = match Family::of(network) {
        Family::Evm if network.tempo => tempo::DEFAULT_FEES,
        Family::Evm => builtin::DEFAULT_FEES,
        Family::Solana => solana::DEFAULT_FEES,
    };
    let rule = rule_for_flags(settings, rule_ids::of_fees(&network.id), Source::Network, &network.id);
    rule.name = format!("fees on {}", network.key());
    rule.max_gas_per_tx = change.max_gas_per_tx.or(rule.max_gas_per_tx).or(default_per_tx.parse().ok());
    rule.daily_gas = change.daily_gas.or(rule.daily_gas).or(default_daily.parse().ok());
}

pub(super) fn require_nothing_open(tx: &Tx, network: &Network) -> Result<()> {
    for head in tx.payments(&tx.open_works()?)? {
        let has_step_here = head.steps().iter().any(|step| step.draft.action.network == network.id);
        if has_step_here || head.action.network == network.id {
            let message = format!("payment {} still has steps to make on {}", head.id, network.key());
            return Err(Error::invalid(message).hint("let it settle"));
        }
    }
    for lane in tx.lanes()? {
        if lane.network != network.id {
            continue;
        }
        for stage in Stage::LIVE.into_iter().chain([Stage::Waiting, Stage::Cleared]) {
            if tx.lane_has(&lane, stage)? {
                let message = format!("payments or allowances are still open on {}", network.key());
                return Err(Error::invalid(message).hint("let them settle, or cancel them"));
            }
        }
    }
    Ok(())
}

impl Edit<'_> {
    /// Takes the key from a network with another chain id.
    pub(super) fn free_key(&mut self, change: &NetworkChange) -> Result<()> {
        if let Some(chain) = change.chain_id
            && let Some(holder) = self.settings.networks.iter().find(|network| has_key(network, &change.key))
            && holder.id != network_id(chain)
        {
            let key = &change.key;
            self.warnings.push(format!("{key} now names another chain; tokens and limits do not carry over"));
            self.remove_network(key)?;
        }
        Ok(())
    }

    pub fn set_network(&mut self, change: NetworkChange, cluster: Option<&str>) -> Result<NetworkView> {
        self.free_key(&change)?;
        let network = set_network(&mut self.settings, change, cluster)?;
        if self.settings.active_network.is_none() {
            self.warn_of_new_default(&network);
            self.settings.active_network = Some(network.id.clone());
        }
        views::network(&self.settings, &network)
    }

    /// Until now, payments that named no network went to the only one in use.
    fn warn_of_new_default(&mut self, network: &Network) {
        let config = self.tx.config();
        let agents: Vec<&Agent> = config.settings.agents.iter().collect();
        if let [before] = &networks_in_use(&config, &agents).in_use[..]
            && !has_key(network, before)
        {
            self.warnings.push(format!(
                "payments that name no network now use {}, and no longer {before}; \
                 to undo that, run `agentpay admin chain switch {before}`",
                network.key()
            ));
        }
    }

    pub fn switch_network(&mut self, typed: &str) -> Result<NetworkView> {
        let network = names::network(&self.settings, typed)?.clone();
        self.settings.active_network = Some(network.id.clone());
        views::network(&self.settings, &network)
    }

    /// Removes one key of a network, or the network itself with its last key.
    pub fn remove_network(&mut self, typed: &str) -> Result<Removed> {
        let settings = &mut self.settings;
        let network = names::network(settings, typed)?.clone();
        if network.keys.len() > 1 && has_key(&network, typed) {
            for network in &mut settings.networks {
                network.keys.retain(|key| !names::same(key, typed));
            }
            return Ok(Removed { removed: typed.into() });
        }
        require_nothing_open(self.tx, &network)?;
        if settings.treasuries.iter().any(|treasury| treasury.network == network.id) {
            return Err(Error::invalid(format!("a wallet has a treasury on {}", network.key()))
                .hint("run `agentpay admin treasury remove` first, until it is forgotten"));
        }

        let only_here = Some(List::one(&network.id));
        settings.networks.retain(|other| other.id != network.id);
        settings.tokens.retain(|token| token.asset.network != network.id);
        settings.rules.retain(|entry| entry.source == Source::File || entry.spec.network != only_here);
        settings.watches.retain(|watch| watch.asset.network != network.id);
        settings.schedules.retain(|schedule| schedule.asset.network != network.id);
        if settings.active_network.as_ref() == Some(&network.id) {
            settings.active_network = None;
        }
        Ok(Removed { removed: network.key().into() })
    }
}
