//! More room in the budgets of one agent, for a while.

use agentpay_policy::Raise;
use agentpay_protocol::{Amount, Error, Period, Result};
use serde_json::{Value, json};

use super::edit::Edit;
use crate::names;

/// Within a day, no rolling window lets the extra amount be spent twice.
const LONGEST_RAISE: Period = Period::from_seconds(86_400);

impl Edit<'_> {
    pub fn raise_budget(
        &mut self,
        agent: &str,
        (network, token): (&str, &str),
        amount: Amount,
        lasts: Option<Period>,
        step: &super::change::Step,
    ) -> Result<Value> {
        let at = self.tx.now;
        let (settings, lasts) = (&self.settings, lasts.unwrap_or(LONGEST_RAISE));
        let (agent, token) = (
            names::agent(settings, agent)?,
            names::token(settings, names::network(settings, network)?, token)?,
        );
        if lasts > LONGEST_RAISE {
            return Err(Error::invalid("a raise lasts a day at most").hint("for longer, change the rule"));
        }
        if amount.to_base(token.decimals)?.is_zero() {
            return Err(Error::invalid("the raise is zero").hint("give an amount above zero"));
        }
        if agent.parent.is_some() {
            return Err(Error::invalid(format!(
                "{} is a sub-agent, and a raise is for a top-level agent",
                agent.name
            )));
        }
        let raise = Raise {
            id: step.id.to_string(),
            agent: agent.id.to_string(),
            asset: token.asset,
            amount,
            from: at,
            until: at.checked_add(lasts.duration()).map_err(Error::internal)?,
        };
        let reply = json!({ "amount": amount, "asset": token.symbol, "until": raise.until });
        self.settings.raises.push(raise);
        Ok(reply)
    }
}
