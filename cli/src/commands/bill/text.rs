//! Bills as people see them.

use agentpay_protocol::bill::{Bill, BillStatus, InvoiceClaims};
use agentpay_protocol::text::{printable, quoted};
use agentpay_protocol::view::Status;
use jiff::civil::Date;
use serde::Serialize;

use crate::output::{Output, render};

const SHORT_ID_CHARS: usize = 8;
const REFERENCE_COLUMNS: usize = 32;

#[derive(Serialize)]
struct Row<'a> {
    id: String,
    status: &'static str,
    due: Option<Date>,
    amount: String,
    to: &'a str,
    reference: String,
    added_by: &'a str,
}

fn short_id(bill: &Bill) -> String {
    bill.bill_id.to_string().chars().take(SHORT_ID_CHARS).collect()
}

fn state(bill: &Bill) -> &'static str {
    match (bill.status, bill.payment_status) {
        (BillStatus::Paid, _) => "paid",
        (BillStatus::Cancelled, _) => "cancelled",
        (_, Some(Status::PendingApproval)) => "awaits approval",
        _ if !bill.payable => "being paid",
        _ if bill.overdue => "overdue",
        _ => "pending",
    }
}

fn adder(bill: &Bill) -> &str {
    bill.added_by.as_deref().unwrap_or("the admin")
}

pub fn table(bills: &[Bill]) -> String {
    let mut rows = Vec::new();
    for bill in bills {
        rows.push(Row {
            id: short_id(bill),
            status: state(bill),
            due: bill.due,
            amount: format!("{} {}", bill.amount, bill.asset),
            to: bill.contact.as_ref().or(bill.payee_name.as_ref()).unwrap_or(&bill.to),
            reference: printable(&bill.reference, REFERENCE_COLUMNS),
            added_by: adder(bill),
        });
    }
    let columns = ["id", "status", "due", "amount", "to", "reference", "added_by"];
    render::table(rows, &columns, "No bills. Add one with `agentpay bill add`.")
}

fn claims(claims: &InvoiceClaims) -> String {
    let list = |texts: &[String]| texts.iter().map(|text| quoted(text)).collect::<Vec<_>>().join(" or ");
    let mut parts = vec![format!("from {}", list(&claims.seller)), format!("in {}", claims.currency)];
    if let Some(payee) = &claims.payee {
        parts.push(format!("payable to {}", quoted(payee)));
    }
    if !claims.accounts.is_empty() {
        parts.push(format!("account {}", list(&claims.accounts)));
    }
    parts.join(", ")
}

fn details(bill: &Bill) -> String {
    let payment = match (bill.payment_id, bill.payment_status) {
        (Some(id), Some(status)) => format!("{id} ({status})"),
        _ => String::new(),
    };
    render::fields(&[
        ("bill", bill.bill_id.to_string()),
        ("status", state(bill).into()),
        ("due", bill.due.map(|due| due.to_string()).unwrap_or_default()),
        ("reference", quoted(&bill.reference)),
        ("address", bill.to.clone()),
        ("network", bill.network.clone()),
        ("wallet", bill.wallet.clone()),
        ("added by", adder(bill).into()),
        ("memo", bill.memo.as_ref().map(|memo| format!("\"{memo}\"")).unwrap_or_default()),
        ("category", bill.category.clone().unwrap_or_default()),
        ("file", bill.file.as_ref().map(|file| file.name.clone()).unwrap_or_default()),
        ("file says", bill.file_says.as_ref().map(claims).unwrap_or_default()),
        ("payment", payment),
    ])
}

fn next_step(bill: &Bill, as_admin: bool) -> Option<String> {
    let program = if as_admin { "agentpay admin" } else { "agentpay" };
    match (bill.status, bill.payable) {
        (BillStatus::Pending, true) => Some(format!("Pay it with `{program} bill pay {}`.", short_id(bill))),
        (BillStatus::Pending, false) => {
            Some(format!("Follow its payment with `{program} payment show {}`.", bill.payment_id?))
        }
        (BillStatus::Paid | BillStatus::Cancelled, _) => None,
    }
}

pub fn show(bill: &Bill, headline: &str, as_admin: bool) -> Output {
    let payee = bill.contact.as_ref().or(bill.payee_name.as_ref()).unwrap_or(&bill.to);
    let mut text = format!("{headline}: {} {} to {payee}\n{}", bill.amount, bill.asset, details(bill));
    text.push_str(&render::lines(&bill.approval_reasons, "needs approval: "));
    text.push_str(&render::warnings(&bill.warnings));
    match next_step(bill, as_admin) {
        Some(next_step) => Output::new(bill, format!("{text}\n{next_step}")).with_key("next_step", next_step),
        None => Output::new(bill, text),
    }
}
