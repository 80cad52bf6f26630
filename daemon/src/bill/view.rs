//! Bills as clients see them.

use agentpay_ledger::{Bill, Ledger, Tx, Urgency};
use agentpay_payments::bills::{self, payee};
use agentpay_payments::{Principal, files, reference};
use agentpay_protocol::bill::{self, BillStatus, File};
use agentpay_protocol::{Code, Error, Result};

use super::find::find;
use crate::rails::RAILS;

const DEFAULT_CLOSED: u32 = 20;
const MAX_CLOSED: u32 = 10_000;

pub fn view(tx: &Tx, bill: &Bill) -> Result<bill::Bill> {
    let settings = &tx.config().settings;
    let is_pending = bill.status == BillStatus::Pending;
    let mut payment = if is_pending { bills::live_payment(tx, bill)? } else { None };
    let payable = is_pending && payment.is_none();
    if let (None, Some(id)) = (&payment, bill.payment) {
        payment = tx.find_payment(id)?;
    }
    let mut approval_reasons = if is_pending { bills::reasons_to_ask(tx, RAILS, bill)? } else { Vec::new() };
    if payable
        && let Some(other) =
            reference::payments_with(tx, &bill.summary.counterparty, &bill.reference)?.first()
    {
        approval_reasons
            .push(format!("payment {} has the same reference and payee, and other terms", other.id));
    }
    let wallet = &bill.owner.wallet;
    let network = settings.network(&bill.asset.network);
    Ok(bill::Bill {
        bill_id: bill.id,
        status: bill.status,
        wallet: settings.wallet(wallet).map_or(wallet, |wallet| &wallet.name).clone(),
        network: network.map_or(bill.summary.network_name.as_str(), |network| network.key()).into(),
        asset: bill.summary.asset.clone(),
        asset_id: bill.asset.id.clone(),
        amount: bill.summary.amount,
        to: bill.summary.counterparty.clone(),
        payee_name: bill.payee_name.clone(),
        contact: payee::contact_at(settings, &bill.asset.network, &bill.to)
            .map(|contact| contact.name.clone()),
        reference: bill.reference.clone(),
        due: bill.due,
        overdue: bill.urgency(tx.now) == Urgency::Overdue,
        memo: bill.memo.clone(),
        category: bill.category.clone(),
        file: bill.file.clone(),
        file_says: bill.claims.clone(),
        approval_reasons,
        added_by: bill.added_by.clone(),
        created_at: bill.created_at,
        payment_id: payment.as_ref().map(|payment| payment.id),
        payment_status: payment.as_ref().map(|payment| payment.shown_status()),
        payable,
        replayed: false,
        warnings: Vec::new(),
    })
}

fn listed(tx: &Tx, principal: &Principal, status: Option<BillStatus>, limit: u32) -> Result<Vec<bill::Bill>> {
    let config = tx.config();
    let wallet = principal.reader(&config.settings, tx.now)?.map(|agent| agent.wallet.as_str());
    let mut bills: Vec<Bill> = Vec::new();
    if matches!(status, None | Some(BillStatus::Pending)) {
        bills.extend(tx.pending_bills(wallet)?);
    }
    if status != Some(BillStatus::Pending) {
        bills.extend(tx.closed_bills(wallet, status, limit)?);
    }
    bills.iter().map(|bill| view(tx, bill)).collect()
}

pub async fn list(
    ledger: &Ledger,
    principal: Principal,
    status: Option<BillStatus>,
    limit: Option<u32>,
) -> Result<Vec<bill::Bill>> {
    let limit = limit.unwrap_or(DEFAULT_CLOSED);
    if limit > MAX_CLOSED {
        return Err(Error::invalid(format!("a list holds at most {MAX_CLOSED} paid or cancelled bills")));
    }
    ledger.run(move |tx| listed(tx, &principal, status, limit)).await
}

fn readable(tx: &Tx, principal: &Principal, id: &str) -> Result<Bill> {
    find(tx, principal.reader(&tx.config().settings, tx.now)?, id)
}

pub async fn show(ledger: &Ledger, principal: Principal, id: String) -> Result<bill::Bill> {
    ledger.run(move |tx| view(tx, &readable(tx, &principal, &id)?)).await
}

pub async fn file(ledger: &Ledger, principal: Principal, id: String) -> Result<File> {
    let job = move |tx: &mut Tx| match readable(tx, &principal, &id)?.file {
        Some(file) => files::read(tx, &file.name, &file.sha256),
        None => Err(Error::new(Code::NotFound, "no file is kept with this bill")),
    };
    ledger.run(job).await
}
