//! A small world of agents, tokens and payees, with random rules and requests in it.

use std::collections::{BTreeMap, BTreeSet};

use agentpay_policy::file::PolicyFile;
use agentpay_policy::{
    Action, Asset, Catalog, Entry, Fee, Leg, Member, Need, Payer, Prices, Purpose, Rules, Source, UnitPrice,
};
use agentpay_protocol::admin::Trust;
use agentpay_protocol::{Amount, U256, Wei};
use jiff::Timestamp;
use serde_json::{Value, json};

/// It belongs to agent 0.
pub const SUB_AGENT: usize = 3;
pub const WALLET_OF: [&str; 4] = ["w0", "w0", "w1", "w0"];
pub const GROUP_OF: [&str; 4] = ["ops", "lab", "ops", "ops"];
/// Network and decimals.
pub const TOKENS: [(&str, u8); 3] = [("n0", 0), ("n0", 18), ("n1", 6)];
/// The one token that is not at par. It also pays the fees on its network.
pub const COIN: usize = 1;
/// The first two look alike.
pub const PAYEES: [(&str, Trust); 4] = [
    ("abcd-1-wxyz", Trust::Unknown),
    ("abcd-2-wxyz", Trust::Unknown),
    ("known-one", Trust::Known),
    ("trusted-2", Trust::Trusted),
];
pub const BLOCKED: &str = "blocked-3";
pub const CAPS: [&str; 5] = [
    "max_gas_per_tx",
    "max_gas_limit",
    "max_fee_per_gas_wei",
    "max_priority_fee_per_gas_wei",
    "max_calldata_bytes",
];
pub const PERMISSIONS: [&str; 6] = [
    "allow_calls",
    "allow_contract_creation",
    "allow_message_signing",
    "allow_delegation",
    "allow_typed_data",
    "allow_unlimited_allowance",
];

pub fn asset(index: usize) -> Asset {
    Asset { network: TOKENS[index].0.into(), id: format!("t{index}") }
}

pub fn lineage(agent: usize) -> Vec<usize> {
    if agent == SUB_AGENT { vec![0, agent] } else { vec![agent] }
}

pub fn payer(agent: usize) -> Payer {
    let member = |agent: usize| Member {
        agent: format!("a{agent}"),
        groups: Vec::from_iter((agent != SUB_AGENT).then(|| GROUP_OF[agent].into())),
    };
    Payer { wallet: WALLET_OF[agent].into(), lineage: lineage(agent).into_iter().map(member).collect() }
}

#[derive(Clone, Debug)]
pub struct Request {
    pub at: Timestamp,
    pub agent: usize,
    pub asset: usize,
    pub payee: (&'static str, Trust),
    pub amount: u64,
    /// Also its gas limit, its fees per gas, its calldata size and its lifetime in hours.
    pub fee: u64,
    pub category: Option<&'static str>,
    pub service: Option<&'static str>,
    pub memo: bool,
    pub need: Option<usize>,
    /// In dollars, at this moment. `None` while its feed is stale.
    pub coin_price: Option<u64>,
}

impl Request {
    pub fn random(dice: &mut fastrand::Rng, at: Timestamp) -> Self {
        Self {
            at,
            agent: dice.usize(..4),
            asset: dice.usize(..3),
            payee: if dice.u8(..40) == 0 { (BLOCKED, Trust::Blocked) } else { dice.choice(PAYEES).unwrap() },
            amount: dice.u64(1..30),
            fee: dice.u64(1..26),
            category: dice.choice([None, Some("food"), Some("travel")]).unwrap(),
            service: dice.choice([None, Some("api.a.test/v1/x"), Some("b.test")]).unwrap(),
            memo: dice.u8(..4) > 0,
            need: (dice.u8(..12) == 0).then(|| dice.usize(..PERMISSIONS.len())),
            coin_price: (dice.u8(..10) > 0).then(|| dice.u64(1..4)),
        }
    }

    pub fn price_of(&self, asset: usize) -> Option<u64> {
        if asset == COIN { self.coin_price } else { Some(1) }
    }

    pub fn pays_fee_in_coin(&self) -> bool {
        TOKENS[self.asset].0 == TOKENS[COIN].0
    }

