//! The flags of `admin setup` that come from the SDK, turned into changes of settings.

use std::path::PathBuf;

use agentpay_protocol::admin::{AdminCall, Change, Listing, NetworkChange, TokenChange};
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::shown::extend;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, Code, Error, Result, U256, Wei};
use clap::Args;
use serde_json::{Value, json};

use crate::admin::{apply, rows};
use crate::context::Context;
use crate::output::Output;
use crate::render;

/// For one payment, a day and a week, in token units, for an amount that is not given.
const DEFAULT_LIMITS: [u64; 3] = [1, 5, 20];

#[derive(Args)]
#[command(next_help_heading = "As in AgentPay SDK")]
pub struct Flags {
    /// Show what would be done, and do nothing
    #[arg(long)]
    pub plan: bool,
    /// Keep this home's wallet; give its agent a new token, and set the limits anew
    #[arg(long, conflicts_with_all = ["restore_wallet_from", "restore_from", "key_file", "sandbox"])]
    reuse_existing_wallet: bool,
    /// Also write a wallet backup
    #[arg(long, value_name = "FILE")]
    pub backup_output: Option<PathBuf>,
    /// Replace the backup's file if it exists
    #[arg(long, requires = "backup_output")]
    pub backup_overwrite: bool,
    /// Make this network the active one, and the one that the limits are for [default: the active one, or bsc]
    #[arg(long)]
    network: Option<String>,
    /// Save this endpoint in place of the network's others
    #[arg(long, requires = "network", value_name = "URL")]
    rpc_url: Option<String>,
    /// The name that is shown for the network
    #[arg(long, requires = "network", value_name = "NAME")]
    chain_name: Option<String>,
    /// Limits are for these tokens [default: all with 18 decimals]
    #[arg(long, value_name = "ADDRESS")]
    token: Vec<String>,
    /// Limits are for the network's own coin, and for any --token
    #[arg(long)]
    allow_native_eth: bool,
    /// Only this recipient can be paid
    #[arg(long, value_name = "ADDRESS")]
    recipient: Option<String>,
    /// The most in one payment [default with any other limit: 1 token]
    #[arg(long, value_name = "WEI")]
    per_tx_max_wei: Option<Wei>,
    /// The most in any 24 hours [default with any other limit: 5 tokens]
    #[arg(long, value_name = "WEI")]
    daily_max_wei: Option<Wei>,
    /// The most in any 7 days [default with any other limit: 20 tokens]
    #[arg(long, value_name = "WEI")]
    weekly_max_wei: Option<Wei>,
    /// The most that one transaction's fee may be
    #[arg(long, value_name = "WEI")]
    max_gas_per_chain_wei: Option<Wei>,
    /// The most payments in any 24 hours; 0 for no limit
    #[arg(long, value_name = "COUNT")]
    daily_max_tx_count: Option<u32>,
    /// The highest fee cap of a transaction; 0 for no limit
    #[arg(long, value_name = "WEI")]
    per_tx_max_fee_per_gas_wei: Option<Wei>,
    /// The highest tip of a transaction; 0 for no limit
    #[arg(long, value_name = "WEI")]
    per_tx_max_priority_fee_per_gas_wei: Option<Wei>,
    /// The longest calldata of a transaction; 0 for no limit
    #[arg(long, value_name = "BYTES")]
    per_tx_max_calldata_bytes: Option<u32>,
    /// Check that this rule exists. Every rule applies without being attached
    #[arg(long, value_name = "ID")]
    attach_policy_id: Vec<String>,
    /// The same as --reuse-existing-wallet, if there is a wallet
    #[arg(long)]
    attach_bootstrap_policies: bool,
    /// Changes nothing: setup never overwrites a vault
    #[arg(long, short)]
    yes: bool,
    #[arg(long, hide = true)]
    delete_bootstrap_output: bool,
}

impl Flags {
    pub fn reuses(&self, context: &Context) -> bool {
        self.reuse_existing_wallet || (self.attach_bootstrap_policies && context.home.vault().exists())
    }

    fn amounts(&self) -> [Option<Wei>; 3] {
        [self.per_tx_max_wei, self.daily_max_wei, self.weekly_max_wei]
    }

    /// As rule keys. Zero stands for no cap.
    fn caps(&self) -> Value {
        let fee = |wei: Option<Wei>| wei.filter(|wei| wei.0 != U256::ZERO);
        let count = |count: Option<u32>| count.filter(|count| *count > 0);
        json!({
            "max_payments": count(self.daily_max_tx_count).map(|count| json!({ "count": count, "per": "1d" })),
            "max_fee_per_gas_wei": fee(self.per_tx_max_fee_per_gas_wei),
            "max_priority_fee_per_gas_wei": fee(self.per_tx_max_priority_fee_per_gas_wei),
            "max_calldata_bytes": count(self.per_tx_max_calldata_bytes),
            "allow_recipients": self.recipient,
        })
    }

    fn has_caps(&self) -> bool {
        self.caps().as_object().is_some_and(|caps| caps.values().any(|cap| !cap.is_null()))
    }

