//! Who asks, and whether they still may.

use std::sync::Arc;

use agentpay_ledger::{Agent, LostCommits, Payment, Settings, Tx};
use agentpay_protocol::admin::Role;
use agentpay_protocol::call::Scope;
use agentpay_protocol::error::variant_name;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::reconcile::Problem;
use agentpay_protocol::{Code, Error, Result, view};
use jiff::Timestamp;
use serde_json::Value;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use uuid::Uuid;
use zeroize::Zeroizing;

use crate::Caller;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Principal {
    Nobody,
    Agent(Uuid),
    Approver { name: String, role: Role },
    Admin,
}

/// An admitted request.
#[derive(Clone)]
pub struct Ticket {
    pub id: Uuid,
    pub expires_at: Timestamp,
    pub principal: Principal,
    pub caller: Arc<dyn Caller>,
}

fn replayed() -> Error {
    Error::new(Code::ReplayDetected, "a request with this id was already received")
        .hint("give each request a new id, and use an idempotency key to repeat a payment safely")
}

pub fn unauthorized(message: impl Into<String>) -> Error {
    Error::new(Code::Unauthorized, message)
}

impl Ticket {
    pub(crate) fn check_unused(&self, tx: &Tx) -> Result<()> {
        if tx.request_was_seen(self.id)? { Err(replayed()) } else { Ok(()) }
    }

    pub(crate) fn redeem(&self, tx: &Tx) -> Result<()> {
        // Expired ids are forgotten, so a request that expired on its way here must not count as new.
        if self.expires_at <= tx.now {
            return Err(Error::new(Code::RequestExpired, "the request expired before it could be recorded")
                .retryable(true));
        }
        if tx.accept_request(self.id, self.expires_at)? { Ok(()) } else { Err(replayed()) }
    }

    /// Says whether the refusal was written down.
    pub(crate) fn refuse(&self, tx: &Tx, detail: Value) -> Result<bool> {
        let settings = &tx.config().settings;
        let family = match self.principal {
            Principal::Agent(id) => settings.agent(id).map(|agent| settings.payer(agent).root().to_owned()),
            _ => None,
        };
        if self.principal != Principal::Nobody {
            tx.accept_request(self.id, self.expires_at)?;
        }
        let actor = self.principal.actor(settings);
        tx.audit_refusal(family.as_deref().unwrap_or(&actor), &actor, detail)
    }
}

impl Principal {
    /// Its name in the audit trail.
    pub(crate) fn actor(&self, settings: &Settings) -> String {
        match self {
            Self::Nobody => "nobody".into(),
            Self::Agent(id) => {
                format!("agent {}", settings.agent(*id).map_or(id.to_string(), |agent| agent.name.clone()))
            }
            Self::Approver { name, .. } => format!("approver {name}"),
            Self::Admin => "admin".into(),
        }
    }

    /// The agent, if it is one and is neither revoked nor expired.
    pub(crate) fn agent<'a>(&self, settings: &'a Settings, now: Timestamp) -> Result<&'a Agent> {
        match self {
            Self::Agent(id) => live_agent(settings, *id, now),
            _ => {
                Err(unauthorized("only an agent can do this").hint("send the request with an agent's token"))
            }
        }
    }

    /// The agent whose view this is, or `None` for somebody who sees everything.
    pub(crate) fn reader<'a>(&self, settings: &'a Settings, now: Timestamp) -> Result<Option<&'a Agent>> {
        if matches!(self, Self::Admin | Self::Approver { .. }) {
            return Ok(None);
        }
        let agent = self.agent(settings, now)?;
        require_scope(settings, agent, Scope::Read)?;
        Ok(Some(agent))
    }

    /// An agent sees its own payments and its sub-agents'.
    pub(crate) fn sees(&self, payment: &Payment) -> bool {
        self.sees_those_of(&payment.action.payer)
    }

    pub(crate) fn sees_those_of(&self, payer: &agentpay_policy::Payer) -> bool {
        match self {
            Self::Nobody => false,
            Self::Agent(id) => payer.lineage.iter().any(|member| member.agent.parse() == Ok(*id)),
            Self::Approver { .. } | Self::Admin => true,
        }
    }

    /// A payment that the principal may act on. Approvers only read.
    pub(crate) fn own_payment(&self, tx: &Tx, id: Uuid) -> Result<Payment> {
        if *self != Self::Admin {
            self.agent(&tx.config().settings, tx.now)?;
        }
        self.payment(tx, id)
    }

    /// Whoever has a signature can make its payment, so approvers get none.
    pub(crate) fn shown(&self, mut payment: view::Payment) -> view::Payment {
        if matches!(self, Self::Approver { .. }) {
            payment.hide_signatures();
        }
        payment
    }

    /// Somebody else's payment is reported as missing, so that its existence stays hidden.
    pub(crate) fn payment(&self, tx: &Tx, id: Uuid) -> Result<Payment> {
        tx.find_payment(id)?.filter(|payment| self.sees(payment)).ok_or_else(|| {
            Error::new(Code::NotFound, format!("there is no payment {id}"))
                .hint("`agentpay history` lists payments")
        })
    }
}

pub fn random_bytes() -> Result<Zeroizing<[u8; 32]>> {
    let mut bytes = Zeroizing::new([0; 32]);
    getrandom::fill(bytes.as_mut()).map_err(Error::internal)?;
    Ok(bytes)
}

pub fn new_token() -> Result<Secret> {
    Ok(Secret::new(&Zeroizing::new(format!(
        "apt_{}",
        *Zeroizing::new(hex::encode(random_bytes()?.as_ref()))
    ))))
}

