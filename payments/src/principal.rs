//! Who asks, and whether they still may.

use agentpay_ledger::{Agent, Mandate, Payment, Settings, Tx};
use agentpay_policy::Payer;
use agentpay_protocol::admin::Role;
use agentpay_protocol::call::Scope;
use agentpay_protocol::error::variant_name;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::{Code, Error, Result, view};
use jiff::Timestamp;
use uuid::Uuid;

use crate::errors::unauthorized;
use crate::names;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Principal {
    Nobody,
    Agent(Uuid),
    Approver { name: String, role: Role },
    Admin,
}

impl Principal {
    /// Its name in the audit trail.
    pub fn actor(&self, settings: &Settings) -> String {
        match self {
            Self::Nobody => "nobody".into(),
            Self::Agent(id) => match settings.agent(*id) {
                Some(agent) => format!("agent {}", agent.name),
                None => format!("agent {id}"),
            },
            Self::Approver { name, .. } => format!("approver {name}"),
            Self::Admin => "admin".into(),
        }
    }

    /// The agent, if it is one and is neither revoked nor expired.
    pub fn agent<'a>(&self, settings: &'a Settings, now: Timestamp) -> Result<&'a Agent> {
        let Self::Agent(id) = self else {
            return Err(
                unauthorized("only an agent can do this").hint("send the request with an agent's token")
            );
        };
        live_agent(settings, *id, now)
    }

    /// The agent whose view this is, or `None` for somebody who sees everything.
    pub fn reader<'a>(&self, settings: &'a Settings, now: Timestamp) -> Result<Option<&'a Agent>> {
        if matches!(self, Self::Admin | Self::Approver { .. }) {
            return Ok(None);
        }
        let agent = self.agent(settings, now)?;
        require_scope(settings, agent, Scope::Read)?;
        Ok(Some(agent))
    }

    /// An agent sees its own payments and its sub-agents'.
    pub fn sees(&self, payment: &Payment) -> bool {
        self.sees_those_of(&payment.action.payer)
    }

    pub fn sees_those_of(&self, payer: &Payer) -> bool {
        match self {
            Self::Nobody => false,
            Self::Agent(id) => payer.lineage.iter().any(|member| member.agent.parse() == Ok(*id)),
            Self::Approver { .. } | Self::Admin => true,
        }
    }

    /// Replaces a shortened id in a filter with the whole id of an agent whose payments the principal sees.
    pub fn expand_agent(&self, settings: &Settings, filter: &mut Option<String>) -> Result<()> {
        let is_visible = |agent: &Agent| self.sees_those_of(&settings.payer(agent));
        if let Some(typed) = filter
            && names::agent(settings, typed).is_err()
            && let Some(agent) = names::agent_by_short_id(settings, typed, is_visible)?
        {
            *typed = agent.id.to_string();
        }
        Ok(())
    }

    /// A payment that the principal may act on. Approvers only read.
    pub fn own_payment(&self, tx: &Tx, id: Uuid) -> Result<Payment> {
        if *self != Self::Admin {
            self.agent(&tx.config().settings, tx.now)?;
        }
        self.payment(tx, id)
    }

    /// Whoever has a signature can make its payment, so approvers get none.
    pub fn shown(&self, mut payment: view::Payment) -> view::Payment {
        if matches!(self, Self::Approver { .. }) {
            payment.hide_signatures();
        }
        payment
    }

    /// Somebody else's payment is reported as missing, so that its existence stays hidden.
    pub fn payment(&self, tx: &Tx, id: Uuid) -> Result<Payment> {
        match tx.find_payment(id)? {
            Some(payment) if self.sees(&payment) => Ok(payment),
            _ => Err(Error::new(Code::NotFound, format!("there is no payment {id}"))
                .hint("`agentpay history` lists payments")),
        }
    }
}

/// Who made the payment, as the audit trail names them.
pub fn actor_of(tx: &Tx, payment: &Payment) -> String {
    match payment.agent {
        Some(agent) => Principal::Agent(agent).actor(&tx.config().settings),
        None if payment.by_admin => "admin".into(),
        None => "daemon".into(),
    }
}

pub fn live_agent(settings: &Settings, id: Uuid, now: Timestamp) -> Result<&Agent> {
    let agent = settings.agent(id).ok_or_else(|| unauthorized("the agent no longer exists"))?;
    for holder in settings.ancestry(agent) {
        let has_expired = holder.expires_at.is_some_and(|end| end <= now);
        if holder.revoked || has_expired {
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

/// All scopes that it takes to sign this plan for the payment.
pub fn require_scopes_for(settings: &Settings, agent: &Agent, payment: &Payment, plan: &Plan) -> Result<()> {
    let scopes = match payment.mandate {
        Some(Mandate::Schedule { .. }) => vec![Scope::Schedule],
        // Its head has the scopes for the whole work.
        Some(Mandate::Step { .. }) => Vec::new(),
        // The payment that needs it has had its own checked.
        Some(Mandate::Refill) => Vec::new(),
        _ if payment.is_for_seller() || payment.action.sign_in.is_some() => vec![Scope::Http],
        _ => plan.scopes(&payment.account()),
    };
    for scope in scopes {
        require_scope(settings, agent, scope)?;
    }
    Ok(())
}
