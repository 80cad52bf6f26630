//! Bills and attachments: a route for each thing to do, and one tool for a model.

use agentpay_protocol::bill::{Bill, BillCall, BillStatus, BillTerms, File, PayBill};
use agentpay_protocol::call::{Call, Invoice, MAX_INVOICE_BYTES, Scope};
use agentpay_protocol::client::Client;
use agentpay_protocol::short_id::{IdKind, ShortId};
use agentpay_protocol::shown::ShownPayment;
use agentpay_protocol::{Amount, Code, Error, Result};
use axum::http::Method;
use base64::prelude::{BASE64_STANDARD, Engine};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::field::Surface;
use super::operation::{Context, Done, Operation};
use super::page::{Page, Paging};
use super::replies::Reply;
use super::requests::WaitSeconds;
use super::run;

/// More would fill a model's context. Those that are due soonest come first.
const MAX_TOOL_BILLS: usize = 30;
const MAX_CLOSED_BILLS: u32 = 10_000;
/// The flags that the daemon's refusals name, each of which is a field here.
const FLAGS: [&str; 6] = ["network", "token", "to", "amount", "reference", "name"];

pub fn operations() -> Vec<Operation> {
    vec![
        Operation::spends("bill", "", tool)
            .summary("Bills: each is added and paid once")
            .unlisted(&["memo", "category"])
            .tool_for(&[Scope::Transfer]),
        Operation::lists("bills", "/v1/bills", list)
            .summary("The wallet's pending bills, due soonest first, and then the others"),
        Operation::reads("add_bill", "/v1/bills", add)
            .method(Method::POST)
            .summary("Add a bill, by its terms or from an e-invoice. A repeat adds nothing"),
        Operation::reads("show_bill", "/v1/bills/{bill_id}", show).summary("One bill"),
        Operation::spends("pay_bill", "/v1/bills/{bill_id}/pay", pay)
            .summary("Pay a bill. A repeat pays nothing more"),
        Operation::reads("cancel_bill", "/v1/bills/{bill_id}/cancel", cancel)
            .method(Method::POST)
            .summary("Take a bill out of the queue unpaid"),
        Operation::reads("bill_file", "/v1/bills/{bill_id}/file", file).summary("The file of a bill"),
        Operation::reads("attach", "/v1/attachments", attach)
            .method(Method::POST)
            .summary("Attach a receipt to a payment that was made"),
        Operation::reads("attachment", "/v1/payments/{payment_id}/attachment", attachment)
            .summary("A file that was attached to a payment"),
    ]
}

impl Reply for Bill {
    const NAME: &str = "Bill";
    const LITE_KEYS: &[&str] = &[
        "bill_id",
        "status",
        "due",
        "amount",
        "asset",
        "to",
        "contact",
        "reference",
        "added_by",
        "payment_status",
    ];
}

impl Reply for File {
    const NAME: &str = "File";
}

#[derive(Deserialize, JsonSchema)]
struct ListRequest {
    /// Only bills with this status.
    status: Option<BillStatus>,
}

#[derive(Deserialize, JsonSchema)]
struct AddRequest {
    /// A name or a chain id. Without it, the active or only network.
    network: Option<String>,
    /// A symbol, key or address. For an e-invoice in USD, the default is the only dollar token.
    token: Option<String>,
    /// An address, a contact, or an ENS or ERC-8004 name.
    to: Option<String>,
    /// In token units, such as "2.5".
    amount: Option<Amount>,
    /// The payee's invoice number.
    reference: Option<String>,
    /// A date such as 2027-01-31.
    due: Option<String>,
    /// What it is for, shown to the owner.
    memo: Option<String>,
    /// For reports. A rule may require one.
    category: Option<String>,
    /// A file of at most 4 MB. An e-invoice in UBL or Factur-X XML gives the terms that are left out.
    file_base64: Option<String>,
    /// The file's name.
    file_name: Option<String>,
    /// Keep the file without reading it.
    keep_only: Option<bool>,
}

#[derive(Deserialize, JsonSchema)]
struct BillRequest {
    /// As the bill gave it.
    bill_id: ShortId,
}

#[derive(Deserialize, JsonSchema)]
struct PayRequest {
    /// As the bill gave it.
    bill_id: ShortId,
    /// Pay only if this is the payee. Another agent's bill needs to, amount and token.
    to: Option<String>,
    /// Pay only if this is the amount.
    amount: Option<Amount>,
    /// Pay only if this is the token.
    token: Option<String>,
    /// Pay only if this is the network.
    network: Option<String>,
    /// In place of the bill's memo.
    memo: Option<String>,
    /// In place of the bill's category.
    category: Option<String>,
    wait_seconds: Option<WaitSeconds>,
}

