//! What the text and the web page both say.

use agentpay_protocol::books::{Statement, StatementRow, StatementTotal};
use agentpay_protocol::timespan::Timespan;
use agentpay_protocol::{Amount, SignedAmount};

pub fn verdict(statement: &Statement) -> String {
    let has_difference = statement.balances.iter().any(|it| it.difference.is_some_and(|it| !it.is_zero()));
    let result = if statement.reconciled {
        "Every balance agrees with the chain."
    } else if has_difference {
        "Some balances differ from the chain's."
    } else {
        "Some balances could not be checked against the chain."
    };
    if statement.is_final { result.into() } else { format!("{result} The period is not final yet.") }
}

/// A tilde marks an estimate.
pub fn time(row: &StatementRow, period: &Timespan) -> String {
    let mark = if row.time_is_estimate { "~" } else { "" };
    format!("{mark}{}", period.local_time(row.time))
}

pub fn balance(amount: Option<Amount>) -> String {
    amount.map_or("unknown".into(), |amount| amount.to_string())
}

pub fn difference(amount: Option<SignedAmount>) -> String {
    amount.map_or("unknown".into(), |amount| amount.to_string())
}

pub fn with_sign(amount: SignedAmount) -> String {
    if amount.is_negative() || amount.is_zero() { amount.to_string() } else { format!("+{amount}") }
}

pub fn fee(row: &StatementRow) -> Option<String> {
    let worth = row.fee_usd.map(|value| format!(" ({value} USD)")).unwrap_or_default();
    (!row.fee.is_zero()).then(|| format!("{} {}{worth}", row.fee, row.fee_asset))
}

/// Whether the rows need to say which wallet and network they are of.
pub fn has_several_accounts(statement: &Statement) -> bool {
    let Some(first) = statement.balances.first() else { return false };
    statement.balances.iter().any(|it| it.wallet != first.wallet || it.network != first.network)
}

/// One asset's totals, and those of the period before.
pub struct Compared {
    pub current: StatementTotal,
    pub previous: StatementTotal,
}

impl Compared {
    pub fn change_in_spending(&self) -> String {
        with_sign(SignedAmount::change(self.previous.spent, self.current.spent))
    }
}

/// For each asset that moved in either period.
pub fn compared_totals(statement: &Statement) -> Vec<Compared> {
    let previous = statement.previous.as_ref().map_or(&[][..], |previous| &previous.totals);
    let mut assets: Vec<&String> =
        statement.totals.iter().chain(previous).map(|total| &total.asset).collect();
    assets.sort();
    assets.dedup();
    let mut compared = Vec::new();
    for asset in assets {
        let nothing = StatementTotal { asset: asset.clone(), ..StatementTotal::default() };
        let among = |totals: &[StatementTotal]| {
            totals.iter().find(|total| total.asset == *asset).unwrap_or(&nothing).clone()
        };
        compared.push(Compared { current: among(&statement.totals), previous: among(previous) });
    }
    compared
}
