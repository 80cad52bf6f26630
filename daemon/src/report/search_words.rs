//! Finds a payment by words that somebody has in hand.

use agentpay_ledger::{Payment, Settings, Terms};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use super::labels::{claimed_hash, contact_name};
use super::terms;

/// A shorter word would be found in many hashes by chance, as the 17 of "invoice 17" would.
const SHORTEST_END_OF_ID: usize = 4;
const SHORTEST_PART_OF_ID: usize = 6;
/// An address has at least this many characters, and a signature more.
const SHORTEST_BASE58: usize = 32;
/// The index lists every run of this many characters, so a shorter word narrows nothing.
const RUN: usize = 3;
/// More of a word's runs, or more words, would narrow little and cost much.
const MOST_RUNS_ASKED: usize = 24;
const MOST_WORDS_ASKED: usize = 8;

/// Without letter case and accents.
fn folded(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let letters = text.nfkd().filter(|c| !is_combining_mark(*c));
    // By way of upper case, so that ß meets ss.
    letters.flat_map(char::to_uppercase).flat_map(char::to_lowercase).collect()
}

fn runs_in(folded: &str) -> Vec<String> {
    let characters: Vec<char> = folded.chars().collect();
    characters.windows(RUN).map(String::from_iter).collect()
}

/// The names of agents and contacts are left out, since they can change.
pub fn terms_of(payment: &Payment) -> Vec<String> {
    let Searchable { texts, hex, base58 } = Searchable::of(payment);
    let mut runs = Vec::new();
    for text in texts.iter().chain(&hex) {
        runs.extend(runs_in(text));
    }
    for id in base58 {
        runs.extend(runs_in(&folded(&id)));
    }
    runs
}

/// For a hash, an address or an id.
fn is_in_id(id: &str, word: &str) -> bool {
    let is_an_end = id.starts_with(word) || id.ends_with(word);
    (word.len() >= SHORTEST_END_OF_ID && is_an_end)
        || (word.len() >= SHORTEST_PART_OF_ID && id.contains(word))
}

fn is_in_hex(hex: &str, word: &str) -> bool {
    if word.starts_with("0x") {
        return hex.starts_with(word);
    }
    is_in_id(hex.trim_start_matches("0x"), word)
}

fn is_base58(word: &str) -> bool {
    word.len() >= SHORTEST_BASE58 && word.chars().all(|c| c.is_ascii_alphanumeric() && !"0OIl".contains(c))
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Word {
    typed: String,
    folded: String,
}

impl Word {
    /// What every payment that has the word is listed under.
    fn terms(&self, settings: &Settings) -> Option<Terms> {
        let runs = runs_in(&self.folded);
        if runs.is_empty() {
            return None;
        }
        let step = runs.len().div_ceil(MOST_RUNS_ASKED);
        let mut alternatives = vec![Terms::All(runs.into_iter().step_by(step).map(Terms::One).collect())];
        let is_in = |name: &str| folded(name).contains(&self.folded);
        for agent in settings.agents.iter().filter(|agent| is_in(&agent.name)) {
            alternatives.push(Terms::One(terms::agent(&agent.id.to_string())));
        }
        for contact in settings.contacts.iter().filter(|contact| is_in(&contact.name)) {
            alternatives.push(Terms::One(terms::recipient(&contact.address)));
        }
        for wallet in settings.wallets.iter().filter(|wallet| is_in(&wallet.name)) {
            alternatives.extend(wallet.accounts().map(|account| Terms::One(terms::recipient(account))));
        }
        terms::any_of(alternatives)
    }
}

/// What can be searched of one payment.
#[derive(Default)]
struct Searchable {
    /// Folded.
    texts: Vec<String>,
    /// Folded.
    hex: Vec<String>,
    /// In another letter case, each would be another address or signature.
    base58: Vec<String>,
}

impl Searchable {
    fn of(payment: &Payment) -> Self {
        let mut searchable = Self::default();
        let labels = &payment.labels;
        let texts = [
            labels.memo.as_ref(),
            labels.reference.as_ref(),
            labels.invoice.as_ref().map(|invoice| &invoice.name),
            payment.note.as_ref(),
            payment.shown_category(),
            payment.idempotency_key.as_ref(),
            payment.action.service.as_ref(),
        ];
        searchable.texts.extend(texts.into_iter().flatten().map(|text| folded(text)));
        for leg in &payment.action.legs {
            searchable.add_id(&leg.recipient);
            if let Some((_, token)) = leg.asset.id.split_once(':') {
                searchable.add_id(token);
            }
        }
        for word in payment.summary.description.split_whitespace() {
            let bare = word.trim_end_matches([',', ';']);
            if bare.starts_with("0x") || is_base58(bare) {
                searchable.add_id(bare);
            } else {
                searchable.texts.push(folded(word));
            }
        }
        searchable.add_id(&payment.id.to_string());
        for signed in payment.attempts().iter().filter_map(|attempt| attempt.signed.as_ref()) {
            // There the hash is the signature, and that of a purchase is for its seller alone.
            if payment.purchase.is_none() || !is_base58(&signed.hash) {
                searchable.add_id(&signed.hash);
            }
        }
        let hashes = [
            payment.mined.as_ref().map(|mined| mined.receipt.tx_hash.as_str()),
            payment.purchase.as_ref().and_then(|purchase| purchase.tx_hash.as_deref()),
            payment.replaced_by.as_deref(),
            claimed_hash(payment),
        ];
        for hash in hashes.into_iter().flatten() {
            searchable.add_id(hash);
        }
        searchable
    }

    fn add_names(&mut self, settings: &Settings, payment: &Payment) {
        let agent = payment.agent.and_then(|id| settings.agent(id));
        self.texts.extend(agent.map(|agent| folded(&agent.name)));
        for leg in &payment.action.legs {
            self.texts.extend(contact_name(settings, &payment.action.network, &leg.recipient).map(folded));
        }
    }

    fn add_id(&mut self, id: &str) {
        if is_base58(id) {
            self.base58.push(id.into());
        } else {
            self.hex.push(folded(id));
        }
    }

    fn has(&self, word: &Word) -> bool {
        self.texts.iter().any(|text| text.contains(&word.folded))
            || self.hex.iter().any(|hex| is_in_hex(hex, &word.folded))
            || self.base58.iter().any(|id| is_in_id(id, &word.typed))
    }
}

/// A payment must have each of the words, in any order.
#[derive(Default)]
pub struct SearchWords(Vec<Word>);

impl SearchWords {
    pub fn new(typed: &str) -> Self {
        let mut words = Vec::new();
        for word in typed.split_whitespace() {
            // People paste words with the quotes and commas around them.
            let bare = word.trim_matches(|c: char| !c.is_alphanumeric());
            let word = if bare.is_empty() { word } else { bare };
            words.push(Word { typed: word.into(), folded: folded(word) });
        }
        words.sort();
        words.dedup();
        Self(words)
    }

    pub fn terms(&self, settings: &Settings) -> Vec<Terms> {
        self.0.iter().filter_map(|word| word.terms(settings)).take(MOST_WORDS_ASKED).collect()
    }

    pub fn are_all_in(&self, settings: &Settings, payment: &Payment) -> bool {
        if self.0.is_empty() {
            return true;
        }
        let mut searchable = Searchable::of(payment);
        searchable.add_names(settings, payment);
        self.0.iter().all(|word| searchable.has(word))
    }
}
