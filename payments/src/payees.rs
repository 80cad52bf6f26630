//! Recipients that a public registry names. A payment keeps the account that the name had when it was made.

use std::sync::Arc;

use agentpay_ledger::{Ledger, Mandate, NamedPayee, Network, Payment, Tx};
use agentpay_policy::{Action, Payer, Rating, WantedRating, wanted_ratings};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::call::{Operation, Quantity, Spend};
use agentpay_protocol::{Result, Wei};
use agentpay_rail::Rails;
use serde::{Deserialize, Serialize};
use serde_json::json;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::callers::Callers;
use crate::checks::checked_labels;
use crate::context::NetworkContext;
use crate::errors::is_transient;
use crate::networks::Networks;
use crate::{names, retry};

/// Where the newest payment to a name went.
#[derive(Serialize, Deserialize)]
struct LastPaid {
    id: String,
    account: AccountId,
}

/// The rated name that last led to an account. No registry leads back from an account, so only this lets a
/// payment to an address meet a rule about reputation. It is checked again at each use.
#[derive(Serialize, Deserialize)]
struct RatedAs {
    id: String,
    name: String,
}

agentpay_ledger::record!(LastPaid, "paid_name", id);
agentpay_ledger::record!(RatedAs, "rated_account", id);

fn record_id(network: &str, key: &str) -> String {
    format!("{network} {key}")
}

/// Its one spelling, if the text is a registry's name.
pub fn name_in(networks: &Networks, typed: &str) -> Result<Option<String>> {
    match networks.connector.registries() {
        Some(registries) => registries.name_in(typed),
        None => Ok(None),
    }
}

/// Remembers that a name which can be rated leads to this account.
pub async fn note_rated(ledger: &Ledger, network: &str, payee: &NamedPayee, asker: &Payer) -> Result<()> {
    let record = RatedAs { id: record_id(network, payee.account.as_str()), name: payee.name.clone() };
    let share = format!("rated accounts of {}", asker.root());
    let note = move |tx: &mut Tx| {
        let is_known = tx.get::<RatedAs>(&record.id)?.is_some_and(|known| known.name == record.name);
        if !is_known && tx.within_daily_share(&share)? {
            tx.put(&record)?;
        }
        Ok(())
    };
    ledger.run(note).await
}

/// The account that a name has now. `None` for text that is no registry's name.
pub async fn look_up(
    ledger: &Ledger,
    networks: &Networks,
    network: &Network,
    typed: &str,
    asker: &Payer,
) -> Result<Option<NamedPayee>> {
    let Some(registries) = networks.connector.registries() else { return Ok(None) };
    let Some(name) = registries.name_in(typed)? else { return Ok(None) };
    let account = registries.account_of(&name, network, asker).await?;
    let payee = NamedPayee { name, account };
    if registries.can_be_rated(&payee.name) {
        note_rated(ledger, &network.id, &payee, asker).await?;
    }
    Ok(Some(payee))
}

/// Gives a draft the name by which its recipient was found, and shows that beside the address.
pub fn attach(rails: Rails, draft: &mut Payment, name: &str, account: &str) {
    let shown = rails.show_account(account);
    draft.summary.description = draft.summary.description.replacen(&shown, &format!("{shown} ({name})"), 1);
    draft.named_payee = Some(NamedPayee { name: name.into(), account: AccountId::from_canonical(account) });
}

/// A request whose recipient was a name.
pub(crate) struct NamedRequest {
    payee: NamedPayee,
    fingerprint: String,
}

impl NamedRequest {
    pub fn apply(self, rails: Rails, draft: &mut Payment) {
        attach(rails, draft, &self.payee.name, self.payee.account.as_str());
        draft.fingerprint = self.fingerprint;
    }
}

fn recipient_of(operation: &mut Operation) -> Option<&mut String> {
    match operation {
        Operation::Transfer { to, .. }
        | Operation::TransferNative { to, .. }
        | Operation::Authorize { to, .. }
        | Operation::Approve { spender: to, .. }
        | Operation::Call { to: Some(to), .. } => Some(to),
        _ => None,
    }
}