    fn sets_limits(&self) -> bool {
        let names_assets = self.allow_native_eth || !self.token.is_empty();
        names_assets
            || self.has_caps()
            || self.max_gas_per_chain_wei.is_some()
            || self.amounts().iter().any(Option::is_some)
    }

    pub fn changes_settings(&self) -> bool {
        self.sets_limits() || self.network.is_some() || !self.attach_policy_id.is_empty()
    }

    pub fn check(&self) -> Result<()> {
        let is_address = |text: &str| {
            text.strip_prefix("0x").is_some_and(|digits| digits.len() == 40 && hex::decode(digits).is_ok())
        };
        if let Some(typed) = self.token.iter().chain(&self.recipient).find(|typed| !is_address(typed.trim()))
        {
            return Err(Error::invalid(format!("{} is not an address", quoted(typed)))
                .hint("write 0x and 40 hex digits"));
        }
        if self.amounts().iter().flatten().is_sorted() {
            return Ok(());
        }
        Err(Error::invalid(
            "the limits must rise from --per-tx-max-wei over --daily-max-wei to --weekly-max-wei",
        ))
    }

    fn limit_keys(&self) -> Value {
        json!({
            "perTxMaxWei": self.per_tx_max_wei, "dailyMaxWei": self.daily_max_wei, "weeklyMaxWei": self.weekly_max_wei,
            "maxGasPerChainWei": self.max_gas_per_chain_wei, "dailyMaxTxCount": self.daily_max_tx_count.map(|it| it.to_string()),
            "perTxMaxFeePerGasWei": self.per_tx_max_fee_per_gas_wei, "perTxMaxPriorityFeePerGasWei": self.per_tx_max_priority_fee_per_gas_wei,
            "perTxMaxCalldataBytes": self.per_tx_max_calldata_bytes.map(|it| it.to_string()),
        })
    }

    pub fn preview(&self, context: &Context) -> Output {
        let (home, existing) = (&context.home, agentpay_daemon::first_address(&context.home).ok());
        let does = match (&existing, self.reuses(context)) {
            (None, false) => "make a wallet",
            (Some(_), true) => "keep the wallet, and give its agent a new token",
            (Some(_), false) => "fail, as a vault is never overwritten; --reuse-existing-wallet keeps it",
            (None, true) => "fail, as there is no wallet to reuse",
        };
        let chain_id = self.network.as_ref().and_then(|typed| typed.parse::<u64>().ok());
        let tokens: Vec<String> = self.token.iter().map(|token| token.to_lowercase()).collect();
        let scope = json!({
            "network": chain_id, "chainName": self.chain_name.as_ref().or(self.network.as_ref()), "recipient": self.recipient,
            "assets": { "allowNativeEth": self.allow_native_eth, "erc20Tokens": tokens },
        });
        let (limits, limit_keys) = (
            self.limit_keys(),
            ["perTxMaxWei", "dailyMaxWei", "weeklyMaxWei", "maxGasPerChainWei", "dailyMaxTxCount"],
        );
        let place = render::fields(&[
            ("it would", does.into()),
            ("home", home.dir.display().to_string()),
            ("network", self.network.clone().unwrap_or_default()),
            ("tokens", self.token.join(", ")),
            ("recipient", self.recipient.clone().unwrap_or_default()),
        ]);
        let text = format!("Admin Setup Preview\n{place}\n{}", render::object(&limits, &limit_keys));
        let shown = json!({
            "command": "setup", "mode": "plan", "would": does, "daemon": { "socket": home.socket, "stateFile": home.vault() },
            "existingWallet": existing.map(|address| json!({ "address": address })),
            "overwrite": { "required": false, "requiresYesInNonInteractive": false },
            "walletSetup": { "daemonSocket": home.socket, "policyLimits": limits, "policyScope": scope },
        });
        Output::new(shown, text.trim_end())
    }

    /// The network that the flags are about, after it was given their endpoint and made active.
    fn activate(&self, client: &mut Client) -> Result<Value> {
        let networks = rows(client, Listing::Networks)?;
        let active = super::keys::active(&networks)["key"].as_str();
        let typed = self.network.as_deref().or(active).unwrap_or("bsc");
        let mut network = apply(client, vec![Change::SwitchNetwork { network: typed.into() }])?;
        let change = NetworkChange {
            key: render::cell(&network["key"].take()),
            name: self.chain_name.clone(),
            rpc_urls: self.rpc_url.iter().cloned().collect(),
            max_gas_per_tx: self.max_gas_per_chain_wei.map(|wei| Amount::from_base(wei.0, 18)),
            ..NetworkChange::default()
        };
        apply(client, vec![Change::SetNetwork(change)])
    }

