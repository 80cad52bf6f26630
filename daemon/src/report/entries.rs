//! What an export of the history adds to each payment: its signed amount, fee, names and hash.

use std::collections::HashMap;
use std::time::Duration;

use agentpay_evm::authorization::Authorization;
use agentpay_evm::settlement::SettlementSearch;
use agentpay_evm::{Node, convert};
use agentpay_ledger::{Ledger, Payment, Settings, Tx};
use agentpay_payments::{Principal, names};
use agentpay_protocol::books::{BookEntries, BookEntry, MAX_BOOK_ENTRIES};
use agentpay_protocol::view::{RECEIVE, Status};
use agentpay_protocol::{Amount, Error, Result, SignedAmount};
use uuid::Uuid;

use super::heading::{fee_paid, fee_symbol, paid_legs};
use super::labels::{batch_approval, batch_voters, claimed_hash, contact_name, incoming_hash, voters};
use super::metered::Meter;
use super::reports::Reports;

/// Read or saved in one job, so that an export never keeps a payment waiting.
const PAYMENTS_PER_JOB: usize = 50;
const MOST_CALLS: u32 = 1_500;
const MOST_TIME: Duration = Duration::from_secs(20);

struct Found {
    payment: Payment,
    approved_by: Vec<String>,
}

/// An id that the reader may not see is passed over, as an unknown one is.
fn find(tx: &Tx, principal: &Principal, ids: &[Uuid]) -> Result<Vec<Found>> {
    let config = tx.config();
    let reader = principal.reader(&config.settings, tx.now)?;
    let mut found = Vec::new();
    for id in ids {
        if let Some(payment) = tx.find_payment(*id)?.filter(|payment| principal.sees(payment)) {
            let mut approved_by = voters(&payment);
            if let Some(request) = batch_approval(&payment).filter(|_| approved_by.is_empty()) {
                approved_by = batch_voters(tx, request)?;
            }
            found.push(Found { payment, approved_by });
        } else if let Some(payment) = tx.incoming(*id)?
            && reader.is_none_or(|agent| agent.wallet == payment.action.payer.wallet)
        {
            found.push(Found { payment, approved_by: Vec::new() });
        }
    }
    Ok(found)
}

/// A transfer of a wallet to itself counts for nothing, in either direction.
fn signed_amount(payment: &Payment) -> Result<SignedAmount> {
    if payment.status != Status::Confirmed {
        return Ok(SignedAmount::ZERO);
    }
    if payment.traded().is_some() {
        return Ok(SignedAmount::negative(payment.summary.amount));
    }
    let is_incoming = payment.summary.command == RECEIVE;
    let legs = if is_incoming { payment.action.legs.iter().collect() } else { paid_legs(payment)? };
    let mut moved = Amount::ZERO;
    for leg in legs {
        if leg.asset.id == payment.summary.asset_id && leg.recipient != payment.account().as_str() {
            moved = moved.plus(leg.counted());
        }
    }
    Ok(if is_incoming { SignedAmount::positive(moved) } else { SignedAmount::negative(moved) })
}

fn settled_in(payment: &Payment) -> Option<String> {
    if payment.summary.command == RECEIVE {
        return incoming_hash(payment).map(String::from);
    }
    match &payment.mined {
        Some(mined) => Some(mined.receipt.tx_hash.clone()),
        None => payment.purchase.as_ref()?.tx_hash.clone(),
    }
}

fn entry(settings: &Settings, Found { payment, approved_by }: Found) -> Result<BookEntry> {
    let action = &payment.action;
    let fee = fee_paid(&payment)?;
    let contact = action.legs.first().and_then(|leg| contact_name(settings, &action.network, &leg.recipient));
    Ok(BookEntry {
        payment_id: payment.id,
        signed_amount: signed_amount(&payment)?,
        fee,
        fee_asset: fee_symbol(settings, &payment).filter(|_| !fee.is_zero()),
        contact: contact.map(String::from),
        service: action.service.clone(),
        approved_by,
        tx_hash: settled_in(&payment),
    })
}

