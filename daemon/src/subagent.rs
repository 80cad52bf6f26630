//! An agent hands part of what it may do to a sub-agent.

use agentpay_ledger::{Agent, Settings, Tx};
use agentpay_policy::{Entry, List, RuleSpec, Source};
use agentpay_protocol::call::{Scope, SubAgent};
use agentpay_protocol::error::variant_name;
use agentpay_protocol::{Code, Error, Period, Result};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::principal::{has_scope, live_agent, new_token, require_unfrozen, token_hash};
use crate::{Engine, Principal, Ticket, names};

const DEFAULT_LIFE: Period = Period::from_seconds(86_400);
const MAX_TOKENS: usize = 16;
const MAX_DEPTH: usize = 4;
/// Live sub-agents under one top-level agent.
const MAX_DESCENDANTS: usize = 64;

/// Payments and charges carry their own lineage, so a dead sub-agent can be forgotten. A frozen one is
/// kept, with those above it, or revoking it would set its signed payments free.
fn forget_dead_sub_agents(settings: &mut Settings, now: jiff::Timestamp) {
    let frozen = settings.agents.iter().filter(|agent| agent.frozen);
    let kept: Vec<Uuid> = frozen.flat_map(|agent| settings.ancestry(agent)).map(|agent| agent.id).collect();
    let sub_agents =
        settings.agents.iter().filter(|agent| agent.parent.is_some() && !kept.contains(&agent.id));
    let dead: Vec<Uuid> =
        sub_agents.map(|agent| agent.id).filter(|id| live_agent(settings, *id, now).is_err()).collect();
    settings.agents.retain(|agent| !dead.contains(&agent.id));
    settings.rules.retain(|entry| dead.iter().all(|id| entry.id != id.to_string()));
}

fn add(tx: &mut Tx, principal: &Principal, terms: SubAgent, token_hash: [u8; 32]) -> Result<Agent> {
    let mut settings = tx.config().settings.clone();
    forget_dead_sub_agents(&mut settings, tx.now);
    let parent = principal.agent(&settings, tx.now)?.clone();
    require_unfrozen(&settings, &parent.wallet, Some(parent.id))?;
    let root = settings.ancestry(&parent).last().map(|root| root.id);
    let family =
        settings.agents.iter().filter(|agent| settings.ancestry(agent).last().map(|top| top.id) == root);
    if settings.ancestry(&parent).count() > MAX_DEPTH {
        return Err(Error::new(Code::RateLimited, format!("sub-agents nest at most {MAX_DEPTH} deep"))
            .hint("have an agent further up add it"));
    }
    if family.count() > MAX_DESCENDANTS {
        return Err(Error::new(
            Code::RateLimited,
            format!("at most {MAX_DESCENDANTS} sub-agents live at once"),
        )
        .hint("revoke one with `agentpay subagent revoke`"));
    }
    // Under its parent's name, it cannot pass for an agent that a rule names.
    let name = format!("{}/{}", parent.name, names::new_name("a sub-agent", &terms.name)?);
    if names::agent(&settings, &name).is_ok() {
        return Err(Error::new(Code::AlreadyExists, format!("the sub-agent {name} exists"))
            .hint("choose another name"));
    }
    let inherited =
        || parent.scopes.iter().copied().filter(|scope| has_scope(&settings, &parent, *scope)).collect();
    let scopes = terms.scopes.unwrap_or_else(inherited);
    if let Some(scope) = scopes.iter().find(|scope| !has_scope(&settings, &parent, **scope)) {
        return Err(Error::invalid(format!(
            "{} lacks the scope {}, so it cannot hand it on",
            parent.name,
            variant_name(scope)
        )));
    }
    let wanted =
        tx.now.checked_add(terms.expires_in.unwrap_or(DEFAULT_LIFE).duration()).map_err(Error::internal)?;
    let parents_end = settings.ancestry(&parent).filter_map(|agent| agent.expires_at).min();
    if let Some(end) = parents_end.filter(|end| terms.expires_in.is_some() && wanted > *end) {
        return Err(Error::invalid(format!(
            "{} expires at {end}, and a sub-agent cannot outlive it",
            parent.name
        ))
        .hint("shorten --expires"));
    }
    let agent = Agent {
        id: Uuid::new_v4(),
        name,
        wallet: parent.wallet.clone(),
        parent: Some(parent.id),
        groups: Vec::new(),
        scopes,
        token_hash,
        created_at: tx.now,
        expires_at: Some(parents_end.map_or(wanted, |end| end.min(wanted))),
        frozen: false,
        revoked: false,
        is_session: !terms.services.is_empty(),
    };
    let SubAgent { per_tx, daily, lifetime, tokens, services, .. } = terms;
    if agent.is_session
        && (lifetime.is_none()
            || agent.scopes.iter().any(|scope| !matches!(scope, Scope::Http | Scope::Read)))
    {
        return Err(Error::invalid("a session needs a budget, and has no scopes but http and read"));
    }
    if tokens.len().max(services.len()) > MAX_TOKENS {
        return Err(Error::invalid(format!(
            "a sub-agent can be given at most {MAX_TOKENS} tokens, and as many services"
        )));
    }
    let (name, allow_tokens) = (
        format!("budget of {} ({:.8})", agent.name, agent.id.to_string()),
        (!tokens.is_empty()).then_some(List(tokens)),
    );
    let spec = RuleSpec {
        name,
        agent: Some(List::one(agent.id)),
        allow_tokens,
        allow_services: agent.is_session.then_some(List(services)),
        per_tx,
        daily,
        lifetime,
        ..RuleSpec::default()
    };
    settings.rules.push(Entry { id: agent.id.to_string(), source: Source::Parent, spec: spec.clone() });
    settings.agents.push(agent.clone());
    let detail = json!({ "agent": agent.name, "id": agent.id, "scopes": agent.scopes, "expires_at": agent.expires_at, "budget": spec });
    let family = root.map(|root| root.to_string()).unwrap_or_default();
    tx.take_daily_share(&format!("sub-agents of {family}"), "this agent has made a sub-agent")?;
    tx.audit(&principal.actor(&settings), "added_sub_agent", detail)?;
    tx.set_settings(settings, Some(&agent.id.to_string()))?;
    Ok(agent)
}

