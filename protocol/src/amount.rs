//! Exact amounts. Nothing here passes through a float, and what rounds says which way.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

pub use ruint::aliases::U256;
use ruint::aliases::U512;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::schema::schema_as_text;
use crate::text::quoted;
use crate::{Code, Error};

/// The most decimals that a token may have.
pub const MAX_DECIMALS: u8 = 36;
/// `U256::MAX` has 78 digits.
const MAX_WHOLE_DIGITS: usize = 78;
const MAX_TEXT_BYTES: usize = 160;

/// A quantity in a token's base units.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Wei(pub U256);

/// A quantity in token units, at one scale for all tokens, so that a budget can span tokens whose
/// decimals differ. Any `U256` of base units fits, with room to add up 2^130 of them.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Amount(U512);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AmountError {
    #[error("the amount is empty")]
    Empty,
    #[error("the amount {0} has a sign")]
    Signed(String),
    #[error("the amount {0} has a comma, which could mean thousands or decimals")]
    Comma(String),
    #[error("the amount {0} has an exponent")]
    Exponent(String),
    #[error("the amount {0} is not a plain decimal number")]
    NotANumber(String),
    #[error("the amount {0} is too large")]
    TooLarge(String),
    #[error("the amount {amount} has more than {decimals} decimals, so it cannot be used exactly")]
    TooPrecise { amount: String, decimals: u8 },
    #[error("the amount {0} is in base units, so it must be a whole number")]
    NotWhole(String),
}

impl AmountError {
    pub fn hint(&self) -> String {
        match self {
            Self::TooPrecise { decimals, .. } => format!("give at most {decimals} decimals"),
            Self::TooLarge(_) => "give an amount that fits 256 bits in base units".into(),
            Self::NotWhole(_) => "write digits only, such as 1500000".into(),
            _ => "write digits with at most one decimal point, such as 1000 or 0.25".into(),
        }
    }
}

impl From<AmountError> for Error {
    fn from(error: AmountError) -> Self {
        Error::new(Code::InvalidInput, error.to_string()).hint(error.hint())
    }
}

fn ten_to(power: u8) -> U512 {
    U512::from(10u128.pow(u32::from(power.min(MAX_DECIMALS))))
}

impl Amount {
    pub const ZERO: Self = Self(U512::ZERO);

    pub fn whole(units: u64) -> Self {
        Self::from_base(U256::from(units), 0)
    }

    /// # Panics
    /// If `decimals` exceeds [`MAX_DECIMALS`], which is refused when a token is added.
    pub fn from_base(base: U256, decimals: u8) -> Self {
        assert!(decimals <= MAX_DECIMALS, "a token with {decimals} decimals was admitted");
        Self(U512::from(base).strict_mul(ten_to(MAX_DECIMALS - decimals)))
    }

    pub fn to_base(self, decimals: u8) -> Result<U256, AmountError> {
        let (base, rest) = self.0.div_rem(ten_to(MAX_DECIMALS.saturating_sub(decimals)));
        if !rest.is_zero() {
            return Err(AmountError::TooPrecise { amount: self.to_string(), decimals });
        }
        U256::checked_from_limbs_slice(base.as_limbs()).ok_or_else(|| AmountError::TooLarge(self.to_string()))
    }

    pub fn is_zero(self) -> bool {
        self.0.is_zero()
    }

    /// Stops at the maximum, which is over every limit, so an overflow denies.
    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    #[must_use]
    pub fn times(self, factor: u64) -> Self {
        Self(self.0.saturating_mul(U512::from(factor)))
    }

    /// What this many units are worth at a price for one, rounded up. An overflow is over every limit.
    #[must_use]
    pub fn worth_at(self, price: Self) -> Self {
        match self.0.checked_mul(price.0) {
            Some(product) => Self(product.div_ceil(ten_to(MAX_DECIMALS))),
            None => Self(U512::MAX),
        }
    }

    /// How many units this much buys at a price for one, rounded down. `None` at a price of zero.
    pub fn buys_at(self, price: Self) -> Option<Self> {
        self.0.checked_mul(ten_to(MAX_DECIMALS))?.checked_div(price.0).map(Self)
    }

    #[must_use]
    pub fn rounded_down(self, decimals: u8) -> Self {
        Self(self.0 - self.0 % ten_to(MAX_DECIMALS.saturating_sub(decimals)))
    }

    #[must_use]
    pub fn rounded_up(self, decimals: u8) -> Self {
        let step = ten_to(MAX_DECIMALS.saturating_sub(decimals));
        Self(self.0.div_ceil(step).saturating_mul(step))
    }

    pub fn checked_sub(self, other: Self) -> Option<Self> {
        self.0.checked_sub(other.0).map(Self)
    }

    /// What is left of `self` after `other`, or zero.
    #[must_use]
    pub fn left_after(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }

    /// The share of `whole` in percent, rounded down and at most 100. For gauges and bars only.
    pub fn percent_of(self, whole: Self) -> u8 {
        let share = self.0.saturating_mul(U512::from(100)).checked_div(whole.0);
        share.map_or(100, |share| share.saturating_to::<u8>().min(100))
    }

    /// How often `part` fits, rounded down. `None` if it is zero, or fits too often to say.
    pub fn how_many(self, part: Self) -> Option<u64> {
        self.0.checked_div(part.0)?.try_into().ok()
    }