#[derive(Deserialize, JsonSchema)]
struct AttachRequest {
    /// As the payment gave it.
    payment_id: ShortId,
    /// The file's name.
    file_name: String,
    /// At most 4 MB.
    file_base64: String,
}

#[derive(Deserialize, JsonSchema)]
struct AttachmentRequest {
    /// As the payment gave it.
    payment_id: ShortId,
    /// The attachment's name, where the payment has several.
    name: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Action {
    List,
    Add,
    Pay,
    Cancel,
}

#[derive(Deserialize, JsonSchema)]
struct ToolRequest {
    /// What to do.
    action: Action,
    /// For pay and cancel.
    bill_id: Option<String>,
    /// A name or a chain id.
    network: Option<String>,
    /// A symbol, key or address.
    token: Option<String>,
    /// An address, a contact, or an ENS or ERC-8004 name.
    to: Option<String>,
    /// In token units.
    amount: Option<Amount>,
    /// The payee's invoice number.
    reference: Option<String>,
    /// A date such as 2027-01-31.
    due: Option<String>,
    /// The text of an e-invoice.
    xml: Option<String>,
    /// What it is for.
    memo: Option<String>,
    /// For reports.
    category: Option<String>,
}

#[derive(Serialize, JsonSchema)]
enum ToolReply {
    Pending(Vec<Bill>),
    Bill(Box<Bill>),
    Payment(Box<ShownPayment>),
}

fn lite_bill(bill: &Bill) -> Value {
    const MORE_KEYS: [&str; 6] =
        ["network", "overdue", "payment_id", "approval_reasons", "warnings", "replayed"];
    let mut shown = json!(bill);
    if let Some(keys) = shown.as_object_mut() {
        keys.retain(|key, value| {
            let says_nothing = value.is_null() || *value == false || *value == json!([]);
            !says_nothing && (Bill::LITE_KEYS.contains(&key.as_str()) || MORE_KEYS.contains(&key.as_str()))
        });
    }
    shown
}

impl Reply for ToolReply {
    const NAME: &str = "BillToolReply";

