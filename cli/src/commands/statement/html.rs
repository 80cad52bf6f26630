//! A statement as one web page, which runs no script and loads nothing.

use agentpay_protocol::SignedAmount;
use agentpay_protocol::books::{MovementKind, Statement, StatementRow};
use agentpay_protocol::error::variant_name;
use agentpay_protocol::timespan::Timespan;

use super::markup::Html;
use super::{charts, wording};

const HEAD: &str = "<meta charset=\"utf-8\">\n\
    <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
    <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">";
const STYLE: &str = include_str!("page.css");

fn words(text: impl ToString) -> Html {
    Html::tag("td", "", text)
}

fn number(text: impl ToString) -> Html {
    Html::tag("td", "number", text)
}

fn table_row(cells: Vec<Html>) -> Html {
    let mut row = Html::default();
    for cell in cells {
        row.push(cell);
    }
    row.within("tr", "")
}

fn headings(of_words: &[&str], of_numbers: &[&str]) -> Vec<Html> {
    let mut cells: Vec<Html> = of_words.iter().map(|text| Html::tag("th", "", text)).collect();
    cells.extend(of_numbers.iter().map(|text| Html::tag("th", "number", text)));
    cells
}

fn section(title: &str, headings: Vec<Html>, rows: Vec<Vec<Html>>, if_empty: &str) -> Html {
    let mut section = Html::tag("h2", "", title);
    if rows.is_empty() {
        section.push(Html::tag("p", "", if_empty));
        return section;
    }
    let mut body = Html::default();
    for row in rows {
        body.push_line(table_row(row));
    }
    let mut table = table_row(headings).within("thead", "");
    table.push(body.within("tbody", ""));
    section.push(table.within("table", "").within("div", "scroll"));
    section
}