impl Engine {
    pub(crate) async fn add_sub_agent(&self, ticket: Ticket, terms: SubAgent) -> Result<Value> {
        let (principal, token) = (ticket.principal.clone(), new_token()?);
        let hash = token_hash(&token);
        let agent = self.once(&ticket, move |tx| add(tx, &principal, terms, hash)).await?;
        Ok(
            json!({ "name": agent.name, "agent_key_id": agent.id, "agent_auth_token": token, "scopes": agent.scopes, "expires_at": agent.expires_at }),
        )
    }

    pub(crate) async fn revoke_sub_agent(&self, ticket: Ticket, typed: String) -> Result<Value> {
        let principal = ticket.principal.clone();
        self.once(&ticket, move |tx| {
            let mut settings = tx.config().settings.clone();
            let parent = principal.agent(&settings, tx.now)?;
            let named = names::agent(&settings, &format!("{}/{}", parent.name, typed.trim()))
                .or_else(|_| names::agent(&settings, &typed));
            let child = named
                .ok()
                .filter(|child| settings.ancestry(child).skip(1).any(|above| above.id == parent.id));
            let (id, name) = child
                .map(|child| (child.id, child.name.clone()))
                .ok_or_else(|| Error::new(Code::NotFound, "this agent has no such sub-agent"))?;
            tx.audit(&principal.actor(&settings), "revoked_sub_agent", json!({ "agent": name, "id": id }))?;
            settings.agents.iter_mut().filter(|agent| agent.id == id).for_each(|agent| agent.revoked = true);
            forget_dead_sub_agents(&mut settings, tx.now);
            tx.set_settings(settings, None)?;
            Ok(json!({ "name": name, "agent_key_id": id, "revoked": true }))
        })
        .await
    }
}
