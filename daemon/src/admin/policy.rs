//! Seeing what the rules do: explain and export.

use agentpay_ledger::{Agent, Ledger, Payment, Settings, Tx};
use agentpay_payments::decide::forecast;
use agentpay_payments::freeze::require_unfrozen;
use agentpay_payments::principal::{live_agent, require_scope};
use agentpay_payments::resolve::resolve;
use agentpay_payments::{Payments, lost_payments, names, payees};
use agentpay_policy::file::Contents;
use agentpay_policy::{Decision, Source, decide};
use agentpay_protocol::admin::Explain;
use agentpay_protocol::admin_reply::ExportedPolicy;
use agentpay_protocol::call::{Labels, Operation, Quantity, Scope, Spend};
use agentpay_protocol::view::Forecast;
use agentpay_protocol::{Error, Result, Violation};
use jiff::Timestamp;

use super::team;
use crate::rails::RAILS;

/// Fees are left out. A node is asked only for a price, the address of a name and a reputation, which are
/// those of now whatever the time in question.
pub async fn explain(payments: &Payments, question: Explain) -> Result<Forecast> {
    let Payments { ledger, networks, .. } = payments;
    let config = ledger.config();
    let settings = &config.settings;
    let chosen_time = question.at;
    let at = chosen_time.unwrap_or(ledger.clock().now());
    let home_agent = settings.home_agent.map(|id| id.to_string());
    let agent_name = question.agent.or(home_agent).unwrap_or_default();
    let agent = names::agent_or_short_id(settings, &agent_name)?.clone();
    let payer = settings.payer(&agent);

    let network = names::network(settings, &question.network)?;
    let named = payees::look_up(ledger, networks, network, &question.to, &payer).await?;
    let to = named.as_ref().map_or(question.to, |payee| payee.account.as_str().into());
    let amount = Quantity::Units(question.amount);
    let operation = Operation::Transfer { token: question.token, to, amount };
    let labels = Labels { memo: question.memo, category: question.category, ..Labels::default() };
    let spend = Spend { labels, ..Spend::new(question.network, operation) };
    // Resolved as the admin's, so that an unknown token is explained and not refused.
    let mut payment = resolve(RAILS, settings, payer, None, spend, at)?;
    if let Some(payee) = &named {
        payees::attach(RAILS, &mut payment, &payee.name, payee.account.as_str());
    }
    payees::read_ratings(ledger, networks, named.as_ref(), &mut payment.action, &mut Vec::new()).await?;
    payments.price(&mut payment.action).await?;
    ledger.run(move |tx| forecast_for(tx, &agent, payment, chosen_time.unwrap_or(tx.now))).await
}

pub fn export_policy(ledger: &Ledger) -> Result<ExportedPolicy> {
    policy_of(&ledger.config().settings)
}

fn forecast_for(tx: &Tx, agent: &Agent, payment: Payment, at: Timestamp) -> Result<Forecast> {
    let config = tx.config();
    let settings = &config.settings;
    let mut more_reasons = lost_payments::reasons_to_ask_at(tx, &payment.action, at)?;
    more_reasons.extend(payees::changed_account(tx, RAILS, &payment)?);
    let mut decision = decide(&config.rules, &payment.action, tx, at).also_asking(more_reasons);
    if let Err(error) = require_able_to_transfer(settings, agent, at) {
        let mut violations = vec![Violation::new("default", "agent", error.message)];
        if let Decision::Deny { violations: of_rules } = decision {
            violations.extend(of_rules);
        }
        decision = Decision::Deny { violations };
    }
    Ok(forecast(&config.rules, payment, decision))
}

fn require_able_to_transfer(settings: &Settings, agent: &Agent, at: Timestamp) -> Result<()> {
    live_agent(settings, agent.id, at)?;
    require_scope(settings, agent, Scope::Transfer)?;
    require_unfrozen(settings, &agent.wallet, Some(agent.id))
}

/// What commands made is in comments only, as applying such a rule from a file would double it.
fn policy_of(settings: &Settings) -> Result<ExportedPolicy> {
    let mut from_file = Vec::new();
    let mut from_commands = Vec::new();
    for entry in &settings.rules {
        if entry.source == Source::File {
            from_file.push(entry.spec.clone());
        } else {
            from_commands.push(&entry.spec);
        }
    }
    let (in_file, others) = team::teams(settings);
    let file = Contents {
        agents: in_file.agents,
        contacts: in_file.contacts,
        lists: settings.lists.clone(),
        rules: from_file,
    };
    let mut text = file.as_file().map_err(Error::internal)?;
    if !others.agents.is_empty() || !others.contacts.is_empty() {
        let others = Contents { agents: others.agents, contacts: others.contacts, ..Contents::default() };
        text.push_str("\n# These exist too, and are not in the file. To manage one here, uncomment it.\n");
        text.push_str(&others.as_comments().map_err(Error::internal)?);
    }
    text.push_str(
        "\n# These rules were made by commands. They apply too, and a file does not change them.\n",
    );
    for spec in from_commands {
        let line = serde_json::to_string(spec).map_err(Error::internal)?;
        text.push_str(&format!("# {line}\n"));
    }
    Ok(ExportedPolicy { policy: text })
}
