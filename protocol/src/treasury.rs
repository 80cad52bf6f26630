//! An account whose key the daemon never has, and on which a wallet draws within a limit that the chain
//! enforces.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::account::{AccountId, HexBytes};
use crate::{Amount, Period};

/// Whose tokens a wallet can take, and by what right. Plans store it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    pub owner: AccountId,
    pub token: AccountId,
    pub access: Access,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Access {
    /// The owner is a Safe, and the wallet is a delegate in its Allowance Module.
    SafeAllowance { module: AccountId },
    /// ERC-7710. `context` is the signed delegation, as the manager takes it. Only its delegate can use it.
    Delegation { manager: AccountId, context: HexBytes },
    /// On Tempo, the wallet's key is an access key of the owner's account.
    AccessKey,
    /// On Solana, the wallet is the delegate of the owner's associated token account.
    TokenDelegate,
}

impl Access {
    /// Its name in output.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::SafeAllowance { .. } => "safe",
            Self::Delegation { .. } => "delegation",
            Self::AccessKey => "access_key",
            Self::TokenDelegate => "token_delegate",
        }
    }

    /// The contract that hands out the tokens when the wallet asks.
    pub fn contract(&self) -> Option<&AccountId> {
        match self {
            Self::SafeAllowance { module } => Some(module),
            Self::Delegation { manager, .. } => Some(manager),
            Self::AccessKey | Self::TokenDelegate => None,
        }
    }

    /// Whether a draw is the owner's transaction. It then takes no nonce of the wallet's, and the owner pays
    /// its fee, in the token and out of the limit.
    pub fn is_sent_by_owner(&self) -> bool {
        *self == Self::AccessKey
    }
}

/// A wallet draws on at most one for each token.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Treasury {
    /// The admin's name for it. Those of one owner's several tokens may share it.
    pub name: Option<String>,
    /// The account by which the wallet is known.
    pub wallet: String,
    /// A CAIP-2 id.
    pub network: String,
    pub source: Source,
    /// What a refill leaves in the wallet, after the purchase that needed it. Without it, there are no
    /// refills.
    pub float: Option<Amount>,
    /// Nothing is drawn on it any more. It is remembered because the wallet's key may still reach it.
    pub is_removed: bool,
}

impl Treasury {
    /// Whether the two stand for the same right on the chain.
    pub fn is_same_grant(&self, other: &Self) -> bool {
        self.is_for_same_token(other) && self.source == other.source
    }

    pub fn is_for_same_token(&self, other: &Self) -> bool {
        self.wallet == other.wallet
            && self.network == other.network
            && self.source.token == other.source.token
    }
}

/// Which token of which wallet, as the admin typed them.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TreasuryOf {
    pub wallet: Option<String>,
    pub network: String,
    pub token: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TreasuryTerms {
    /// If absent, it stays as it is.
    pub name: Option<String>,
    pub of: TreasuryOf,
    pub setup: Setup,
    /// What the owner is asked to grant.
    pub limit: Option<Amount>,
    /// How often that limit is renewed.
    pub every: Option<Period>,
    /// If absent, it stays as it is.
    pub float: Option<Amount>,
}

/// Where the treasury is, as the admin typed it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
pub enum Setup {
    Safe {
        safe: String,
        module: Option<String>,
    },
    /// The account that is to sign a delegation.
    Delegator {
        owner: String,
    },
    /// The text of a delegation, and its signature if the text has none.
    Delegation {
        text: String,
        signature: Option<String>,
    },
    /// An ordinary account, on a network that lets every account share a limited right.
    Owner {
        owner: String,
    },
}

/// What a treasury's owner signs, with other tools than this one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ToSign {
    pub instructions: String,
    /// In the form that those tools read.
    pub document: Value,
}

/// What the chain says of a treasury that is to be added.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckedTreasury {
    /// Absent until its owner has granted it.
    pub granted: Option<GrantedTreasury>,
    /// To grant it, or to change its limit to the one that was asked for.
    pub to_sign: Option<ToSign>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GrantedTreasury {
    /// As it is to be saved.
    pub treasury: Treasury,
    pub view: TreasuryView,
}

/// What it takes to be rid of a treasury.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TreasuryRemoval {
    pub treasury: Treasury,
    /// The chain shows that the wallet can take nothing more.
    pub is_revoked: bool,
    pub to_sign: Option<ToSign>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TreasuryStatus {
    Active,
    /// The daemon does not draw on it, but the chain would still let the key do so.
    Removed,
    /// The chain grants nothing.
    Revoked,
    /// No endpoint answered.
    Unknown,
}

/// The amounts that the chain has are absent where it could not be read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TreasuryView {
    pub name: Option<String>,
    pub wallet: String,
    pub network: String,
    pub asset: String,
    pub kind: String,
    pub owner: String,
    pub status: TreasuryStatus,
    pub limit: Option<Amount>,
    pub every: Option<Period>,
    /// Of the limit, in this period.
    pub left: Option<Amount>,
    pub resets_at: Option<Timestamp>,
    pub ends_at: Option<Timestamp>,
    /// What the owner holds.
    pub balance: Option<Amount>,
    pub float: Option<Amount>,
    pub warnings: Vec<String>,
}

/// What somebody with a wallet's key could take of one asset, with no daemon and no rule in the way. The
/// amounts are absent where the chain could not be read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ThiefRow {
    pub wallet: String,
    pub network: String,
    pub asset: String,
    /// The wallet's own balance, which is part of each figure below.
    pub in_wallet: Option<Amount>,
    pub now: Option<Amount>,
    /// Within 24 hours from now.
    pub day: Option<Amount>,
    /// Within 7 days from now.
    pub week: Option<Amount>,
    /// If no owner ever revokes.
    pub ever: Option<Amount>,
    /// The accounts that it can draw on.
    pub treasuries: Vec<String>,
    pub warnings: Vec<String>,
}
