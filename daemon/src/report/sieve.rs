//! Which payments a filter of the history lets through.

use agentpay_ledger::{Payment, Settings, Terms};
use agentpay_payments::names;
use agentpay_policy::Leg;
use agentpay_protocol::Result;
use agentpay_protocol::call::HistoryFilter;

use super::search_words::SearchWords;
use super::terms;
use crate::rails::RAILS;
use crate::registries::Name;

/// A [`HistoryFilter`] with its names resolved.
#[derive(Default)]
pub struct Sieve {
    pub(super) filter: HistoryFilter,
    agent: Option<String>,
    wallet: Option<String>,
    network: Option<String>,
    recipient: Option<String>,
    payee_name: Option<String>,
    words: SearchWords,
}

fn pays_token(settings: &Settings, leg: &Leg, typed: &str) -> bool {
    names::same(&leg.symbol, typed)
        || settings.token(&leg.asset).is_some_and(|token| names::token_is_called(RAILS, token, typed))
}

fn terms_of_token(settings: &Settings, typed: &str) -> Option<Terms> {
    let mut alternatives = vec![Terms::One(terms::symbol(typed.trim()))];
    for token in &settings.tokens {
        if names::token_is_called(RAILS, token, typed) {
            alternatives.push(Terms::One(terms::asset(&token.asset)));
        }
    }
    terms::any_of(alternatives)
}

fn has_category(payment: &Payment, typed: &str) -> bool {
    payment.shown_category().is_some_and(|category| category.to_lowercase() == typed.trim().to_lowercase())
}

impl Sieve {
    pub fn new(settings: &Settings, filter: HistoryFilter) -> Result<Self> {
        let mut sieve = Self::default();
        if let Some(name) = &filter.agent {
            sieve.agent = Some(names::agent(settings, name)?.id.to_string());
        }
        if let Some(name) = &filter.wallet {
            sieve.wallet = Some(names::wallet(settings, Some(name))?.account.clone());
        }
        let mut network = None;
        if let Some(name) = &filter.network {
            network = Some(names::network(settings, name)?);
        }
        sieve.network = network.map(|network| network.id.clone());
        if let Some(recipient) = &filter.recipient {
            sieve.payee_name = Name::parse(settings, recipient)?.map(|name| name.to_string());
        }
        if let (Some(recipient), None) = (&filter.recipient, &sieve.payee_name) {
            let plain = names::without_prefix(RAILS, settings, network, recipient)?;
            sieve.recipient = Some(String::from(names::address(RAILS, settings, None, plain)?));
            if let (Some(named), _) = names::split_prefix(RAILS, settings, recipient)? {
                sieve.network = Some(named);
            }
        }
        sieve.words = SearchWords::new(filter.text.as_deref().unwrap_or_default());
        sieve.filter = filter;
        Ok(sieve)
    }

    /// What the index lists every payment under that passes, and that the family of `root` made.
    /// `None` where that would narrow nothing.
    pub(super) fn terms(&self, settings: &Settings, root: Option<&str>) -> Option<Terms> {
        let filter = &self.filter;
        let exact = [
            self.agent.as_deref().map(terms::agent),
            self.wallet.as_deref().map(terms::wallet),
            self.network.as_deref().map(terms::network),
            self.recipient.as_deref().map(terms::recipient),
            filter.status.map(terms::status),
            filter.category.as_deref().map(|typed| terms::category(typed.trim())),
        ];
        let mut all: Vec<Terms> = exact.into_iter().flatten().map(Terms::One).collect();
        all.extend(terms::period(filter.since, filter.until));
        all.extend(filter.token.as_deref().and_then(|typed| terms_of_token(settings, typed)));
        all.extend(self.words.terms(settings));
        if all.is_empty() {
            return None;
        }
        all.extend(root.map(|root| Terms::One(terms::agent(root))));
        Some(Terms::All(all))
    }

    pub(super) fn passes(&self, settings: &Settings, payment: &Payment) -> bool {
        let filter = &self.filter;
        let action = &payment.action;
        let is_by = |agent: &String| action.payer.lineage.iter().any(|member| member.agent == *agent);
        let goes_to = |to: &String| action.footprint().targets.iter().any(|target| target.recipient == *to);
        let is_named = |name: &String| payment.named_payee.as_ref().is_some_and(|payee| payee.name == *name);
        let is_in_token = |typed: &str| action.legs.iter().any(|leg| pays_token(settings, leg, typed));
        filter.since.is_none_or(|since| payment.created_at >= since)
            && filter.until.is_none_or(|until| payment.created_at < until)
            && filter.status.is_none_or(|status| payment.status == status)
            && self.agent.as_ref().is_none_or(is_by)
            && self.wallet.as_ref().is_none_or(|wallet| action.payer.wallet == *wallet)
            && self.network.as_ref().is_none_or(|network| action.network == *network)
            && self.recipient.as_ref().is_none_or(goes_to)
            && self.payee_name.as_ref().is_none_or(is_named)
            && filter.token.as_deref().is_none_or(is_in_token)
            && filter.category.as_deref().is_none_or(|typed| has_category(payment, typed))
            && filter.idempotency_key.as_ref().is_none_or(|key| payment.idempotency_key.as_ref() == Some(key))
            && self.words.are_all_in(settings, payment)
    }
}
