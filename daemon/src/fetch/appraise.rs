//! Whether an agent could pay a listing, from the drafts that a fetch would make of its offers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use agentpay_ledger::{Payment, Tx};
use agentpay_payments::{NetworkContext, Payments, Ticket, preview, treasury};
use agentpay_paywall::directory::{ListedOffers, Listing, Terms};
use agentpay_policy::{Asset, Decision};
use agentpay_protocol::fetch::Fetch;
use agentpay_protocol::purchase::{Currency, Price};
use agentpay_protocol::services::{Appraisal, CanPay};
use agentpay_protocol::{Amount, Code, Error, Result, U256, Wei};
use tokio::time::{Instant, timeout_at};
use uuid::Uuid;

use super::challenge::Challenge;
use super::choose::{drafts, no_usable_offer};
use super::errand::Errand;
use super::shares::Share;
use crate::rails::RAILS;

const BALANCES_WITHIN: Duration = Duration::from_secs(10);
/// Denials that depend on what only the real request will say.
const BY_CATEGORY: &str = "allow_categories";
const BY_PAYEE: [&str; 2] = ["allow_recipients", "min_trust"];

type Verdict = (CanPay, Option<String>);

/// It serves one search, and reads each balance once.
pub struct Appraiser<'a> {
    payments: &'a Payments,
    ticket: &'a Ticket,
    agent: Uuid,
    balances: HashMap<Asset, Result<U256>>,
    balances_until: Instant,
}

fn verdict_of(decision: Decision, stand_in_payee: Option<&str>) -> Verdict {
    let payee_decides = || Some("a rule depends on the payee, whom the listing does not name".into());
    match decision {
        Decision::Allow => (CanPay::Yes, None),
        Decision::Approve { mut reasons, .. } => {
            reasons.retain(|reason| stand_in_payee.is_none_or(|payee| !reason.contains(payee)));
            if reasons.is_empty() {
                return (CanPay::Unknown, payee_decides());
            }
            (CanPay::WithApproval, Some(reasons.join("; ")))
        }
        Decision::Deny { mut violations } => {
            violations.retain(|it| stand_in_payee.is_none() || !BY_PAYEE.contains(&it.kind.as_str()));
            if violations.is_empty() {
                return (CanPay::Unknown, payee_decides());
            }
            let is_certain = violations.iter().any(|violation| violation.kind != BY_CATEGORY);
            (if is_certain { CanPay::No } else { CanPay::Unknown }, Some(Error::denied(violations).message))
        }
    }
}

/// The first of equals wins, which is the one that a fetch would take.
fn best(appraisals: Vec<Appraisal>) -> Option<Appraisal> {
    appraisals.into_iter().min_by_key(|appraisal| appraisal.can_pay)
}

impl<'a> Appraiser<'a> {
    pub fn new(payments: &'a Payments, ticket: &'a Ticket, agent: Uuid) -> Self {
        let balances_until = Instant::now() + BALANCES_WITHIN;
        Self { payments, ticket, agent, balances: HashMap::new(), balances_until }
    }

    pub async fn appraise(&mut self, listing: &Listing) -> Result<Appraisal> {
        let fetch =
            Fetch { url: listing.url.clone(), method: listing.method.map(String::from), ..Fetch::default() };
        let unshared = Arc::new(Share::new(&Arc::default(), ""));
        let errand = Errand::new(self.ticket.clone(), self.agent, fetch, unshared)?;
        let mut appraisals = Vec::new();
        for terms in &listing.terms {
            appraisals.push(self.appraise_terms(&errand, terms).await);
        }
        best(appraisals).ok_or_else(|| Error::internal("a listing has no terms"))
    }

    async fn appraise_terms(&mut self, errand: &Errand, terms: &Terms) -> Appraisal {
        let mut listed = terms.offers(self.payments.ledger.clock().now());
        let ceiling = listed.ceiling.take();
        let has_offers = !listed.offers.usable.is_empty();
        let appraisal = self.appraise_offers(errand, listed).await;
        match ceiling {
            Some((can_pay, why)) if can_pay >= appraisal.can_pay || !has_offers => {
                Appraisal { can_pay, why: Some(why), ..appraisal }
            }
            _ => appraisal,
        }
    }