/// A token is 256 random bits, so a fast hash protects it as well as a slow one.
pub fn token_hash(token: &Secret) -> [u8; 32] {
    Sha256::digest(token.expose()).into()
}

pub fn authenticate_agent(
    settings: &Settings,
    id: Uuid,
    token: &Secret,
    now: Timestamp,
) -> Result<Principal> {
    let stored = settings.agent(id).map_or([0; 32], |agent| agent.token_hash);
    if !bool::from(stored.ct_eq(&token_hash(token))) {
        return Err(unauthorized("the agent key id or its token is wrong")
            .hint("an admin can issue a new token with `agentpay admin rotate-agent-auth-token`"));
    }
    live_agent(settings, id, now).map(|_| Principal::Agent(id))
}

pub fn authenticate_token(settings: &Settings, token: &Secret, now: Timestamp) -> Result<Principal> {
    let hash = token_hash(token);
    let holder = settings.agents.iter().find(|agent| agent.token_hash.ct_eq(&hash).into());
    authenticate_agent(settings, holder.map_or(Uuid::nil(), |agent| agent.id), token, now)
}

pub fn live_agent(settings: &Settings, id: Uuid, now: Timestamp) -> Result<&Agent> {
    let agent = settings.agent(id).ok_or_else(|| unauthorized("the agent no longer exists"))?;
    for holder in settings.ancestry(agent) {
        let expired = holder.expires_at.is_some_and(|end| end <= now);
        if holder.revoked || expired {
            let state = if holder.revoked { "is revoked" } else { "has expired" };
            return Err(unauthorized(format!("the agent {} {state}", holder.name))
                .hint("an admin can add an agent with `agentpay admin agent add`"));
        }
    }
    Ok(agent)
}

pub fn has_scope(settings: &Settings, agent: &Agent, scope: Scope) -> bool {
    settings.ancestry(agent).all(|holder| holder.scopes.contains(&scope))
}

pub fn require_scope(settings: &Settings, agent: &Agent, scope: Scope) -> Result<()> {
    if has_scope(settings, agent, scope) {
        return Ok(());
    }
    Err(unauthorized(format!("the agent {} lacks the scope {}", agent.name, variant_name(&scope)))
        .hint("an admin can change scopes with `agentpay admin agent set`"))
}

pub fn lost_commits_in_words(lost: LostCommits) -> String {
    match lost.count {
        Some(count) => format!("the ledger's files have lost their newest {count} commit(s)"),
        None => "the file ledger.mark is missing or damaged, so the ledger may have lost commits".into(),
    }
}

/// Why the ledger is not fit to sign for this wallet, or for any.
pub fn ledger_problems(settings: &Settings, only_wallet: Option<&str>) -> Vec<Problem> {
    let mut messages = Vec::new();
    if let Some(lost) = settings.lost_commits {
        messages.push(format!("all signing is stopped: {}", lost_commits_in_words(lost)));
    }
    if settings.frozen_before_restore.is_some() {
        messages.push(
            "all signing is frozen: the ledger was restored, and was not compared with the chain".into(),
        );
    }
    if settings.frozen_for_differences {
        messages.push("all signing is frozen: the ledger was restored, and differs from the chain".into());
    }
    for wallet in settings.wallets.iter().filter(|it| only_wallet.is_none_or(|only| only == it.account)) {
        for reason in wallet.stops.values() {
            messages.push(format!("the wallet {} is stopped: {reason}", wallet.name));
        }
    }
    let fix = "`agentpay admin reconcile` lists what the ledger lacks, and --adopt takes that in";
    messages.into_iter().map(|message| Problem { check: "ledger".into(), message, fix: fix.into() }).collect()
}

pub fn frozen_by(problem: Problem) -> Error {
    Error::new(Code::Frozen, problem.message).hint(problem.fix)
}

pub fn require_unfrozen(settings: &Settings, wallet: &str, agent: Option<Uuid>) -> Result<()> {
    if let Some(problem) = ledger_problems(settings, Some(wallet)).into_iter().next() {
        return Err(frozen_by(problem));
    }
    let frozen_agent =
        agent.and_then(|id| settings.ancestry(settings.agent(id)?).find(|holder| holder.frozen));
    let (what, flag) = match (settings.wallet(wallet).filter(|wallet| wallet.frozen), frozen_agent) {
        _ if settings.frozen => ("all signing".to_owned(), String::new()),
        (Some(wallet), _) => (format!("the wallet {}", wallet.name), format!(" --wallet {}", wallet.name)),
        (None, Some(agent)) => (format!("the agent {}", agent.name), format!(" --agent {}", agent.name)),
        (None, None) => return Ok(()),
    };
    Err(Error::new(Code::Frozen, format!("{what} is frozen"))
        .hint(format!("an admin can run `agentpay admin unfreeze{flag}`")))
}

/// Whether anything may be signed or sent for this payment, as far as a freeze goes.
pub fn require_movable(settings: &Settings, payment: &Payment) -> Result<()> {
    if payment.is_remedy() {
        return Ok(());
    }
    // A sub-agent may have been forgotten since, and a freeze of those above it still counts.
    let lineage = payment.action.payer.lineage.iter().filter_map(|member| member.agent.parse().ok());
    let nearest = lineage.rev().find(|id| settings.agent(*id).is_some());
    require_unfrozen(settings, &payment.action.payer.wallet, payment.agent.and(nearest))
}