    /// Those at par are left to the rules.
    fn prices(&self) -> Prices {
        let mut prices = Prices { coins: vec![asset(COIN)], ..Prices::default() };
        match self.coin_price {
            Some(usd) => prices.known.push(UnitPrice { asset: asset(COIN), usd: Amount::whole(usd) }),
            None => prices.unknown.push((asset(COIN), "stale".into())),
        }
        prices
    }

    pub fn base_units(&self) -> u128 {
        u128::from(self.amount) * 10u128.pow(TOKENS[self.asset].1.into())
    }

    pub fn action(&self) -> Action {
        let (asset, per_gas) = (asset(self.asset), Wei(U256::from(self.fee)));
        let call = Need::Call { contract: "router".into(), function: "swap".into() };
        let needs = [
            call,
            Need::ContractCreation,
            Need::MessageSigning,
            Need::Delegation,
            Need::TypedData,
            Need::UnlimitedAllowance,
        ];
        let (decimals, base_units) = (TOKENS[self.asset].1, Wei(U256::from(self.base_units())));
        let leg = Leg {
            asset: asset.clone(),
            symbol: asset.id,
            decimals,
            base_units,
            recipient: self.payee.0.into(),
            trust: self.payee.1,
            unlimited: false,
        };
        let (max_cost, already_held) = (Amount::whole(self.fee), Amount::ZERO);
        Action {
            legs: vec![leg],
            fee: Some(Fee {
                token: None,
                max_cost,
                already_held,
                gas_limit: self.fee,
                max_fee_per_gas: per_gas,
                max_priority_fee_per_gas: per_gas,
                calldata_bytes: self.fee,
            }),
            needs: self.need.iter().map(|index| needs[*index].clone()).collect(),
            valid_for: Some(self.fee * 3_600),
            category: self.category.map(Into::into),
            service: self.service.map(Into::into),
            purchasing: None,
            caution: None,
            has_memo: self.memo,
            prices: self.prices(),
            ..Action::new(payer(self.agent), asset.network, Purpose::Spend)
        }
    }
}

/// A rule as the keys of a policy file.
#[derive(Clone, Debug)]
pub struct Written {
    pub name: String,
    pub priority: u32,
    pub keys: BTreeMap<&'static str, Value>,
}

impl Written {
    /// The first rule of a set names most tokens and sets a limit, so that payments get through.
    pub fn random(dice: &mut fastrand::Rng, index: usize) -> Self {
        let some = |dice: &mut fastrand::Rng, all: &[&str]| {
            let count = dice.usize(1..=all.len().div_ceil(2) + 1).min(all.len());
            json!(dice.choose_multiple(all, count))
        };
        let payees = PAYEES.map(|(name, _)| name);
        let trust = |dice: &mut fastrand::Rng| json!(dice.choice(["known", "trusted"]));
        // Each with the odds against its being in the rule.
        let mut options = vec![
            (8, "wallet", some(dice, &["w0", "w1"])),
            (8, "group", some(dice, &["ops", "lab"])),
            (6, "agent", some(dice, &["a0", "a1", "a2", "a3"])),
            (8, "network", some(dice, &["n0", "n1"])),
            (if index == 0 { 1 } else { 2 }, "token", some(dice, &["t0", "t1", "t2"])),
            (8, "recipient", some(dice, &payees)),
            (16, "service", some(dice, &["a.test/v1", "b.test"])),
            (12, "category", some(dice, &["food", "travel"])),
            (4, "currency", json!("USD")),
            (5, "per_tx", json!(dice.u64(15..30))),
            (25, "per_tx_wei", json!(dice.choice([20, 20_000_000]))),
            (if index == 0 { 1 } else { 3 }, "daily", json!(dice.u64(20..70))),
            (3, "weekly", json!(dice.u64(40..150))),
            (4, "monthly", json!(dice.u64(60..250))),
            (6, "lifetime", json!(dice.u64(60..300))),
            (2, "window", json!("calendar")),
            (2, "timezone", json!(dice.choice(["Europe/Berlin", "America/New_York", "Asia/Kolkata"]))),
            (2, "pool", json!(dice.choice(["each_agent", "each_wallet"]))),
            (6, "max_payments", json!({ "count": dice.u64(1..4), "per": dice.choice(["60m", "1440m"]) })),
            (12, "hours", json!(dice.choice(["09:00-17:00", "22:30-06:00", "02:30-24:00"]))),
            (16, "days", some(dice, &["mon", "tue", "wed", "thu", "fri", "sat", "sun"])),
            (12, "blackout", some(dice, &["2027-03-14", "2027-03-28", "2027-03-29", "2027-10-31"])),
            (25, "starts", json!("2027-03-28")),
            (25, "ends", json!("2027-11-05")),
            (25, "allow_tokens", some(dice, &["t0", "t1", "t2"])),
            (20, "allow_recipients", some(dice, &payees)),
            (20, "deny_recipients", some(dice, &payees)),
            (20, "allow_services", some(dice, &["a.test/v1", "b.test"])),
            (20, "deny_services", some(dice, &["a.test/v1", "b.test"])),
            (25, "allow_categories", some(dice, &["food", "travel"])),
            (20, "deny_categories", some(dice, &["food", "travel"])),
            (25, "min_trust", trust(dice)),
            (12, "require_memo", json!(true)),
            (6, "approve_above", json!(dice.u64(..25))),
            (20, "approve_from_wei", json!(dice.choice([10, 10_000_000]))),
            (8, "approve_new_recipients", json!(true)),
            (16, "approve_below_trust", trust(dice)),
            (12, "approvals", json!([{ "above": dice.u64(..25), "need": 2 }])),
            (5, "daily_gas", json!(dice.u64(25..80))),
            (20, "max_permit_lifetime", json!("20h")),
            (4, "allow_calls", json!([{ "contract": "router", "function": "swap" }])),
        ];
        options.extend(CAPS.map(|key| (20, key, json!(dice.u64(15..25)))));
        options.extend(PERMISSIONS[1..].iter().map(|key| (4, *key, json!(true))));
        let mut keys: BTreeMap<_, _> = options
            .into_iter()
            .filter(|(odds, ..)| dice.u8(..*odds) == 0)
            .map(|(_, key, value)| (key, value))
            .collect();
        if keys.contains_key("category") {
            keys.retain(|key, _| !PERMISSIONS.contains(key));
        }
        if keys.contains_key("currency") {
            keys.retain(|key, _| {
                !["per_tx_wei", "approve_from_wei", "max_gas_per_tx", "daily_gas"].contains(key)
            });
        }
        Self { name: format!("r{index}"), priority: 100, keys }
    }