    async fn appraise_offers(&mut self, errand: &Errand, listed: ListedOffers) -> Appraisal {
        let ledger = &self.payments.ledger;
        let ListedOffers { offers, has_price, stand_in_payee, .. } = listed;
        let challenge = Challenge { request: errand.request.clone(), offers, redirects: Vec::new() };
        let found = drafts(ledger, errand, &challenge);
        let mut appraisals = Vec::new();
        for draft in found.cheapest_first {
            let (can_pay, why) = self.judge(&draft, stand_in_payee).await;
            let summary = draft.summary;
            appraisals.push(Appraisal {
                price: has_price.then_some(summary.amount),
                price_base_units: has_price.then_some(summary.amount_wei),
                asset: Some(summary.asset),
                network: Some(summary.network_name),
                can_pay,
                why,
            });
            if can_pay == CanPay::Yes {
                break;
            }
        }
        if let Some(appraisal) = best(appraisals) {
            return appraisal;
        }

        let price = challenge.offers.usable.first().map(|offer| &offer.price);
        let why = found.refusal.unwrap_or_else(|| no_usable_offer(&challenge.offers)).message;
        Appraisal {
            price: None,
            price_base_units: price.filter(|_| has_price).map(|price| Wei(price.amount)),
            asset: price.and_then(listed_asset),
            network: price.map(|price| self.network_name(&price.network)),
            can_pay: CanPay::No,
            why: Some(why),
        }
    }

    fn network_name(&self, id: &str) -> String {
        self.payments.ledger.config().settings.network(id).map_or(id, |network| network.key()).into()
    }

    async fn judge(&mut self, draft: &Payment, stand_in_payee: Option<&'static str>) -> Verdict {
        let mut judged = draft.clone();
        if let Err(error) = self.payments.price(&mut judged.action).await {
            return (CanPay::Unknown, Some(error.message));
        }
        let previewing = move |tx: &mut Tx| preview::of_purchase(tx, &judged, stand_in_payee.is_none());
        let verdict = match self.payments.ledger.run(previewing).await {
            Ok(decision) => verdict_of(decision, stand_in_payee),
            Err(error) => (CanPay::No, Some(error.message)),
        };
        let Some(leg) = draft.action.legs.first().filter(|_| verdict.0 != CanPay::No) else { return verdict };
        match self.balance(draft, &leg.asset).await {
            Ok(units) if units >= draft.summary.amount_wei.0 => verdict,
            Ok(units) => {
                let held = Amount::from_base(units, leg.decimals);
                (CanPay::No, Some(format!("the wallet has {held} {}", leg.symbol)))
            }
            Err(error) => (CanPay::Unknown, Some(format!("the balance cannot be read: {}", error.message))),
        }
    }

    async fn balance(&mut self, draft: &Payment, asset: &Asset) -> Result<U256> {
        if let Some(known) = self.balances.get(asset) {
            return known.clone();
        }
        let config = self.payments.ledger.config();
        let context = NetworkContext::of(RAILS, &config.settings, &asset.network)?;
        let chain = self.payments.networks.trusted(context.network)?;
        let owner = draft.account();
        let token = context.rail.token_of(&asset.id);
        let wallet = &draft.action.payer.wallet;
        let saved = token.as_ref().and_then(|token| config.settings.treasury(wallet, &asset.network, token));
        let reading = async {
            let mut units = chain.balance(&owner, token.as_ref()).await?;
            if let Some(refilling) = saved.filter(|saved| saved.float.is_some()) {
                let reading = treasury::read(chain.as_ref(), &owner, &refilling.source).await?;
                units = units.saturating_add(reading.available());
            }
            Ok(units)
        };
        let read = match timeout_at(self.balances_until, reading).await {
            Ok(read) => read,
            Err(_) => Err(Error::new(Code::RpcUnavailable, "it timed out")),
        };
        self.balances.insert(asset.clone(), read.clone());
        read
    }
}

fn listed_asset(price: &Price) -> Option<String> {
    match &price.token {
        Currency::Token(token) => Some(RAILS.show_account(token.as_str())),
        Currency::Symbol { symbol } => Some(symbol.clone()),
        Currency::Native => None,
    }
}