/// So that it makes no difference how a token or an amount was written.
fn in_one_spelling(context: &NetworkContext, mut operation: Operation) -> Result<Operation> {
    let (decimals, amount) = match &mut operation {
        Operation::Transfer { token, amount, .. }
        | Operation::Approve { token, amount, .. }
        | Operation::Authorize { token, amount, .. } => {
            let found = context.token(token)?;
            *token = found.asset.id;
            (found.decimals, amount)
        }
        Operation::TransferNative { amount, .. } => (context.rail.native_decimals(), amount),
        _ => return Ok(operation),
    };
    if let Quantity::Units(units) = *amount
        && let Ok(base_units) = units.to_base(decimals)
    {
        *amount = Quantity::Wei(Wei(base_units));
    }
    Ok(operation)
}

/// It has the name and not its account, so a retry finds its payment whatever has become of the name.
/// Fingerprints are stored, so their form must not change.
fn fingerprint(context: &NetworkContext, agent: Uuid, spend: &Spend) -> Result<String> {
    let operation = in_one_spelling(context, spend.operation.clone())?;
    let delivery = if spend.reserve { json!("reserved") } else { json!(spend.broadcast) };
    let labels = checked_labels(spend.labels.clone())?;
    let network = &context.network.id;
    let mut request =
        json!(["named", agent, network, operation, spend.public_memo, delivery, spend.transaction, labels]);
    request.sort_all_objects();
    Ok(hex::encode(&Sha256::digest(request.to_string())[..20]))
}

/// Puts the account in the place of the request's recipient, if that is a name. A retry asks no registry.
pub(crate) async fn fix_recipient(
    ledger: &Ledger,
    networks: &Networks,
    callers: &Arc<Callers>,
    agent: Uuid,
    payer: &Payer,
    spend: &mut Spend,
) -> Result<Option<NamedRequest>> {
    let Some(recipient) = recipient_of(&mut spend.operation) else { return Ok(None) };
    let Some(name) = name_in(networks, recipient)? else { return Ok(None) };
    recipient.clone_from(&name);
    let config = ledger.config();
    let context = NetworkContext::named(networks.rails, &config.settings, &spend.network)?;
    let fingerprint = fingerprint(&context, agent, spend)?;

    let mut payee = None;
    if !spend.dry_run {
        let key = spend.idempotency_key.clone();
        let asked = retry::Asked { agent: Some(agent), key, fingerprint: fingerprint.clone() };
        let callers = Arc::clone(callers);
        let again = spend.again;
        let earlier = ledger.run(move |tx| retry::peek(tx, &callers, &asked, again)).await?;
        payee = earlier.and_then(|earlier| earlier.named_payee);
    }
    if payee.is_none() {
        payee = look_up(ledger, networks, context.network, &name, payer).await?;
    }
    let (Some(payee), Some(recipient)) = (payee, recipient_of(&mut spend.operation)) else { return Ok(None) };
    *recipient = payee.account.as_str().into();
    Ok(Some(NamedRequest { payee, fingerprint }))
}

/// What the payment's work pays on another network.
fn delivery_of(payment: &Payment) -> Option<&Action> {
    payment.steps().iter().find_map(|step| step.delivers.as_ref())
}

fn network_of_payee(payment: &Payment) -> &str {
    &delivery_of(payment).unwrap_or(&payment.action).network
}

/// The account at which the name was last paid, if that is another one.
pub fn previous_account(tx: &Tx, network: &str, payee: &NamedPayee) -> Result<Option<AccountId>> {
    let last = tx.get::<LastPaid>(&record_id(network, &payee.name))?;
    Ok(last.map(|last| last.account).filter(|account| *account != payee.account))
}

/// Why a person should look at it, if its name was last paid at another account.
pub fn changed_account(tx: &Tx, rails: Rails, payment: &Payment) -> Result<Option<String>> {
    let Some(payee) = &payment.named_payee else { return Ok(None) };
    let Some(previous) = previous_account(tx, network_of_payee(payment), payee)? else { return Ok(None) };
    Ok(Some(format!(
        "the address of {} has changed: it was last paid at {}, and this pays {}",
        payee.name,
        rails.show_account(previous.as_str()),
        rails.show_account(payee.account.as_str())
    )))
}

/// Only a first payment, or one that a person approved, sets the account that later ones are held against.
pub(crate) fn note_allowed(tx: &Tx, payment: &Payment) -> Result<()> {
    let Some(payee) = &payment.named_payee else { return Ok(()) };
    // It pays an account that the name no longer has.
    if payment.action.outdated_name.is_some() {
        return Ok(());
    }
    let id = record_id(network_of_payee(payment), &payee.name);
    let is_reviewed = payment.approval.is_some()
        || matches!(payment.mandate, Some(Mandate::Batch { approval: Some(_), .. }));
    if is_reviewed || tx.get::<LastPaid>(&id)?.is_none() {
        tx.put(&LastPaid { id, account: payee.account.clone() })?;
    }
    Ok(())
}