    /// Leaves only scopes and budgets, which is the easiest case for a thief.
    pub fn without_side_conditions(mut self) -> Self {
        let kept = [
            "wallet",
            "group",
            "agent",
            "network",
            "token",
            "recipient",
            "service",
            "category",
            "currency",
            "per_tx",
            "daily",
            "weekly",
            "monthly",
            "lifetime",
            "daily_gas",
            "window",
            "timezone",
            "pool",
            "approve_above",
        ];
        self.keys.retain(|key, _| kept.contains(key));
        self
    }
}

struct Names;

impl Catalog for Names {
    fn network(&self, name: &str) -> Option<String> {
        Some(name.into())
    }
    fn assets(&self, name: &str) -> Vec<Asset> {
        (0..TOKENS.len()).map(asset).filter(|asset| asset.id == name).collect()
    }
    fn wallet(&self, name: &str) -> Option<String> {
        Some(name.into())
    }
    fn agent(&self, name: &str) -> Option<String> {
        Some(name.into())
    }
    fn has_group(&self, _: &str) -> bool {
        true
    }
    fn approvers(&self, _: Option<&str>) -> usize {
        2
    }
    fn address(&self, text: &str) -> Result<String, String> {
        Ok(text.into())
    }
    fn at_par(&self) -> BTreeSet<Asset> {
        (0..TOKENS.len()).filter(|index| *index != COIN).map(asset).collect()
    }
    fn function(&self, text: &str) -> Result<String, String> {
        Ok(text.into())
    }
}

/// By way of a real policy file.
pub fn compile(rules: &[Written]) -> Rules {
    let table = |rule: &Written| {
        let mut keys = json!(rule.keys);
        (keys["name"], keys["priority"]) = (json!(rule.name), json!(rule.priority));
        keys
    };
    let file = PolicyFile::parse(
        &toml::to_string(&json!({ "rule": rules.iter().map(table).collect::<Vec<_>>() })).unwrap(),
    )
    .unwrap();
    let entries: Vec<Entry> = file
        .rules
        .into_iter()
        .map(|spec| Entry { id: spec.name.clone(), source: Source::File, spec })
        .collect();
    Rules::compile(&entries, &file.lists, &Names).unwrap().0
}
