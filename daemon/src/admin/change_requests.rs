//! An agent asks for a change of settings. It waits in the approval inbox, and needs an admin.

use agentpay_ledger::{Agent, Config, Ledger, Tx};
use agentpay_payments::checks::checked_memo;
use agentpay_payments::freeze::require_unfrozen;
use agentpay_payments::principal::require_scope;
use agentpay_payments::{Principal, Ticket, approval, names};
use agentpay_protocol::admin::{Change, Trust};
use agentpay_protocol::admin_reply::PendingChange;
use agentpay_protocol::call::Scope;
use agentpay_protocol::standing::{ScheduleTerms, Wish};
use agentpay_protocol::view::ApprovalRequest;
use agentpay_protocol::{Code, Error, Result};
use uuid::Uuid;

use super::apply::apply;
use super::edit::Step;
use super::proposals::{self, Proposer};
use super::recipients::Recipients;
use crate::nodes::Connector;
use crate::rails::RAILS;
use crate::report;
use crate::spendable::spendable_asset;

pub async fn wish(
    ledger: &Ledger,
    nodes: &dyn Connector,
    ticket: Ticket,
    mut request: Wish,
    reason: Option<String>,
) -> Result<PendingChange> {
    let principal = ticket.principal.clone();
    let config = ledger.config();
    let asker = config.settings.payer(principal.agent(&config.settings, ledger.clock().now())?);
    let payee_name = Recipients { ledger, nodes, asker }.fix_wish(&mut request).await?;
    ticket.run_once(ledger, move |tx| request_change(tx, &principal, request, payee_name, reason)).await
}

/// A request of any kind, for whoever made it and for those who decide.
pub async fn request(ledger: &Ledger, principal: Principal, id: Uuid) -> Result<ApprovalRequest> {
    ledger.run(move |tx| find_request(tx, &principal, id)).await
}

fn request_change(
    tx: &Tx,
    principal: &Principal,
    request: Wish,
    payee_name: Option<String>,
    reason: Option<String>,
) -> Result<PendingChange> {
    let config = tx.config();
    let agent = principal.agent(&config.settings, tx.now)?;
    require_unfrozen(&config.settings, &agent.wallet, Some(agent.id))?;
    let change = as_change(&config, agent, request)?;

    // Asking again joins the request, so that a retry cannot get one raise twice.
    if let Some(open) = proposals::find_open(tx, agent.id, &change)? {
        return proposals::pending_change(&open);
    }
    require_room_for_request(tx, agent.id)?;
    let reason = checked_memo(reason)?;
    let steps = [Step {
        change,
        id: Uuid::new_v4(),
        at: tx.now,
        token_hash: [0; 32],
        new_token_hashes: Default::default(),
        decimals_on_chain: None,
        cluster: None,
        payee_name,
    }];
    let applied = apply(tx, &steps)?;
    proposals::propose(tx, &steps, &applied.reply, Proposer::Agent { agent, reason })
}

fn as_change(config: &Config, agent: &Agent, request: Wish) -> Result<Change> {
    let settings = &config.settings;
    let scope = if matches!(request, Wish::Schedule { .. }) { Scope::Schedule } else { Scope::Read };
    require_scope(settings, agent, scope)?;
    match request {
        Wish::Contact { name, address, network } => {
            let plain_address = names::without_prefix(RAILS, settings, None, &address)?;
            for contact in &settings.contacts {
                if names::same(&contact.name, &name) || names::same(&contact.address, plain_address) {
                    return Err(Error::new(Code::AlreadyExists, "a contact has this name or this address")
                        .hint("only an admin can change a contact"));
                }
            }
            Ok(Change::SetContact { name, address, network, trust: Trust::Known, note: None })
        }
        Wish::Schedule { terms } => {
            let terms = ScheduleTerms { agent: Some(agent.id.to_string()), ..*terms };
            Ok(Change::AddSchedule(Box::new(terms)))
        }
        Wish::Raise { network, token, amount, expires_in } => {
            let (network, token) = spendable_asset(config, agent, network.as_deref(), token.as_deref())?;
            Ok(Change::RaiseBudget { agent: agent.id.to_string(), network, token, amount, expires_in })
        }
    }
}

/// A top-level agent and its sub-agents share one quota of open proposals.
pub fn require_room_for_request(tx: &Tx, agent: Uuid) -> Result<()> {
    let settings = &tx.config().settings;
    let root = settings.root_of(agent);
    let mut open = 0;
    for proposal in tx.open_proposals()? {
        let Some(proposer) = proposal.agent else { continue };
        let their_root = settings.root_of(proposer);
        // A sub-agent that is gone may have been of this family.
        if their_root.is_none() || their_root == root {
            open += 1;
        }
    }
    let most = settings.max_open_approvals;
    if open >= most {
        let message = format!("{most} requests of this agent already wait for approval");
        return Err(Error::new(Code::RateLimited, message).hint("wait for a decision"));
    }
    approval::count_request(tx, &root.unwrap_or(agent).to_string())
}

fn find_request(tx: &Tx, principal: &Principal, id: Uuid) -> Result<ApprovalRequest> {
    if let Some(proposal) = tx.proposal(id)? {
        let may_see = match principal {
            Principal::Agent(agent) => proposal.agent == Some(*agent),
            _ => true,
        };
        if may_see {
            return Ok(proposals::proposal_view(&proposal, tx.now));
        }
    }
    if let Ok(payment) = principal.payment(tx, id)
        && payment.approval.is_some()
    {
        return report::approval_view(tx, &payment);
    }
    Err(Error::new(Code::NotFound, format!("there is no approval request {id}")))
}