    /// Big-endian, without leading zeros.
    pub fn to_bytes(self) -> Vec<u8> {
        self.0.to_be_bytes_trimmed_vec()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        U512::try_from_be_slice(bytes).map(Self)
    }
}

impl std::iter::Sum for Amount {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, Self::plus)
    }
}

impl FromStr for Amount {
    type Err = AmountError;

    fn from_str(typed: &str) -> Result<Self, AmountError> {
        let text = typed.trim();
        let shown = || quoted(text);
        if text.len() > MAX_TEXT_BYTES {
            return Err(AmountError::TooLarge(shown()));
        }
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
        if !digits(whole) || !digits(fraction) || (whole.is_empty() && fraction.is_empty()) {
            return Err(diagnose(text));
        }
        let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
        if whole.len() > MAX_WHOLE_DIGITS {
            return Err(AmountError::TooLarge(shown()));
        }
        let width = usize::from(MAX_DECIMALS);
        if fraction.len() > width {
            return Err(AmountError::TooPrecise { amount: shown(), decimals: MAX_DECIMALS });
        }
        let number = |digits: &str| match digits.parse::<u128>() {
            Ok(small) => Ok(U512::from(small)),
            Err(_) => U512::from_str_radix(digits, 10).map_err(|_| AmountError::TooLarge(shown())),
        };
        let fraction = number(fraction)?.strict_mul(ten_to((width - fraction.len()) as u8));
        Ok(Self(number(whole)?.strict_mul(ten_to(MAX_DECIMALS)).strict_add(fraction)))
    }
}

fn diagnose(text: &str) -> AmountError {
    let numeric = |c: char| c.is_ascii_digit() || ".+-eE".contains(c);
    if text.is_empty() {
        AmountError::Empty
    } else if text.starts_with(['+', '-', '−']) {
        AmountError::Signed(quoted(text))
    } else if text.contains(',') {
        AmountError::Comma(quoted(text))
    } else if text.contains(['e', 'E']) && text.chars().all(numeric) {
        AmountError::Exponent(quoted(text))
    } else {
        AmountError::NotANumber(quoted(text))
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (whole, fraction) = self.0.div_rem(ten_to(MAX_DECIMALS));
        if fraction.is_zero() {
            return f.pad(&whole.to_string());
        }
        // The leading 1 keeps the zeros after it.
        let fraction = (10u128.pow(MAX_DECIMALS.into()) + fraction.to::<u128>()).to_string();
        f.pad(&format!("{whole}.{}", fraction[1..].trim_end_matches('0')))
    }
}

impl fmt::Debug for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Wei {
    type Err = AmountError;

    fn from_str(text: &str) -> Result<Self, AmountError> {
        let amount: Amount = text.parse()?;
        // "1.000" may be a thousand, and base units have no use for a point.
        if text.contains('.') {
            return Err(AmountError::NotWhole(quoted(text.trim())));
        }
        amount.to_base(0).map(Self)
    }
}

impl fmt::Display for Wei {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Implements serde for a type that travels as its own text.
#[macro_export]
macro_rules! serde_as_text {
    ($type:ty) => {
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
serde_as_text!(Amount);
serde_as_text!(Wei);
schema_as_text!(Wei);

/// In an amount's JSON Schema: digits, with at most one decimal point.
pub const AMOUNT_PATTERN: &str = r"^\s*([0-9]+\.?[0-9]*|\.[0-9]+)\s*$";

impl JsonSchema for Amount {
    fn schema_name() -> Cow<'static, str> {
        "Amount".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "string", "pattern": AMOUNT_PATTERN })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn base(text: &str, decimals: u8) -> Result<String, AmountError> {
        Ok(text.parse::<Amount>()?.to_base(decimals)?.to_string())
    }

    #[test]
    fn typed_amounts_are_exact() {
        for (text, want) in [
            ("5", "5000000"),
            (" 0.000001\n", "1"),
            (".5", "500000"),
            ("007.", "7000000"),
            ("1.10000000000000000000000000000000000000000", "1100000"),
            ("9007199254.740993", "9007199254740993"),
        ] {
            assert_eq!(base(text, 6).unwrap(), want, "{text}");
        }
    }

    #[test]
    fn doubtful_amounts_are_refused_with_their_cause() {
        for (text, cause) in [
            ("", "empty"),
            ("-1", "sign"),
            ("+1", "sign"),
            ("1,000", "comma"),
            ("1.5E+3", "exponent"),
            ("1_000", "not a plain"),
            ("0x10", "not a plain"),
            ("1.2.3", "not a plain"),
            (".", "not a plain"),
            ("١", "not a plain"),
            ("0.0000001", "more than 6 decimals"),
            (&"9".repeat(78), "too large"),
        ] {
            let error = base(text, 6).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
        assert!(matches!("1.000".parse::<Wei>(), Err(AmountError::NotWhole(_))));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Default::default()
        })]
        #[test]
        fn base_units_survive_printing(limbs: [u64; 4], shift in 0..256usize, decimals in 0..=MAX_DECIMALS) {
            let units = U256::from_limbs(limbs) >> shift;
            let printed = Amount::from_base(units, decimals).to_string();
            prop_assert_eq!(base(&printed, decimals).unwrap(), units.to_string());
        }
    }
}