    fn into_json(self, surface: Surface) -> Value {
        match self {
            Self::Pending(bills) => {
                let items: Vec<Value> = bills.iter().take(MAX_TOOL_BILLS).map(lite_bill).collect();
                json!({ "items": items, "pending": bills.len() })
            }
            Self::Bill(bill) => lite_bill(&bill),
            Self::Payment(payment) => (*payment).into_json(surface),
        }
    }
}

fn without_dashes(text: &str) -> String {
    let mut text = text.replace("--invoice", "keep_only");
    for flag in FLAGS {
        text = text.replace(&format!("--{flag}"), flag);
    }
    text
}

/// Names fields where the daemon names flags.
fn reworded(mut error: Error) -> Error {
    if matches!(error.code, Code::InvalidInput | Code::IdempotencyConflict | Code::NotFound) {
        error.message = without_dashes(&error.message);
        let has_command = error.hint.as_ref().is_some_and(|hint| hint.contains('`'));
        if !has_command {
            error.hint = error.hint.as_deref().map(without_dashes);
        }
    }
    error
}

fn ask<T: serde::de::DeserializeOwned>(context: &mut Context, call: BillCall) -> Result<T> {
    context.client.call(Call::Bill(call)).map_err(reworded)
}

pub(super) fn decoded(file_base64: &str) -> Result<Vec<u8>> {
    BASE64_STANDARD.decode(file_base64).map_err(|_| Error::invalid("file_base64 is not base64"))
}

pub(super) fn upload(client: &mut Client, name: String, content: &[u8]) -> Result<Invoice> {
    if content.len() > MAX_INVOICE_BYTES {
        return Err(Error::new(Code::PayloadTooLarge, "the file is larger than 4 MB"));
    }
    client.upload(content)?;
    Ok(Invoice { name, sha256: hex::encode(Sha256::digest(content)) })
}

fn list(context: &mut Context, request: ListRequest, paging: &Paging) -> Result<Page<Bill>> {
    // One more than the page needs shows whether there is another.
    let wanted = paging.cursor::<u32>()?.unwrap_or(0).saturating_add(paging.size() as u32 + 1);
    let limit = Some(wanted.min(MAX_CLOSED_BILLS));
    paging.page_of(ask(context, BillCall::List { status: request.status, limit })?)
}

fn add(context: &mut Context, request: AddRequest) -> Result<Done<Bill>> {
    let mut file = None;
    if let Some(encoded) = &request.file_base64 {
        let name = request.file_name.unwrap_or_else(|| "invoice".into());
        file = Some(upload(context.client, name, &decoded(encoded)?)?);
    }
    let terms = BillTerms {
        wallet: None,
        network: request.network,
        token: request.token,
        to: request.to,
        amount: request.amount,
        reference: request.reference,
        due: request.due,
        memo: request.memo,
        category: request.category,
        file,
        keep_only: request.keep_only.unwrap_or(false),
    };
    Ok(Done::new(ask(context, BillCall::Add(Box::new(terms)))?))
}

fn show(context: &mut Context, request: BillRequest) -> Result<Done<Bill>> {
    Ok(Done::new(ask(context, BillCall::Show { bill: request.bill_id.to_string() })?))
}

fn cancel(context: &mut Context, request: BillRequest) -> Result<Done<Bill>> {
    Ok(Done::new(ask(context, BillCall::Cancel { bill: request.bill_id.to_string() })?))
}

fn file(context: &mut Context, request: BillRequest) -> Result<Done<File>> {
    Ok(Done::new(ask(context, BillCall::File { bill: request.bill_id.to_string() })?))
}

fn pay_and_wait(
    context: &mut Context,
    order: PayBill,
    wait: Option<WaitSeconds>,
) -> Result<Done<ShownPayment>> {
    run::pay(context, Call::Bill(BillCall::Pay(Box::new(order))), wait).map_err(reworded)
}

fn pay(context: &mut Context, request: PayRequest) -> Result<Done<ShownPayment>> {
    let order = PayBill {
        bill: request.bill_id.to_string(),
        to: request.to,
        amount: request.amount,
        token: request.token,
        network: request.network,
        memo: request.memo,
        category: request.category,
        ..PayBill::default()
    };
    pay_and_wait(context, order, request.wait_seconds)
}

fn attach(context: &mut Context, request: AttachRequest) -> Result<Done<ShownPayment>> {
    let payment_id = context.client.expand(IdKind::Payment, request.payment_id)?;
    let file = upload(context.client, request.file_name, &decoded(&request.file_base64)?)?;
    let payment = context.client.call(Call::Attach { payment_id, file })?;
    Ok(run::as_it_stands(payment, context.surface))
}

fn attachment(context: &mut Context, request: AttachmentRequest) -> Result<Done<File>> {
    let payment_id = context.client.expand(IdKind::Payment, request.payment_id)?;
    let call = Call::Attachment { payment_id, name: request.name };
    Ok(Done::new(context.client.call(call).map_err(reworded)?))
}

fn add_for_tool(context: &mut Context, request: ToolRequest) -> Result<Bill> {
    let mut file = None;
    if let Some(mut xml) = request.xml {
        // It is UTF-8 by now, whatever its first line declares, and a byte-order mark says so.
        if !xml.is_ascii() && !xml.starts_with('\u{feff}') {
            xml.insert(0, '\u{feff}');
        }
        file = Some(upload(context.client, "invoice.xml".into(), xml.as_bytes())?);
    }
    let terms = BillTerms {
        network: request.network,
        token: request.token,
        to: request.to,
        amount: request.amount,
        reference: request.reference,
        due: request.due,
        memo: request.memo,
        category: request.category,
        file,
        ..BillTerms::default()
    };
    ask(context, BillCall::Add(Box::new(terms)))
}

fn tool(context: &mut Context, request: ToolRequest) -> Result<Done<ToolReply>> {
    let bill_id =
        request.bill_id.clone().ok_or_else(|| Error::invalid("bill_id is missing").hint("list gives it"));
    let reply = match request.action {
        Action::List => ToolReply::Pending(ask(
            context,
            BillCall::List { status: Some(BillStatus::Pending), limit: None },
        )?),
        Action::Add => ToolReply::Bill(Box::new(add_for_tool(context, request)?)),
        Action::Cancel => ToolReply::Bill(ask(context, BillCall::Cancel { bill: bill_id? })?),
        Action::Pay => {
            let order = PayBill {
                bill: bill_id?,
                to: request.to,
                amount: request.amount,
                token: request.token,
                network: request.network,
                memo: request.memo,
                category: request.category,
                ..PayBill::default()
            };
            let Done { body, toon, failure, is_waiting } = pay_and_wait(context, order, None)?;
            return Ok(Done { body: ToolReply::Payment(Box::new(body)), toon, failure, is_waiting });
        }
    };
    Ok(Done::new(reply))
}
