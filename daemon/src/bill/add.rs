//! Adds a bill, or recognises one that was added before. A wallet knows it by its reference and its payee.

use agentpay_ledger::{Agent, Bill, Tx};
use agentpay_payments::bills::{self, payee};
use agentpay_payments::files::Upload;
use agentpay_payments::{NetworkContext, Payments, Principal, Ticket};
use agentpay_protocol::bill::{self, BillStatus, BillTerms};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result};
use serde_json::json;

use super::find::acting_agent;
use super::terms::{fix_payee, missing_flags, new_bill};
use super::view::view;
use crate::einvoice::{self, EInvoice};
use crate::rails::RAILS;

/// For each top-level agent, and for the admin.
const MAX_PENDING: u32 = 1_000;
const ADDERS_REMEMBERED: usize = 64;

/// `uploaded` are the bytes of the file that the terms name.
pub async fn add(
    payments: &Payments,
    ticket: Ticket,
    mut terms: BillTerms,
    uploaded: Vec<u8>,
) -> Result<bill::Bill> {
    let ledger = &payments.ledger;
    let principal = ticket.principal.clone();
    acting_agent(&ledger.config().settings, &principal, ledger.clock().now())?;
    let mut file = None;
    let mut invoice = None;
    if let Some(label) = terms.file.clone() {
        let terms = terms.clone();
        let reading = tokio::task::spawn_blocking(move || -> Result<_> {
            let upload = Upload::checked(label, uploaded)?;
            let invoice = read_invoice(&terms, &upload.content)?;
            Ok((Some(upload), invoice))
        });
        (file, invoice) = reading.await.map_err(Error::internal)??;
    }
    let payee_name = Box::pin(fix_payee(payments, &principal, &mut terms, invoice.is_some())).await?;
    let entering =
        move |tx: &mut Tx| enter(tx, &principal, &terms, payee_name, invoice.as_ref(), file.as_ref());
    ticket.run_once(ledger, entering).await
}

/// `None` for a file that is only kept.
fn read_invoice(terms: &BillTerms, content: &[u8]) -> Result<Option<EInvoice>> {
    if terms.keep_only {
        return Ok(None);
    }
    if einvoice::looks_like_xml(content) {
        return Ok(Some(einvoice::read(content)?));
    }
    let flags = missing_flags(terms).join(", ");
    if flags.is_empty() {
        return Ok(None);
    }
    if content.starts_with(b"%PDF-") {
        let hint = format!(
            "a Factur-X or ZUGFeRD invoice has that XML inside, which `pdfdetach -saveall FILE` from Poppler \
             extracts; or give {flags}, and the PDF is kept with the bill"
        );
        return Err(Error::invalid("the file is a PDF, and only an e-invoice's XML can be read").hint(hint));
    }
    Err(Error::invalid("the file is not an e-invoice in UBL or Factur-X XML")
        .hint(format!("give {flags}, and the file is kept with the bill")))
}

fn enter(
    tx: &mut Tx,
    principal: &Principal,
    terms: &BillTerms,
    payee_name: Option<String>,
    invoice: Option<&EInvoice>,
    file: Option<&Upload>,
) -> Result<bill::Bill> {
    let config = tx.config();
    let agent = acting_agent(&config.settings, principal, tx.now)?;
    let mut bill = new_bill(&config, agent, terms, payee_name, invoice, tx.now)?;
    if let Some(earlier) = tx.bill_in_force(&bill.owner.wallet, &bill.reference, &bill.to)? {
        return add_again(tx, principal, agent, earlier, &bill, file);
    }
    if agent.is_some() {
        for cancelled in tx.cancelled_by_admin_like(&bill)? {
            if has_same_price(&cancelled, &bill) {
                bills::require_not_cancelled(&cancelled)?;
            }
        }
    }
    require_room(tx, &bill)?;
    if let Some(file) = file {
        file.keep(tx, principal)?;
    }
    tx.save_bill(&bill)?;
    let detail = json!({
        "bill_id": bill.id,
        "does": bill.summary.description,
        "reference": bill.reference,
        "file": bill.file,
    });
    tx.audit(&principal.actor(&config.settings), "added_bill", detail)?;
    tx.announce_bill("bill.added", &bill)?;

    let mut warnings = Vec::new();
    if let Some(payment) = bills::live_payment(tx, &bill)? {
        tx.tie_bill(&mut bill, &payment)?;
        warnings.push(format!("the earlier payment {} has this bill's terms, and counts for it", payment.id));
    }
    if let (Some(invoice), None) = (invoice, &terms.token) {
        warnings.push(format!(
            "the invoice is in {}, and is paid one for one in {}, the only dollar token with a limit on {}",
            invoice.claims.currency, bill.summary.asset, bill.summary.network_name
        ));
    }
    if let Some(other) = tx.bills_to_other_payees(&bill, 1)?.first() {
        let payee = &other.summary.counterparty;
        warnings.push(format!("the bill {} has the same reference, and pays {payee}", other.id));
    }
    Ok(bill::Bill { warnings, ..view(tx, &bill)? })
}

fn has_same_price(one: &Bill, other: &Bill) -> bool {
    one.asset == other.asset && one.summary.amount == other.summary.amount
}

/// A change of the queue costs an agent nothing, so the changes of a day are bounded.
fn count_change(tx: &Tx, by: &Bill) -> Result<()> {
    if by.owner.lineage.is_empty() {
        return Ok(());
    }
    tx.take_daily_share(&format!("bills of {}", by.owner.root()), "this agent has added a bill")
}

