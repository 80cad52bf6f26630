//! `budget`: what is left of each budget, and every other limit that can stop a payment.

use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::limits::{Limits, Restriction};
use agentpay_protocol::view::{Budget, Outcome};
use agentpay_protocol::{Code, Result, words};

use crate::output::{Output, render};
use crate::reply::Verbatim;

const NOTHING_SPENDABLE: &str =
    "No limit is set, so nothing can be spent. An admin sets one with `agentpay admin token set-chain`.";

/// What `--json` prints.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    /// The array that scripts read.
    Budgets,
    Everything,
}

fn budget_table(budgets: &[Budget], if_empty: &str) -> String {
    let mut columns = vec!["rule", "asset", "window", "limit", "used", "remaining", "held"];
    if budgets.iter().any(|budget| !budget.tokens.is_empty()) {
        columns.push("tokens");
    }
    if budgets.iter().any(|budget| budget.pool.is_some()) {
        columns.push("pool");
    }
    if budgets.iter().any(|budget| budget.only_for.is_some()) {
        columns.push("only_for");
    }
    render::table(budgets, &columns, if_empty)
}

fn agent_line(limits: &Limits) -> String {
    let mut line = format!("The agent {} has the scopes {}.", limits.agent, render::cell(&limits.scopes));
    if let Some(at) = limits.expires_at {
        line.push_str(&format!(" It expires at {}.", words::time(at)));
    }
    if let Some(why) = &limits.frozen {
        line.push_str(&format!("\nIt can pay nothing now: {why}."));
    }
    line
}

fn spendable_table(limits: &Limits) -> String {
    let mut columns = vec!["network", "asset", "largest_payment", "approve_above"];
    if limits.spendable.iter().any(|row| row.only_for.is_some()) {
        columns.push("only_for");
    }
    render::table(&limits.spendable, &columns, NOTHING_SPENDABLE)
}

fn restriction_line(restriction: &Restriction) -> String {
    let mut line = format!("  {}", restriction.when);
    match &restriction.applies_to {
        Some(payments) => line.push_str(&format!(" [{}: {payments}]", restriction.rule)),
        None if restriction.rule == "default" => {}
        None => line.push_str(&format!(" [{}]", restriction.rule)),
    }
    if restriction.blocks_now {
        line.push_str("\n    This blocks payments now");
        if let Some(at) = restriction.retry_at {
            line.push_str(&format!(", until {}", words::time(at)));
        }
        line.push('.');
    }
    line
}

fn restriction_list(limits: &Limits, effect: Outcome, heading: &str) -> String {
    let mut lines = vec![heading.to_owned()];
    for restriction in limits.restrictions.iter().filter(|restriction| restriction.effect == effect) {
        lines.push(restriction_line(restriction));
    }
    lines.join("\n")
}

fn text(budgets: &[Budget], limits: &Limits) -> String {
    let mut parts = vec![agent_line(limits), spendable_table(limits)];
    if !budgets.is_empty() {
        parts.push(budget_table(budgets, ""));
    }
    if !limits.spendable.is_empty() {
        parts.push(restriction_list(limits, Outcome::Deny, "A payment is denied when:"));
        parts.push(restriction_list(limits, Outcome::Approve, "A payment waits for approval when:"));
    }
    parts.join("\n\n")
}

pub fn run(mut client: Client, agent: Option<String>, shape: Shape, as_json: bool) -> Result<Output> {
    let budgets: Verbatim<Vec<Budget>> = client.call(Call::Budget { agent: agent.clone() })?;
    if as_json && shape == Shape::Budgets {
        return Ok(Output::new(&budgets, ""));
    }
    match client.call::<Verbatim<Limits>>(Call::Limits { agent }) {
        Ok(limits) => Ok(Output::new(&limits, text(&budgets, &limits)).with_key("budgets", &budgets)),
        // The admin has named none of several agents, or the daemon is too old for this call.
        Err(error) if error.code == Code::InvalidInput && !as_json => {
            let table = budget_table(&budgets, NOTHING_SPENDABLE);
            let has_several_agents = error.detail::<usize>("agents").is_some();
            let advice = if has_several_agents { "give --agent NAME" } else { "restart the daemon" };
            Ok(Output::new(&budgets, format!("{table}\nTo see the other limits, {advice}.")))
        }
        Err(error) => Err(error),
    }
}
