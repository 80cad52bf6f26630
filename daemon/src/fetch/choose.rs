//! From a seller's offers to the one payment.

use agentpay_chain::address::network_id;
use agentpay_ledger::{Payment, Settings, Stage};
use agentpay_paywall::{Offer, Request};
use agentpay_policy::{Purchasing, Rules};
use agentpay_protocol::view::{Outcome, Status};
use agentpay_protocol::{Code, Error, Period, Result, Violation};

use super::Errand;
use super::exchange::Challenge;
use super::purchase::{self, Purchase};
use crate::Engine;
use crate::pay::plan::{self, Plan};
use crate::pay::{ending, resolve};
use crate::principal::live_agent;

/// An authorization holds budget for as long as it is valid.
const MAX_VALIDITY: u64 = 600;
/// A facilitator wants six seconds left, and needs some to settle.
const MIN_VALIDITY: u64 = 20;

fn require_known_network(settings: &Settings, offer: &Offer) -> Result<()> {
    let (chain, token) = (offer.chain_id, offer.token);
    if settings.network(&network_id(chain)).is_some() {
        return Ok(());
    }
    let hint = format!(
        "an admin can run `agentpay admin chain add NETWORK --chain-id {chain} --rpc-url URL`, \
         and `agentpay admin token set-chain NAME NETWORK --address {token} --daily AMOUNT`"
    );
    Err(Error::denied(vec![Violation::new(
        "default",
        "no_limit",
        format!("the chain {chain} is not set up, so nothing on it has a limit"),
    )])
    .hint(hint))
}

/// Cuts the validity down to what the daemon and the rules allow.
fn limit_validity(rules: &Rules, payment: &mut Payment, wanted: u64) -> Result<()> {
    let matching = rules.matching(&payment.action.footprint());
    let most = matching
        .iter()
        .filter_map(|rule| rule.entry.spec.max_permit_lifetime)
        .map(Period::seconds)
        .fold(MAX_VALIDITY, u64::min);
    let (seconds, mut plan) = (wanted.max(MIN_VALIDITY).min(most), plan::of(payment)?);
    if let Plan::Authorize { valid_for, .. } = &mut plan {
        *valid_for = seconds;
    }
    (payment.plan, payment.action.valid_for) = (plan.to_value()?, Some(seconds));
    if seconds < wanted {
        payment.warn(format!("{}: it wanted {wanted} s, and gets {seconds} s", purchase::VALIDITY_CUT));
    }
    Ok(())
}

pub fn within_max_amount(errand: &Errand, draft: &Payment) -> Result<()> {
    let (price, asset) = (draft.summary.amount, &draft.summary.asset);
    let Some(most) = errand.fetch.max_amount.filter(|most| price > *most) else { return Ok(()) };
    let violation =
        Violation::new("--max-amount", "max_amount", format!("the price, {price} {asset}, is over {most}"));
    Err(Error::denied(vec![violation.over(most, price)])
        .hint("nothing was paid; raise --max-amount if the price is right"))
}

impl Engine {
    fn draft(
        &self,
        errand: &Errand,
        request: &Request,
        challenge: &Challenge,
        offer: &Offer,
    ) -> Result<Payment> {
        let (config, now) = (self.ledger.config(), self.ledger.clock().now());
        let settings = &config.settings;
        require_known_network(settings, offer)?;
        let agent = live_agent(settings, errand.agent, now)?;
        let mut draft = resolve::resolve(
            settings,
            settings.payer(agent),
            Some(agent.id),
            purchase::spend(offer, errand.fetch.labels.clone()),
            now,
        )?;
        let service = request.service()?;
        let in_session = settings.ancestry(agent).any(|holder| holder.is_session);
        (draft.summary.command, draft.summary.description) =
            ("fetch".into(), purchase::description(&draft, offer, request, &service));
        (draft.action.service, draft.action.purchasing) =
            (Some(service), Some(Purchasing { in_session, ..Purchasing::default() }));
        (draft.fingerprint, draft.idempotency_key) =
            (errand.asked.fingerprint.clone(), errand.asked.key.clone());
        if offer.takes_authorization() && request.headers.contains_key("authorization") {
            draft.warn("the seller wants its payment in the Authorization header, so the paid request goes without yours");
        }
        limit_validity(&config.rules, &mut draft, offer.valid_for)?;
        purchase::set(&mut draft, &Purchase::new(offer.clone(), challenge.redirects.clone()))?;
        Ok(draft)
    }

