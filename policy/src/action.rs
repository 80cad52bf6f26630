//! What a spend does, in terms that hold for any chain.

use agentpay_protocol::admin::Trust;
use agentpay_protocol::{Amount, Wei};
use serde::{Deserialize, Serialize};

use crate::{Measure, Prices, UnitPrice};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Asset {
    /// A CAIP-2 id, such as `eip155:1`.
    pub network: String,
    pub id: String,
}

/// An agent, with the groups that it was in when it paid.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub agent: String,
    pub groups: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Payer {
    pub wallet: String,
    /// From the topmost ancestor down to the agent itself. Empty for the daemon's own upkeep.
    pub lineage: Vec<Member>,
}

impl Payer {
    pub fn root(&self) -> &str {
        self.lineage.first().map_or("", |member| &member.agent)
    }
}

/// One amount that leaves the wallet, or that somebody may take from it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Leg {
    pub asset: Asset,
    pub symbol: String,
    pub decimals: u8,
    pub base_units: Wei,
    pub recipient: String,
    pub trust: Trust,
    /// An allowance too large for any limit. It needs its own permission and a person.
    pub unlimited: bool,
}

impl Leg {
    /// What the leg counts against amount limits.
    pub fn counted(&self) -> Amount {
        if self.unlimited { Amount::ZERO } else { Amount::from_base(self.base_units.0, self.decimals) }
    }

    pub fn target(&self) -> Target {
        Target { asset: Some(self.asset.clone()), recipient: self.recipient.clone() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fee {
    /// The most that the transaction can cost, in the network's coin.
    pub max_cost: Amount,
    /// The part of `max_cost` that an earlier version of the transaction already holds.
    pub already_held: Amount,
    pub gas_limit: u64,
    pub max_fee_per_gas: Wei,
    pub max_priority_fee_per_gas: Wei,
    pub calldata_bytes: u64,
    /// Where a token pays it. The costs are then in whole units of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<FeeToken>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FeeToken {
    pub asset: Asset,
    pub symbol: String,
    /// The network's fee limits are in its coin, so this fee counts in the budgets of its token instead.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub counts_as_amount: bool,
}

/// Something that is denied unless a rule allows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Need {
    Call {
        contract: String,
        function: String,
    },
    UnlimitedAllowance,
    Delegation,
    ContractCreation,
    MessageSigning,
    TypedData,
    /// For what the agent has not bought.
    SignIn,
    /// Swapping or bridging first what the payment lacks.
    Route,
}

/// A proof to a seller that the wallet holds its account. It moves nothing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SignIn {
    /// The agent has paid this for the resource, and the rules of that purchase apply.
    Bought(Target),
    /// It stands for a purchase in any token, so the rules of all tokens apply.
    NotBought,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    Spend,
    /// A voucher on a deposit, which has counted already, or all that a swap sells. All rules apply but the
    /// budgets.
    Prepaid,
    /// Zeroing an allowance, cancelling, repricing, filling a nonce, or giving Permit2 the allowance for a
    /// purchase that was allowed. Only fee limits apply.
    Upkeep,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Action {
    pub payer: Payer,
    pub network: String,
    pub purpose: Purpose,
    pub legs: Vec<Leg>,
    /// Whom the action deals with besides its recipients: a contract that it calls or empowers.
    pub contract: Option<(String, Trust)>,
    /// Who can take all that the legs move, and is only trusted to pass it on to their recipients.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collector: Option<(String, Trust)>,
    pub fee: Option<Fee>,
    pub needs: Vec<Need>,
    /// For a permit or authorization, the seconds for which it can be used.
    pub valid_for: Option<u64>,
    /// Why the daemon cannot tell all that the action does. A person decides then.
    pub doubt: Option<String>,
    /// Why it may be a mistake, whatever the rules say. A person decides then too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub caution: Option<String>,
    /// Why its recipient may no longer be the one that its name stands for. A person decides then, whatever
    /// was agreed beforehand.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outdated_name: Option<String>,
    /// Of its recipients, for the rules that ask for a reputation.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ratings: Vec<crate::Rating>,
    pub category: Option<String>,
    /// Host and path of the service that is paid.
    pub service: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub purchasing: Option<Purchasing>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sign_in: Option<SignIn>,
    /// For a swap, whose one leg is what it can lose.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub swap: Option<Box<Swapping>>,
    /// It sends tokens to another network. To the wallet's own account, its leg is only the fee.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_bridge: bool,
    pub has_memo: bool,
    #[serde(default, skip_serializing_if = "Prices::is_empty")]
    pub prices: Prices,
    /// For a spend whose agent is unknown, all who could have made it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub possible_payers: Vec<Payer>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Swapping {
    /// The most that goes to the exchange.
    pub sold: Leg,
    /// The least that comes from it.
    pub bought: Leg,
    /// In percent.
    pub max_slippage: Amount,
}

/// What is known of a payment to a service.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Purchasing {
    pub in_session: bool,
    /// Absent for a host that this agent has not paid.
    pub usual_price: Option<Amount>,
    pub payee_changed: bool,
    /// On a payment channel, the price of one call or event. The legs may be many times that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit_price: Option<Amount>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Target {
    pub asset: Option<Asset>,
    pub recipient: String,
}

/// All that decides which budgets a charge falls under. It is stored with the charge, so that a rule
/// written later can count it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Footprint {
    pub payer: Payer,
    pub network: String,
    pub targets: Vec<Target>,
    pub category: Option<String>,
    pub service: Option<String>,
    /// If there are any, the charge counts once in each budget that one of them has.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub possible_payers: Vec<Payer>,
    /// That of the charge's asset when it was recorded. Budgets in dollars count the charge at it for good.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub price: Option<UnitPrice>,
}