fn lacks_hash(payment: &Payment) -> bool {
    let has_none = payment.purchase.is_some() && settled_in(payment).is_none();
    has_none && payment.status == Status::Confirmed
}

async fn find_settlement(node: &Node, payment: &Payment) -> Result<Option<String>> {
    let Some(stored) = payment.plan()?.authorization() else { return Ok(None) };
    let Some(signed_at_block) = payment.signed_at_block else { return Ok(None) };
    let authorization = Authorization::try_from(stored)?;
    let owner = convert::address(&payment.account())?;
    let claimed = claimed_hash(payment).and_then(|hash| hash.parse().ok());
    let search = SettlementSearch { node, authorization: &authorization, owner };
    Ok(search.find(claimed, signed_at_block).await?.map(|hash| hash.to_string()))
}

fn save_settlement(tx: &mut Tx, id: Uuid, hash: String) -> Result<()> {
    let mut payment = tx.payment(id)?;
    if lacks_hash(&payment)
        && let Some(purchase) = &mut payment.purchase
    {
        purchase.tx_hash = Some(hash);
        tx.save(&mut payment)?;
    }
    Ok(())
}

/// Keeps the hashes with their purchases, for later exports and searches.
pub(super) async fn save_settlements(ledger: &Ledger, settlements: &[(Uuid, String)]) {
    for part in settlements.chunks(PAYMENTS_PER_JOB) {
        let part = part.to_vec();
        let saving = ledger.run(move |tx| {
            for (id, hash) in part {
                save_settlement(tx, id, hash)?;
            }
            Ok(())
        });
        // The books can still be read on a full disk, and the hashes are then looked up again.
        if saving.await.is_err() {
            return;
        }
    }
}

impl Reports {
    pub(crate) async fn book_entries(
        &self,
        principal: &Principal,
        ids: Vec<Uuid>,
        find_hashes: bool,
    ) -> Result<BookEntries> {
        if ids.len() > MAX_BOOK_ENTRIES {
            return Err(Error::invalid(format!("one call takes at most {MAX_BOOK_ENTRIES} payments")));
        }
        let mut found = Vec::new();
        for part in ids.chunks(PAYMENTS_PER_JOB) {
            let part = part.to_vec();
            let principal = principal.clone();
            found.extend(self.ledger.run(move |tx| find(tx, &principal, &part)).await?);
        }
        if find_hashes {
            self.add_hashes(&mut found).await;
        }
        let missing_hashes = found.iter().filter(|found| lacks_hash(&found.payment)).count();
        let config = self.ledger.config();
        let mut entries = Vec::new();
        for found in found {
            entries.push(entry(&config.settings, found)?);
        }
        Ok(BookEntries { entries, missing_hashes })
    }

    fn metered_node(&self, network: &str) -> Result<Node> {
        let config = self.ledger.config();
        let node = self.nodes.trusted(names::stored_network(&config.settings, network)?)?;
        Ok(Node(Meter::new(node.0, MOST_CALLS, MOST_TIME)))
    }

    /// A purchase whose transaction cannot be found stays without a hash, and is counted as such.
    async fn add_hashes(&self, found: &mut [Found]) {
        let mut nodes = HashMap::new();
        let mut settlements = Vec::new();
        for Found { payment, .. } in found {
            if !lacks_hash(payment) {
                continue;
            }
            let network = &payment.action.network;
            let node = nodes.entry(network.clone()).or_insert_with(|| self.metered_node(network));
            let Ok(node) = node else { continue };
            let Ok(Some(hash)) = find_settlement(node, payment).await else { continue };
            settlements.push((payment.id, hash.clone()));
            if let Some(purchase) = &mut payment.purchase {
                purchase.tx_hash = Some(hash);
            }
        }
        save_settlements(&self.ledger, &settlements).await;
    }
}
