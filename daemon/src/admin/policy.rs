//! Seeing what the rules do: explain and export.

use agentpay_policy::{Decision, Source, decide, file};
use agentpay_protocol::admin::Explain;
use agentpay_protocol::call::{Labels, Operation, Quantity, Scope, Spend};
use agentpay_protocol::view::Forecast;
use agentpay_protocol::{Error, Result, Violation};
use serde_json::{Value, json};

use crate::pay::resolve::resolve;
use crate::principal::{live_agent, require_scope, require_unfrozen};
use crate::{Engine, names, pay};

impl Engine {
    /// Fees are left out, since no node is asked.
    pub(crate) async fn explain(&self, question: Explain) -> Result<Forecast> {
        self.ledger
            .run(move |tx| {
                let config = tx.config();
                let (settings, at) = (&config.settings, question.at.unwrap_or(tx.now));
                let home_agent = settings.home_agent.map(|id| id.to_string());
                let agent =
                    names::agent(settings, question.agent.or(home_agent).as_deref().unwrap_or_default())?;
                let operation = Operation::Transfer {
                    token: question.token,
                    to: question.to,
                    amount: Quantity::Units(question.amount),
                };
                let labels = Labels { memo: question.memo, category: question.category, ..Labels::default() };
                // Resolved as the admin's, so that an unknown token is explained and not refused.
                let payment = resolve(
                    settings,
                    settings.payer(agent),
                    None,
                    Spend { labels, ..Spend::new(question.network, operation) },
                    at,
                )?;
                let mut decision = decide(&config.rules, &payment.action, tx, at);
                let standing = live_agent(settings, agent.id, at)
                    .and_then(|agent| require_scope(settings, agent, Scope::Transfer))
                    .and_then(|()| require_unfrozen(settings, &agent.wallet, Some(agent.id)));
                if let Err(error) = standing {
                    let others =
                        if let Decision::Deny { violations } = decision { violations } else { Vec::new() };
                    decision = Decision::Deny {
                        violations: [vec![Violation::new("default", "agent", error.message)], others]
                            .concat(),
                    };
                }
                Ok(pay::forecast(&config.rules, payment, decision))
            })
            .await
    }

    /// Rules made by flags are named in comments only, as applying them from a file would double them.
    pub(crate) fn export_policy(&self) -> Result<Value> {
        let settings = &self.ledger.config().settings;
        let (from_file, others): (Vec<_>, Vec<_>) =
            settings.rules.iter().partition(|entry| entry.source == Source::File);
        let mut text =
            file::render(&settings.lists, &from_file.iter().map(|entry| &entry.spec).collect::<Vec<_>>())
                .map_err(Error::internal)?;
        text.push_str(
            "\n# These rules were made by commands. They apply too, and a file does not change them.\n",
        );
        for entry in others {
            text.push_str(&format!("# {}\n", json!(entry.spec)));
        }
        Ok(json!({ "policy": text }))
    }
}