impl Footprint {
    /// As if all that it moves were this asset.
    #[must_use]
    pub fn paid_in(mut self, asset: &Asset) -> Self {
        if self.targets.is_empty() {
            self.targets.push(Target { asset: None, recipient: self.payer.wallet.clone() });
        }
        for target in &mut self.targets {
            target.asset = Some(asset.clone());
        }
        self
    }
}

impl Action {
    /// An action that moves nothing yet.
    pub fn new(payer: Payer, network: String, purpose: Purpose) -> Self {
        Self {
            payer,
            network,
            purpose,
            legs: Vec::new(),
            contract: None,
            collector: None,
            fee: None,
            needs: Vec::new(),
            valid_for: None,
            doubt: None,
            caution: None,
            outdated_name: None,
            ratings: Vec::new(),
            category: None,
            service: None,
            purchasing: None,
            sign_in: None,
            swap: None,
            is_bridge: false,
            has_memo: false,
            prices: Prices::default(),
            possible_payers: Vec::new(),
        }
    }

    pub fn footprint(&self) -> Footprint {
        if let Some(SignIn::Bought(target)) = &self.sign_in {
            return self.footprint_on(vec![target.clone()]);
        }
        let contract =
            self.contract.iter().map(|(address, _)| Target { asset: None, recipient: address.clone() });
        self.footprint_on(self.legs.iter().flat_map(|leg| self.targets_of(leg)).chain(contract).collect())
    }

    /// All that leaves the wallet, whatever comes back for it.
    pub fn outgoing(&self) -> &[Leg] {
        match &self.swap {
            Some(swap) => std::slice::from_ref(&swap.sold),
            None => &self.legs,
        }
    }

    pub fn unit_price(&self) -> Option<Amount> {
        self.purchasing.as_ref()?.unit_price
    }

    pub fn fee_token(&self) -> Option<&FeeToken> {
        self.fee.as_ref()?.token.as_ref()
    }

