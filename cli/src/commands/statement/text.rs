//! A statement in a terminal. What matters most comes last, where it stays on the screen.

use agentpay_protocol::books::{MovementKind, Statement, StatementRow};
use agentpay_protocol::text::printable;
use agentpay_protocol::timespan::Timespan;
use agentpay_protocol::{Amount, SignedAmount};
use serde::Serialize;

use super::wording;
use crate::output::render;

const MEMO_CHARS: usize = 40;
const ROW_COLUMNS: [&str; 16] = [
    "time",
    "wallet",
    "network",
    "kind",
    "amount",
    "asset",
    "value_usd",
    "fee",
    "agent",
    "counterparty",
    "service",
    "reference",
    "category",
    "memo",
    "approved_by",
    "tx_hash",
];
const TOTAL_COLUMNS: [&str; 6] = ["asset", "received", "spent", "fees", "internal", "net"];
const COMPARED_COLUMNS: [&str; 6] = ["asset", "received", "spent", "fees", "net", "change_in_spending"];
const BALANCE_COLUMNS: [&str; 10] =
    ["wallet", "network", "asset", "opening", "in", "out", "fees", "not_shown", "closing", "difference"];

#[derive(Serialize)]
struct RowLine<'a> {
    time: String,
    wallet: Option<&'a str>,
    network: Option<&'a str>,
    kind: MovementKind,
    amount: String,
    asset: &'a str,
    value_usd: Option<Amount>,
    fee: Option<String>,
    agent: Option<&'a str>,
    counterparty: Option<&'a str>,
    service: Option<&'a str>,
    reference: Option<&'a str>,
    category: Option<&'a str>,
    memo: Option<String>,
    approved_by: Option<String>,
    tx_hash: Option<&'a str>,
}

#[derive(Serialize)]
struct TotalLine {
    asset: String,
    received: Amount,
    spent: Amount,
    fees: Amount,
    internal: Option<SignedAmount>,
    net: String,
    change_in_spending: String,
}

#[derive(Serialize)]
struct BalanceLine<'a> {
    wallet: &'a str,
    network: &'a str,
    asset: &'a str,
    opening: String,
    #[serde(rename = "in")]
    money_in: Amount,
    out: Amount,
    fees: Amount,
    not_shown: Option<SignedAmount>,
    closing: String,
    difference: String,
}

fn row_line<'a>(row: &'a StatementRow, period: &Timespan, names_account: bool) -> RowLine<'a> {
    RowLine {
        time: wording::time(row, period),
        wallet: names_account.then_some(row.wallet.as_str()),
        network: names_account.then_some(row.network.as_str()),
        kind: row.kind,
        amount: wording::with_sign(row.signed_amount),
        asset: &row.asset,
        value_usd: row.value_usd,
        fee: wording::fee(row),
        agent: row.agent.as_deref(),
        counterparty: row.contact.as_deref().or(row.counterparty.as_deref()),
        service: row.service.as_deref(),
        reference: row.reference.as_deref(),
        category: row.category.as_deref(),
        memo: row.memo.as_ref().map(|memo| printable(memo, MEMO_CHARS)),
        approved_by: (!row.approved_by.is_empty()).then(|| row.approved_by.join(", ")),
        tx_hash: row.tx_hash.as_deref(),
    }
}

fn unless_zero(amount: SignedAmount) -> Option<SignedAmount> {
    (!amount.is_zero()).then_some(amount)
}

fn totals(statement: &Statement) -> Vec<String> {
    let mut current = Vec::new();
    let mut previous = Vec::new();
    for compared in wording::compared_totals(statement) {
        let change = compared.change_in_spending();
        for (lines, total) in [(&mut current, compared.current), (&mut previous, compared.previous)] {
            lines.push(TotalLine {
                asset: total.asset,
                received: total.received,
                spent: total.spent,
                fees: total.fees,
                internal: unless_zero(total.internal),
                net: wording::with_sign(total.net),
                change_in_spending: change.clone(),
            });
        }
    }
    if current.is_empty() {
        return Vec::new();
    }
    let mut parts = vec![format!("Totals\n{}", render::table_of_filled(&current, &TOTAL_COLUMNS, ""))];
    if let Some(before) = &statement.previous {
        let table = render::table_of_filled(&previous, &COMPARED_COLUMNS, "");
        parts.push(format!("The period before: {}\n{table}", before.period));
    }
    parts
}

fn balances(statement: &Statement) -> String {
    let mut lines = Vec::new();
    for balance in &statement.balances {
        lines.push(BalanceLine {
            wallet: &balance.wallet,
            network: &balance.network,
            asset: &balance.asset,
            opening: wording::balance(balance.opening),
            money_in: balance.money_in,
            out: balance.money_out,
            fees: balance.fees,
            not_shown: unless_zero(balance.not_shown),
            closing: wording::balance(balance.closing),
            difference: wording::difference(balance.difference),
        });
    }
    format!("Balances\n{}", render::table_of_filled(&lines, &BALANCE_COLUMNS, "Nothing was held."))
}

pub fn statement(statement: &Statement, period: &Timespan) -> String {
    let names_account = wording::has_several_accounts(statement);
    let rows: Vec<RowLine> = statement.rows.iter().map(|row| row_line(row, period, names_account)).collect();
    let if_empty = if statement.reconciled { "Nothing moved." } else { "No movement was found." };
    let mut parts = vec![
        format!("Statement for {} ({})", statement.period, statement.timezone),
        render::table_of_filled(&rows, &ROW_COLUMNS, if_empty),
    ];
    parts.extend(totals(statement));
    parts.push(balances(statement));
    parts.push(wording::verdict(statement) + &render::warnings(&statement.warnings));
    parts.join("\n\n")
}