    /// The tokens that the limits are for. Those that are not known yet are added.
    fn assets(&self, client: &mut Client, network: &Value) -> Result<Vec<Value>> {
        let mut known = rows(client, Listing::Tokens)?;
        known.retain(|token| token["chain_id"] == network["chain_id"]);
        if self.token.is_empty() && !self.allow_native_eth {
            // One number of base units would be a million million times more of a token with 6 decimals.
            return Ok(known.into_iter().filter(|token| token["decimals"] == 18).collect());
        }
        let wanted =
            self.token.iter().map(|typed| Some(typed.trim())).chain(self.allow_native_eth.then_some(None));
        let find_or_add = |typed: Option<&str>| {
            let is_meant = |token: &&Value| match typed {
                Some(typed) => token["address"].as_str().is_some_and(|it| it.eq_ignore_ascii_case(typed)),
                None => token["native"] == true,
            };
            known.iter().find(is_meant).cloned().map(Ok).unwrap_or_else(|| {
                let key = typed.map_or(render::cell(&network["native_symbol"]), |typed| {
                    format!("token-{:.8}", typed.trim_start_matches("0x"))
                });
                let (network, address) = (render::cell(&network["key"]), typed.map(String::from));
                apply(
                    client,
                    vec![Change::SetToken(TokenChange {
                        key,
                        network,
                        native: typed.is_none(),
                        address,
                        ..TokenChange::default()
                    })],
                )
            })
        };
        wanted.map(find_or_add).collect()
    }

    fn token_limits(&self, token: &Value) -> Change {
        let decimals = token["decimals"].as_u64().and_then(|it| it.try_into().ok()).unwrap_or(18);
        let given = self.amounts().map(|wei| wei.map(|wei| Amount::from_base(wei.0, decimals)));
        // A default never undercuts the amount given for a shorter time.
        let mut floor = Amount::ZERO;
        let [per_tx, daily, weekly] = [0, 1, 2].map(|index| {
            floor = given[index].unwrap_or(floor.max(Amount::whole(DEFAULT_LIMITS[index])));
            Some(floor)
        });
        let (key, network) = (render::cell(&token["key"]), render::cell(&token["network"]));
        Change::SetToken(TokenChange { key, network, per_tx, daily, weekly, ..TokenChange::default() })
    }

    /// Finds what is wrong with the names in the flags, and changes nothing.
    pub fn check_names(&self, client: &mut Client) -> Result<()> {
        if let Some(network) = self.network.clone() {
            client.call::<Value>(Call::Admin(AdminCall::Preview(Box::new(Change::SwitchNetwork {
                network,
            }))))?;
        }
        let policies = rows(client, Listing::Policies)?;
        match self
            .attach_policy_id
            .iter()
            .find(|id| policies.iter().all(|policy| policy["id"] != id.trim().to_lowercase().as_str()))
        {
            Some(id) => {
                Err(Error::new(Code::NotFound, format!("there is no rule with the id {}", quoted(id)))
                    .hint("see `agentpay admin list-policies`"))
            }
            None => Ok(()),
        }
    }

    /// Makes the changes, and returns the keys that tell of them.
    pub fn apply(&self, client: &mut Client) -> Result<Value> {
        self.check_names(client)?;
        let mut shown = self.limit_keys();
        if self.network.is_none() && !self.sets_limits() {
            return Ok(shown);
        }
        let network = self.activate(client)?;
        if self.sets_limits() {
            let (assets, name) =
                (self.assets(client, &network)?, format!("setup on {}", render::cell(&network["key"])));
            // The flags say all that may be spent on this network, so the limits that came with its tokens go.
            let is_outdated = |policy: &Value| {
                let is_own = policy["source"] == "token"
                    || (policy["source"] == "command" && policy["name"] == name.as_str());
                is_own && policy["chain_ids"] == json!([network["chain_id"]])
            };
            let outdated = rows(client, Listing::Policies)?.into_iter().filter(is_outdated);
            let mut changes: Vec<Change> =
                outdated.map(|policy| Change::RemovePolicy { policy: render::cell(&policy["id"]) }).collect();
            changes.extend(assets.iter().map(|token| self.token_limits(token)));
            let mut rule =
                json!({ "name": name, "network": network["chain_id"].to_string(), "pool": "each_wallet" });
            extend(&mut rule, self.caps());
            changes.extend(self.has_caps().then_some(Change::SetRule { rule }));
            let mut reply = apply(client, changes)?;
            let symbols: Vec<String> = assets.iter().map(|token| render::cell(&token["symbol"])).collect();
            let keys = json!({
                "networkScope": network["chain_id"].to_string(), "assetScope": symbols.join(","), "recipientScope": self.recipient,
                "changes": reply["changes"].take(), "warnings": reply["warnings"].take(),
            });
            extend(&mut shown, keys);
        }
        Ok(shown)
    }
}

/// Adds the keys that scripts read from the SDK's setup.
pub fn add_keys(context: &Context, shown: &mut Value) {
    let config = super::wallet::values(context);
    let token = shown.get("agent_auth_token").cloned();
    let keys = json!({
        "agentKeyId": shown["agent_key_id"], "agentAuthTokenRedacted": token.is_none(), "agentAuthToken": token.unwrap_or(json!("<redacted>")),
        "vaultPublicKey": config["wallet"]["vaultPublicKey"], "policyAttachment": "all_policies", "keychain": { "stored": true },
        "daemon": { "daemonSocket": context.home.socket, "stateFile": context.home.vault() }, "config": config,
    });
    extend(shown, keys);
}