fn require_room(tx: &Tx, bill: &Bill) -> Result<()> {
    if tx.count_pending_bills(bill.owner.root())? >= MAX_PENDING {
        return Err(Error::new(Code::RateLimited, format!("{MAX_PENDING} bills that you added are pending"))
            .hint("pay some, or cancel them with `agentpay bill cancel`"));
    }
    count_change(tx, bill)
}

fn conflict(earlier: &Bill, again: &Bill) -> Error {
    let price = |bill: &Bill| {
        format!("{} {} on {}", bill.summary.amount, bill.summary.asset, bill.summary.network_name)
    };
    let message = format!(
        "the {} bill {} has this reference and this payee, but is for {} and not for {}",
        earlier.status,
        earlier.id,
        price(earlier),
        price(again)
    );
    let hint = match earlier.status {
        BillStatus::Pending => {
            format!("if that one is wrong, run `agentpay bill cancel {}` first", earlier.id)
        }
        _ => "if more is owed, add only that, under a reference of its own".into(),
    };
    Error::new(Code::IdempotencyConflict, message).hint(hint).details(json!({ "bill_id": earlier.id }))
}

/// A file that asks for another address is refused, unless a person will see that before the bill is paid.
fn require_no_new_address(tx: &Tx, earlier: &Bill, again: &Bill) -> Result<()> {
    let config = tx.config();
    let context = NetworkContext::of(RAILS, &config.settings, &earlier.asset.network)?;
    let asked_by = |bill: &Bill| payee::other_address(&context, bill.claims.as_ref()?, &bill.to);
    let Some(address) = asked_by(again) else { return Ok(()) };
    let gains_the_file = earlier.claims.is_none() && bills::live_payment(tx, earlier)?.is_none();
    if gains_the_file || asked_by(earlier).as_ref() == Some(&address) {
        return Ok(());
    }
    let message = format!(
        "this file asks for payment to {}, but the {} bill {} has the same reference and pays {}",
        quoted(&address),
        earlier.status,
        earlier.id,
        payee::describe(&context, &earlier.to)
    );
    Err(Error::new(Code::IdempotencyConflict, message)
        .hint("the bill is unchanged; tell the owner, since a changed address is a common fraud")
        .details(json!({ "bill_id": earlier.id })))
}

/// Gives the bill the file, the claims and the due date that it lacked. Says whether it has changed.
fn fill_in(
    tx: &Tx,
    principal: &Principal,
    bill: &mut Bill,
    again: &Bill,
    file: Option<&Upload>,
) -> Result<bool> {
    // Another agent could otherwise pass any file off as the invoice of a payment that is not its own.
    if let Some(payment) = bills::live_payment(tx, bill)?
        && !principal.sees_those_of(&bill.owner)
        && !principal.sees(&payment)
    {
        return Ok(false);
    }
    let mut has_changed = false;
    if let (None, Some(file)) = (&bill.file, file) {
        file.keep(tx, principal)?;
        bill.file = Some(file.label.clone());
        has_changed = true;
    }
    if bill.claims.is_none() && again.claims.is_some() {
        bill.claims = again.claims.clone();
        has_changed = true;
    }
    if bill.due.is_none() && again.due.is_some() {
        bill.due = again.due;
        has_changed = true;
    }
    Ok(has_changed)
}

/// Where the bill, as it is kept, differs from what was just asked for.
fn differences(kept: &Bill, again: &Bill) -> Vec<String> {
    let mut warnings = Vec::new();
    if kept.reference.to_lowercase() != again.reference.to_lowercase() {
        warnings.push(format!(
            "{} counts as {}, since only letters and digits are compared; if it is another invoice, add it \
             under a reference with another letter or digit",
            quoted(&again.reference),
            quoted(&kept.reference)
        ));
    }
    match (&kept.file, &again.file) {
        (Some(first), Some(file)) if first.sha256 != file.sha256 => {
            warnings
                .push(format!("the bill keeps its first file, {}, and not this one", quoted(&first.name)));
        }
        (None, Some(_)) => warnings.push("the file is not kept, since another agent pays the bill".into()),
        _ => {}
    }
    if let (Some(first), Some(due)) = (kept.due, again.due)
        && first != due
    {
        warnings.push(format!("the bill keeps its due date, {first}"));
    }
    warnings
}

/// The earlier bill keeps its terms. It only gains a file or a due date that it lacked.
fn add_again(
    tx: &mut Tx,
    principal: &Principal,
    agent: Option<&Agent>,
    mut bill: Bill,
    again: &Bill,
    file: Option<&Upload>,
) -> Result<bill::Bill> {
    if !has_same_price(&bill, again) {
        return Err(conflict(&bill, again));
    }
    require_no_new_address(tx, &bill, again)?;
    let mut has_changed = fill_in(tx, principal, &mut bill, again, file)?;
    if let Some(agent) = agent
        && again.owner != bill.owner
        && !bill.also_added_by.contains(&agent.id)
    {
        if bill.also_added_by.len() == ADDERS_REMEMBERED {
            bill.also_added_by.remove(0);
        }
        bill.also_added_by.push(agent.id);
        has_changed = true;
    }
    if has_changed {
        count_change(tx, again)?;
        let detail = json!({ "bill_id": bill.id, "file": again.file, "due": again.due });
        tx.audit(&principal.actor(&tx.config().settings), "added_bill_again", detail)?;
        tx.save_bill(&bill)?;
    }
    Ok(bill::Bill { replayed: true, warnings: differences(&bill, again), ..view(tx, &bill)? })
}