    /// Of a fee in the network's coin, it is known only once the action has its prices.
    pub fn fee_asset(&self) -> Option<&Asset> {
        match &self.fee.as_ref()?.token {
            Some(token) => Some(&token.asset),
            None => self.prices.coins.iter().find(|coin| coin.network == self.network),
        }
    }

    /// What its legs are worth, if each has a price.
    pub fn value_usd(&self) -> Option<Amount> {
        if self.legs.is_empty() || self.legs.iter().any(|leg| leg.unlimited) {
            return None;
        }
        self.outgoing().iter().map(|leg| self.prices.value_of(&leg.asset, leg.counted())).sum()
    }

    /// The token and the most that is not held yet, for a fee that counts in that token's budgets.
    pub fn fee_as_amount(&self) -> Option<(&Asset, Amount)> {
        let fee = self.fee.as_ref()?;
        let token = fee.token.as_ref().filter(|token| token.counts_as_amount)?;
        Some((&token.asset, fee.max_cost.left_after(fee.already_held)))
    }

    pub fn measure_of_fee(&self) -> Measure {
        if self.fee_as_amount().is_some() { Measure::Amount } else { Measure::Gas }
    }

    /// A fee that is paid in a token falls under that token's rules, whatever the action moves.
    pub fn footprint_of_fee(&self) -> Footprint {
        let price = self.fee_asset().and_then(|asset| self.prices.of(asset)).cloned();
        let footprint = Footprint { price, ..self.footprint() };
        match self.fee_token() {
            Some(token) => footprint.paid_in(&token.asset),
            None => footprint,
        }
    }

    pub fn footprint_of(&self, leg: &Leg) -> Footprint {
        let price = self.prices.of(&leg.asset).cloned();
        Footprint { price, ..self.footprint_on(self.targets_of(leg)) }
    }

    /// An amount counts once in each budget of its recipient or of the collector.
    fn targets_of(&self, leg: &Leg) -> Vec<Target> {
        let mut targets = vec![leg.target()];
        if let Some((collector, _)) = &self.collector {
            targets.push(Target { asset: Some(leg.asset.clone()), recipient: collector.clone() });
        }
        targets
    }

    /// What it comes to if the collector keeps everything. `None` without a collector.
    pub fn as_collected(&self) -> Option<Self> {
        let mut collected = self.clone();
        let (collector, trust) = collected.collector.take()?;
        for leg in &mut collected.legs {
            leg.recipient.clone_from(&collector);
            leg.trust = trust;
        }
        Some(collected)
    }

    /// A swap as a payment of all that it sells, and of none of what it buys. So it meets the rules of both
    /// tokens, other than their budgets. `None` for any other action.
    pub fn as_traded(&self) -> Option<Self> {
        let Swapping { sold, bought, .. } =
            self.swap.as_deref().filter(|_| self.purpose == Purpose::Spend)?;
        let trust = self.legs.first()?.trust;
        let legs =
            vec![Leg { trust, ..sold.clone() }, Leg { trust, base_units: Wei::default(), ..bought.clone() }];
        Some(Self { purpose: Purpose::Prepaid, legs, fee: None, ..self.clone() })
    }

    fn footprint_on(&self, targets: Vec<Target>) -> Footprint {
        Footprint {
            payer: self.payer.clone(),
            network: self.network.clone(),
            targets,
            category: self.category.clone(),
            service: self.service.clone(),
            possible_payers: self.possible_payers.clone(),
            price: None,
        }
    }

    /// What signing it holds: one charge for each leg in order, then its fee, then its count.
    pub fn charges(&self) -> Vec<(Measure, Footprint, Amount)> {
        let legs = self.legs.iter().map(|leg| (Measure::Amount, self.footprint_of(leg), leg.counted()));
        let fee = self.fee.iter().map(|fee| (self.measure_of_fee(), self.footprint_of_fee(), fee.max_cost));
        let count =
            (self.purpose == Purpose::Spend).then(|| (Measure::Count, self.footprint(), Amount::whole(1)));
        legs.chain(fee).chain(count).collect()
    }
}