    /// Cheapest first, with the first reason why another is out of the question.
    fn drafts(&self, errand: &Errand, request: &Request, challenge: &Challenge) -> (Vec<Payment>, Error) {
        let (mut drafts, mut refusal) = (Vec::new(), None);
        for offer in &challenge.offers.usable {
            match self.draft(errand, request, challenge, offer) {
                Ok(draft) => drafts.push((offer.means, draft)),
                Err(error) => drop(refusal.get_or_insert(error)),
            }
        }
        drafts.sort_by_key(|(means, draft)| (draft.summary.amount, *means));
        let unsupported = || {
            let why = Some(challenge.offers.skipped.join("; ")).filter(|why| !why.is_empty());
            let message = why.map_or("the server answered 402 with no x402 or MPP offer".into(), |why| {
                format!("no offer can be paid: {why}")
            });
            Error::new(Code::UnsupportedOffer, message).hint("nothing was signed")
        };
        (drafts.into_iter().map(|(_, draft)| draft).collect(), refusal.unwrap_or_else(unsupported))
    }

    /// The cheapest that is allowed and can be funded; failing that, the cheapest that a person can approve.
    pub(super) async fn choose(
        &self,
        errand: &Errand,
        request: &Request,
        challenge: &Challenge,
        refused: &mut Option<Payment>,
    ) -> Result<Payment> {
        let (drafts, unusable) = self.drafts(errand, request, challenge);
        let (is_alone, mut for_a_person, mut refusal) = (drafts.len() == 1, None, None);
        for draft in drafts {
            let trying = async {
                within_max_amount(errand, &draft)?;
                if is_alone {
                    Ok(Outcome::Allow)
                } else {
                    self.forecast(draft.clone()).await.map(|forecast| forecast.decision)
                }
            };
            match trying.await {
                Ok(Outcome::Allow) => return Ok(draft),
                Ok(_) => drop(for_a_person.get_or_insert(draft)),
                // Another offer would be a second payment.
                Err(error) if error.code == Code::AlreadyPaid => return Err(error),
                Err(error) => drop(refusal.get_or_insert((error, draft))),
            }
        }
        for_a_person.ok_or_else(|| {
            let (error, draft) = refusal.unzip();
            *refused = draft.filter(|_| !errand.fetch.dry_run);
            error.unwrap_or(unusable)
        })
    }

    /// A challenge does not outlast a person's decision, so the approval is used on a new one that asks for the same.
    pub(super) async fn sign_approved(
        &self,
        errand: &Errand,
        approved: Payment,
        request: &Request,
        challenge: &Challenge,
    ) -> Result<Payment> {
        let means = |payment: &Payment| {
            purchase::of(payment).ok().flatten().map(|it| std::mem::discriminant(&it.offer.means))
        };
        let is_same = |draft: &Payment| draft.summary == approved.summary && means(draft) == means(&approved);
        let (id, renewed) =
            (approved.id, self.drafts(errand, request, challenge).0.into_iter().find(is_same));
        let renewing = self.ledger.run(move |tx| {
            let mut payment = tx.payment(id)?;
            match renewed {
                _ if payment.stage() != Stage::Cleared => {}
                Some(draft) => {
                    (payment.plan, payment.purchase, payment.action.valid_for) =
                        (draft.plan, draft.purchase, draft.action.valid_for);
                    tx.save(&mut payment)?;
                }
                None => {
                    let violation = Violation::new(
                        "default",
                        "changed_since_approval",
                        "the seller now asks for another price, payee or token than was approved",
                    );
                    ending::close_unsigned(
                        tx,
                        &mut payment,
                        Status::Denied,
                        Error::denied(vec![violation]).hint("ask again"),
                    )?;
                }
            }
            Ok(payment)
        });
        self.sign_cleared(renewing.await?).await
    }
}
