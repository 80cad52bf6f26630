//! From a bill as it is asked for, by flags or by an e-invoice, to one that can be stored.

use std::collections::BTreeSet;

use agentpay_ledger::{Agent, Bill, Config, Network, Token, Urgency, reference_key};
use agentpay_payments::bills::payee;
use agentpay_payments::default_network::networks_in_use;
use agentpay_payments::mandate::Transfer;
use agentpay_payments::principal::live_agent;
use agentpay_payments::{NetworkContext, Payments, Principal, names, payees};
use agentpay_policy::{Asset, Payer};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::bill::{BillStatus, BillTerms, InvoiceClaims};
use agentpay_protocol::call::Labels;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, Error, Result};
use jiff::Timestamp;
use jiff::civil::Date;
use uuid::Uuid;

use super::currency;
use super::find::acting_agent;
use crate::einvoice::EInvoice;
use crate::rails::{self, RAILS};

/// The flags that a bill without an e-invoice lacks.
pub fn missing_flags(terms: &BillTerms) -> Vec<&'static str> {
    let flags = [
        ("--token", terms.token.is_some()),
        ("--to", terms.to.is_some()),
        ("--amount", terms.amount.is_some()),
        ("--reference", terms.reference.is_some()),
    ];
    flags.into_iter().filter(|(_, is_given)| !is_given).map(|(flag, _)| flag).collect()
}

fn missing(terms: &BillTerms) -> Error {
    Error::invalid(format!("the bill needs {}", missing_flags(terms).join(", ")))
        .hint("give them, or an e-invoice in UBL or Factur-X XML")
}

fn owner(config: &Config, agent: Option<&Agent>, named: Option<&str>) -> Result<Payer> {
    let settings = &config.settings;
    let Some(agent) = agent else {
        return Ok(Payer { wallet: names::wallet(settings, named)?.account.clone(), lineage: Vec::new() });
    };
    if named.is_some() && names::wallet(settings, named)?.account != agent.wallet {
        return Err(Error::invalid("an agent adds bills only to its own wallet").hint("leave --wallet out"));
    }
    Ok(settings.payer(agent))
}

/// Any of them may come to pay the bill.
fn live_agents<'a>(config: &'a Config, wallet: &str, now: Timestamp) -> Vec<&'a Agent> {
    let settings = &config.settings;
    let is_live = |agent: &&Agent| agent.wallet == wallet && live_agent(settings, agent.id, now).is_ok();
    settings.agents.iter().filter(is_live).collect()
}

fn spendable_tokens<'a>(config: &'a Config, agents: &[&Agent]) -> Vec<&'a Token> {
    let settings = &config.settings;
    let mut assets: BTreeSet<&Asset> = BTreeSet::new();
    for agent in agents {
        assets.extend(config.rules.spendable(&settings.payer(agent)));
    }
    assets.into_iter().filter_map(|asset| settings.token(asset)).collect()
}

fn network<'a>(config: &'a Config, named: Option<&str>, agents: &[&Agent]) -> Result<&'a Network> {
    match named {
        Some(name) => names::network(&config.settings, name),
        None => names::network(&config.settings, networks_in_use(config, agents).default_network()?),
    }
}

/// The sandbox stays active when its owner goes live, and its dollar would pay a real invoice.
fn require_no_play_money(config: &Config, default: &Network, agents: &[&Agent]) -> Result<()> {
    if !rails::is_test_network(default) {
        return Ok(());
    }
    for key in networks_in_use(config, agents).in_use {
        if !rails::is_test_network(names::network(&config.settings, &key)?) {
            let default = default.key();
            return Err(Error::invalid(format!("the default network, {default}, has only play money")).hint(
                format!("give --network {key} for a real invoice, or --network {default} for a trial"),
            ));
        }
    }
    Ok(())
}

fn token(
    context: &NetworkContext,
    terms: &BillTerms,
    invoice: Option<&EInvoice>,
    spendable: &[&Token],
) -> Result<Token> {
    let currency = invoice.map(|invoice| invoice.claims.currency.as_str());
    let token = match (&terms.token, currency) {
        (Some(named), _) => context.token(named)?,
        (None, Some(currency)) => {
            let mut here = spendable.to_vec();
            here.retain(|token| token.asset.network == context.network.id);
            currency::only_token(&here, currency)?.clone()
        }
        (None, None) => return Err(missing(terms)),
    };
    if token.keys.is_empty() {
        let message = format!("the token {} is not set up on {}", token.symbol, context.network.key());
        return Err(Error::invalid(message).hint("an admin adds one with `agentpay admin token set-chain`"));
    }
    if let Some(currency) = currency {
        currency::require_in_currency(&token, currency)?;
    }
    Ok(token)
}

/// A contact's own address comes before any that the file claims for it.
fn payee_of(context: &NetworkContext, claims: &InvoiceClaims) -> Result<AccountId> {
    let names = payee::payee_names(claims);
    let contacts = payee::contacts_called(context, names);
    let mut addresses: Vec<String> = contacts.iter().map(|contact| contact.address.clone()).collect();
    if addresses.is_empty() {
        for claimed in payee::claimed_addresses(context, claims) {
            addresses.extend(claimed.address.map(String::from));
        }
    }
    addresses.dedup();
    let name = quoted(names.first().map_or("", String::as_str));
    let message = match &addresses[..] {
        [only] => return context.address(only),
        [] => format!(
            "the invoice's payee, {name}, is not a contact, and the file has no address on {}",
            context.network.key()
        ),
        _ => format!("there are several addresses for the invoice's payee, {name}"),
    };
    Err(Error::invalid(message).hint("give --to with a contact or an address"))
}