/// A cell's main text, with lesser lines under it.
fn with_lines(main: impl ToString, lines: &[(&'static str, Option<String>)]) -> Html {
    let mut cell = Html::text(main);
    for (class, line) in lines {
        if let Some(line) = line {
            cell.push(Html::tag("div", class, line));
        }
    }
    cell
}

fn balances(statement: &Statement) -> Html {
    let has_hidden = statement.balances.iter().any(|balance| !balance.not_shown.is_zero());
    let mut rows = Vec::new();
    for balance in &statement.balances {
        let at_block = |amount, block: Option<u64>| {
            let block = block.map(|block| format!("block {block}"));
            with_lines(wording::balance(amount), &[("minor", block)]).within("td", "number")
        };
        let account = format!("{} on {}", balance.wallet, balance.network);
        let mut cells = vec![
            with_lines(account, &[("hex", Some(balance.address.clone()))]).within("td", ""),
            words(&balance.asset),
            at_block(balance.opening, balance.opening_block),
            number(balance.money_in),
            number(balance.money_out),
            number(balance.fees),
        ];
        if has_hidden {
            cells.push(number(wording::with_sign(balance.not_shown)));
        }
        cells.push(at_block(balance.closing, balance.closing_block));
        let class = if balance.difference == Some(SignedAmount::ZERO) { "number" } else { "number problem" };
        cells.push(Html::tag("td", class, wording::difference(balance.difference)));
        rows.push(cells);
    }
    let mut numbers = vec!["Opening", "In", "Out", "Fees", "Not shown", "Closing", "Difference"];
    numbers.retain(|heading| has_hidden || *heading != "Not shown");
    section("Balances", headings(&["Wallet", "Asset"], &numbers), rows, "Nothing was held.")
}

fn totals(statement: &Statement) -> Html {
    let is_compared = statement.previous.is_some();
    let mut rows = Vec::new();
    for compared in wording::compared_totals(statement) {
        let wording::Compared { current, previous } = &compared;
        let beside = |now: String, before: String| {
            with_lines(now, &[("minor", is_compared.then_some(before))]).within("td", "number")
        };
        let mut cells = vec![
            words(&current.asset),
            beside(current.received.to_string(), previous.received.to_string()),
            beside(current.spent.to_string(), previous.spent.to_string()),
            beside(current.fees.to_string(), previous.fees.to_string()),
            beside(wording::with_sign(current.internal), wording::with_sign(previous.internal)),
            beside(wording::with_sign(current.net), wording::with_sign(previous.net)),
        ];
        if is_compared {
            cells.push(number(compared.change_in_spending()));
        }
        rows.push(cells);
    }
    let mut numbers = vec!["Received", "Spent", "Fees", "Between own wallets", "Net"];
    let mut title = "Totals".to_owned();
    if let Some(previous) = &statement.previous {
        numbers.push("Change in spending");
        title = format!("Totals, with {} in grey", previous.period);
    }
    section(&title, headings(&["Asset"], &numbers), rows, "None.")
}

fn labelled(label: &str, text: Option<&String>) -> Option<String> {
    text.map(|text| format!("{label}: {text}"))
}

fn movement(row: &StatementRow, period: &Timespan, names_account: bool) -> Vec<Html> {
    let account = names_account.then(|| format!("{} on {}", row.wallet, row.network));
    let approvers =
        (!row.approved_by.is_empty()).then(|| format!("Approved by {}", row.approved_by.join(", ")));
    let is_plain =
        matches!(row.kind, MovementKind::Transfer | MovementKind::Purchase | MovementKind::Receive);
    let needs_description = !is_plain || row.counterparty.is_none();
    let party = [("minor", row.service.clone()), ("hex", row.counterparty.clone())];
    let details = [
        ("minor", labelled("Reference", row.reference.as_ref())),
        ("minor", labelled("Category", row.category.as_ref())),
        ("minor", labelled("Note", row.note.as_ref())),
        ("minor", approvers),
        ("minor", needs_description.then(|| row.description.clone())),
        ("hex", row.tx_hash.clone()),
    ];
    let amount = format!("{} {}", wording::with_sign(row.signed_amount), row.asset);
    let is_income = !row.signed_amount.is_negative() && !row.amount.is_zero();
    let fee = wording::fee(row).map(|fee| format!("fee {fee}"));
    vec![
        with_lines(wording::time(row, period), &[("minor", account)]).within("td", "time"),
        with_lines(variant_name(&row.kind), &[("minor", row.agent.clone())]).within("td", ""),
        with_lines(row.contact.as_deref().unwrap_or_default(), &party).within("td", "text"),
        with_lines(row.memo.as_deref().unwrap_or_default(), &details).within("td", "text"),
        with_lines(
            amount,
            &[("minor", row.value_usd.map(|value| format!("worth {value} USD"))), ("minor", fee)],
        )
        .within("td", if is_income { "number income" } else { "number" }),
    ]
}

fn movements(statement: &Statement, period: &Timespan) -> Html {
    let names_account = wording::has_several_accounts(statement);
    let rows = statement.rows.iter().map(|row| movement(row, period, names_account)).collect();
    let headings = headings(&["Time", "Kind and agent", "Counterparty", "Memo and transaction"], &["Amount"]);
    section("Movements", headings, rows, "No movement was found.")
}

fn summary(statement: &Statement) -> Html {
    let mut summary = Html::tag("strong", "", wording::verdict(statement));
    for warning in &statement.warnings {
        summary.push(Html::tag("p", "", warning));
    }
    let is_clean = statement.reconciled && statement.warnings.is_empty();
    summary.within("div", if is_clean { "verdict" } else { "verdict warning" })
}

pub fn page(statement: &Statement, period: &Timespan) -> String {
    let title = format!("Statement for {}", statement.period);
    let since = period.local_time(period.since);
    let until = period.local_time(period.until);
    let mut body = Html::default();
    body.push_line(Html::tag("h1", "", &title));
    body.push_line(Html::tag("p", "minor", format!("From {since} until {until}, {}", statement.timezone)));
    body.push_line(summary(statement));
    body.push_line(balances(statement));
    body.push_line(totals(statement));
    body.push_line(charts::spending(statement, period));
    body.push_line(movements(statement, period));

    let mut head = Html::fixed(HEAD);
    head.push_line(Html::tag("title", "", &title));
    head.push_line(Html::fixed(STYLE).within("style", ""));
    let mut whole = head.within("head", "");
    whole.push_line(body.within("body", ""));
    format!("<!doctype html>\n{}", Html::element("html", &[("lang", &"en")], whole).into_string())
}