/// A bill or a schedule may be months old, so its name is read again when it is paid.
async fn check_name(
    ledger: &Ledger,
    networks: &Networks,
    payment: &Payment,
    action: &mut Action,
) -> Result<()> {
    let is_bill = matches!(payment.mandate, Some(Mandate::Bill { .. }));
    let is_scheduled = matches!(payment.mandate, Some(Mandate::Schedule { .. }));
    let Some(payee) = &payment.named_payee else { return Ok(()) };
    if payment.approval.is_some() || !(is_bill || is_scheduled) {
        return Ok(());
    }
    let config = ledger.config();
    let network = names::stored_network(&config.settings, &action.network)?;
    let name = &payee.name;
    let pays = networks.rails.show_account(payee.account.as_str());
    action.outdated_name = match look_up(ledger, networks, network, name, &action.payer).await {
        Ok(Some(now)) if now.account != payee.account => {
            let now = networks.rails.show_account(now.account.as_str());
            Some(format!("{name} now has the address {now}, but this pays its earlier one, {pays}"))
        }
        Ok(_) => None,
        // Its caller can try again. A run that waited would hold up the payments behind it.
        Err(error) if is_bill && payment.revision == 0 && is_transient(&error) => return Err(error),
        Err(error) => Some(format!("it is not known whether {pays} is still the address of {name}: {error}")),
    };
    Ok(())
}

async fn rating(
    ledger: &Ledger,
    networks: &Networks,
    network: &Network,
    named: Option<&NamedPayee>,
    wanted: WantedRating,
) -> Result<Rating> {
    let WantedRating { recipient, panel, .. } = wanted;
    let mut rating =
        Rating { network: network.id.clone(), recipient, panel, agent: None, score: Default::default() };
    let Some(registries) = networks.connector.registries() else { return Ok(rating) };
    let name = match named {
        Some(payee) if payee.account.as_str() == rating.recipient && registries.can_be_rated(&payee.name) => {
            Some(payee.name.clone())
        }
        _ => {
            let id = record_id(&network.id, &rating.recipient);
            ledger.run(move |tx| tx.get::<RatedAs>(&id)).await?.map(|record| record.name)
        }
    };
    if let Some(name) = name
        && let Some(score) = registries.score(&name, &rating.recipient, network, &rating.panel).await?
    {
        rating.agent = Some(name);
        rating.score = score;
    }
    Ok(rating)
}

/// Puts into the action the ratings that its rules ask for. Those in `known` are not read again, and the new
/// ones join them.
pub async fn read_ratings(
    ledger: &Ledger,
    networks: &Networks,
    named: Option<&NamedPayee>,
    action: &mut Action,
    known: &mut Vec<Rating>,
) -> Result<()> {
    let config = ledger.config();
    action.ratings.clear();
    for wanted in wanted_ratings(&config.rules, action) {
        let is_wanted = |it: &&Rating| it.is_of(&action.network, &wanted.recipient, &wanted.panel);
        if let Some(rating) = known.iter().find(is_wanted) {
            action.ratings.push(rating.clone());
            continue;
        }
        let network = names::stored_network(&config.settings, &action.network)?;
        let rating = rating(ledger, networks, network, named, wanted).await?;
        if rating.agent.is_some() {
            known.push(rating.clone());
        }
        action.ratings.push(rating);
    }
    Ok(())
}

/// Puts into a payment's quoted action what the registries say now.
pub(crate) async fn read_registries(
    ledger: &Ledger,
    networks: &Networks,
    payment: &Payment,
    action: &mut Action,
) -> Result<()> {
    check_name(ledger, networks, payment, action).await?;
    let named = payment.named_payee.as_ref();
    let mut known = Vec::new();
    read_ratings(ledger, networks, named, action, &mut known).await?;
    if let Some(delivery) = delivery_of(payment) {
        let category = action.category.clone();
        let mut delivery = Action { payer: action.payer.clone(), category, ..delivery.clone() };
        read_ratings(ledger, networks, named, &mut delivery, &mut known).await?;
        action.ratings.extend(delivery.ratings);
    }
    Ok(())
}