fn differs(flag: &str, in_file: String) -> Error {
    Error::invalid(format!("{flag} differs from the invoice, which says {in_file}"))
        .hint(format!("leave {flag} out, or give all the terms as flags and keep the file with --invoice"))
}

fn amount(terms: &BillTerms, invoice: Option<&EInvoice>) -> Result<Amount> {
    let Some(invoice) = invoice else { return terms.amount.ok_or_else(|| missing(terms)) };
    if terms.amount.is_some_and(|given| given != invoice.amount_due) {
        return Err(differs("--amount", format!("that {} is due", invoice.amount_due)));
    }
    Ok(invoice.amount_due)
}

fn reference(terms: &BillTerms, invoice: Option<&EInvoice>) -> Result<String> {
    let given = terms.reference.as_deref().map(str::trim);
    let Some(invoice) = invoice else { return given.map(String::from).ok_or_else(|| missing(terms)) };
    if given.is_some_and(|given| reference_key(given) != reference_key(&invoice.number)) {
        return Err(differs("--reference", quoted(&invoice.number)));
    }
    Ok(invoice.number.clone())
}

fn due(terms: &BillTerms, invoice: Option<&EInvoice>) -> Result<Option<Date>> {
    let Some(text) = terms.due.as_deref().map(str::trim) else {
        return Ok(invoice.and_then(|invoice| invoice.due));
    };
    match Date::strptime("%Y-%m-%d", text) {
        Ok(date) if date.year() >= 1970 => Ok(Some(date)),
        _ => {
            Err(Error::invalid(format!("the due date {} is not a date", quoted(text)))
                .hint("write 2027-01-31"))
        }
    }
}

/// Puts the address in the place of a payee that is a registry's name, and returns that name.
pub async fn fix_payee(
    payments: &Payments,
    principal: &Principal,
    terms: &mut BillTerms,
    has_invoice: bool,
) -> Result<Option<String>> {
    let Payments { ledger, networks, .. } = payments;
    let Some(typed) = terms.to.clone() else { return Ok(None) };
    if payees::name_in(networks, &typed)?.is_none() {
        return Ok(None);
    }
    let config = ledger.config();
    let now = ledger.clock().now();
    let owner = owner(&config, acting_agent(&config.settings, principal, now)?, terms.wallet.as_deref())?;
    let agents = live_agents(&config, &owner.wallet, now);
    let network = network(&config, terms.network.as_deref(), &agents)?;
    if has_invoice && terms.network.is_none() {
        require_no_play_money(&config, network, &agents)?;
    }
    let Some(payee) = payees::look_up(ledger, networks, network, &typed, &owner).await? else {
        return Ok(None);
    };
    terms.to = Some(payee.account.into());
    // The address is for this network, whatever the default is by the time that the bill is stored.
    terms.network = Some(network.id.clone());
    Ok(Some(payee.name))
}

/// `agent` is `None` for the admin.
pub fn new_bill(
    config: &Config,
    agent: Option<&Agent>,
    terms: &BillTerms,
    payee_name: Option<String>,
    invoice: Option<&EInvoice>,
    now: Timestamp,
) -> Result<Bill> {
    let settings = &config.settings;
    let owner = owner(config, agent, terms.wallet.as_deref())?;
    let amount = amount(terms, invoice)?;
    let reference = reference(terms, invoice)?;
    let agents = live_agents(config, &owner.wallet, now);
    let spendable = spendable_tokens(config, &agents);
    let context = rails::context(settings, network(config, terms.network.as_deref(), &agents)?)?;
    if invoice.is_some() && terms.network.is_none() {
        require_no_play_money(config, context.network, &agents)?;
    }
    let asset = token(&context, terms, invoice, &spendable)?.asset;
    let to = String::from(match (&terms.to, invoice) {
        (Some(named), _) => context.address(named)?,
        (None, Some(invoice)) => payee_of(&context, &invoice.claims)?,
        (None, None) => return Err(missing(terms)),
    });

    // Drafting its payment checks the amount, and cleans the labels.
    let labels = Labels {
        memo: terms.memo.clone(),
        category: terms.category.clone(),
        reference: Some(reference.clone()),
        ..Labels::default()
    };
    let claims = invoice.map(|invoice| &invoice.claims);
    let recipient = payee::recipient(&context, claims, &asset.id, &to);
    let transfer = Transfer { asset: &asset, to: &recipient, amount, labels };
    let mut draft = transfer.draft(RAILS, settings, owner.clone(), agent.map(|agent| agent.id), now)?;
    if let Some(name) = &payee_name {
        payees::attach(RAILS, &mut draft, name, &to);
    }
    Ok(Bill {
        // Unlike ids that start with the time, random ones differ in their first characters.
        id: Uuid::new_v4(),
        created_at: now,
        owner,
        added_by: agent.map(|agent| agent.name.clone()),
        also_added_by: Vec::new(),
        contact: payee::contact_at(settings, &asset.network, &to).map(|contact| contact.name.clone()),
        asset,
        to,
        payee_name,
        summary: draft.summary,
        reference,
        due: due(terms, invoice)?,
        memo: draft.labels.memo,
        category: draft.labels.category,
        file: terms.file.clone(),
        claims: claims.cloned(),
        status: BillStatus::Pending,
        cancelled_by_admin: false,
        payment: None,
        alerted: Urgency::NotDue,
    })
}
