//! Invoices that go with payments, and receipts that anybody can check.

use std::path::Path;

use agentpay_protocol::call::{Call, Invoice, MAX_INVOICE_BYTES};
use agentpay_protocol::client::Client;
use agentpay_protocol::fetch::Body;
use agentpay_protocol::view::{Payment, Status};
use agentpay_protocol::{Code, Error, Result};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::output::Output;
use crate::whole_file::WholeFile;
use crate::{input, render};

pub fn read_invoice(path: &Path) -> Result<(Invoice, Vec<u8>)> {
    let content = input::read_bytes(path, MAX_INVOICE_BYTES)?;
    if content.len() > MAX_INVOICE_BYTES {
        return Err(Error::new(Code::PayloadTooLarge, "the invoice is larger than 4 MB")
            .hint("give only its --reference"));
    }
    let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    Ok((Invoice { name, sha256: hex::encode(Sha256::digest(&content)) }, content))
}

pub fn attach(client: &mut Client, payment_id: Uuid, content: &[u8]) -> Result<()> {
    client.upload(content).and_then(|()| client.call::<Value>(Call::AttachInvoice { payment_id })).map(drop)
}

pub fn save_invoice(client: &mut Client, payment_id: Uuid, path: &Path) -> Result<Output> {
    let Body(content) = client.call(Call::Invoice { payment_id })?;
    WholeFile::open(path)?.fill(&content)?;
    Ok(Output::new(
        json!({ "output": path, "sha256": hex::encode(Sha256::digest(&content)) }),
        format!("Wrote {}.", path.display()),
    ))
}

fn how_to_check(payment: &Payment, token: Option<&str>) -> String {
    let (summary, chain) = (&payment.summary, payment.summary.chain_id);
    let (from, to, amount) = (&summary.from, &summary.counterparty, summary.amount_wei);
    let Some(receipt) = &payment.receipt else {
        return format!(
            "on chain {chain}, the token or Permit2 has the authorization's nonce as used by {from}"
        );
    };
    let shows = match (summary.command.as_str(), token) {
        ("transfer", Some(token)) => {
            format!(", and a Transfer log of {token} from {from} to {to} of {amount}")
        }
        ("transfer" | "transfer-native", None) => {
            format!(", and the transaction sends {amount} from {from} to {to}")
        }
        _ => String::new(),
    };
    format!(
        "on chain {chain}, the receipt of {} has status 1 in block {}{shows}",
        receipt.tx_hash, receipt.block_number
    )
}

pub fn show(client: &mut Client, payment_id: Uuid) -> Result<Output> {
    let payment: Payment = client.call(Call::Payment { payment_id })?;
    if payment.status != Status::Confirmed {
        let unpaid = Error::invalid(format!(
            "the payment is {}, and only a confirmed one has a receipt",
            payment.status
        ));
        return Err(unpaid.hint(format!("see `agentpay payment show {payment_id}`")).payment(payment_id));
    }
    let (summary, mined, invoice) =
        (&payment.summary, payment.receipt.as_ref(), payment.labels.invoice.as_ref());
    let token = summary.asset_id.strip_prefix("erc20:");
    let nonce =
        payment.purchase.as_ref().map(|it| json!(it.nonce)).or_else(|| {
            Some(payment.authorization.as_ref()?.typed_data.as_ref()?["message"]["nonce"].clone())
        });
    let record = json!({
        "version": 1, "payment_id": payment_id, "description": summary.description, "created_at": payment.created_at, "final": payment.is_final,
        "chain_id": summary.chain_id, "from": summary.from, "to": summary.counterparty, "token": token, "asset": summary.asset,
        "amount": summary.amount, "amount_wei": summary.amount_wei,
        "tx_hash": mined.map(|it| &it.tx_hash), "block_number": mined.map(|it| it.block_number), "block_hash": mined.map(|it| &it.block_hash),
        "fee_wei": mined.map(|it| it.fee_wei), "authorization_nonce": nonce,
        "explorer_url": payment.transaction.as_ref().and_then(|tx| tx.explorer_url.as_ref()),
        "reference": payment.labels.reference, "invoice_name": invoice.map(|it| &it.name), "invoice_sha256": invoice.map(|it| &it.sha256),
        "check": how_to_check(&payment, token),
    });
    let keys: Vec<&str> =
        record.as_object().into_iter().flatten().skip(1).map(|(key, _)| key.as_str()).collect();
    let text = format!(
        "Receipt\n{}\nThe reference and the invoice are the payer's word; the chain shows the rest.",
        render::object(&record, &keys)
    );
    Ok(Output::new(record, text))
}
