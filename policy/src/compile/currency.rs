//! Checks a rule that counts in dollars.

use agentpay_protocol::price::USD;
use agentpay_protocol::text::quoted;

use super::Compiler;
use crate::RuleSpec;
use crate::scope::Scope;

impl Compiler<'_> {
    pub(super) fn check_currency(&mut self, spec: &RuleSpec, scope: &Scope) {
        let Some(currency) = &spec.currency else { return };
        if !currency.trim().eq_ignore_ascii_case(USD) {
            let message = format!("limits cannot be counted in {}", quoted(currency));
            self.error("currency", message, "write \"USD\", or leave the key out to count token units");
        }
        let in_other_units = [
            ("per_tx_wei", spec.per_tx_wei.is_some()),
            ("approve_from_wei", spec.approve_from_wei.is_some()),
            ("max_gas_per_tx", spec.max_gas_per_tx.is_some()),
            ("daily_gas", spec.daily_gas.is_some()),
        ];
        for (key, is_given) in in_other_units {
            if is_given {
                self.error(key, format!("{key} is never in dollars"), "move it to a rule without currency");
            }
        }
        for asset in scope.assets.iter().flatten() {
            if let Some((token, network)) = self.catalog.unpriced(asset) {
                let message = format!("{token} on {network} has no price, so the rule denies its payments");
                let fix = format!(
                    "run `agentpay admin token set-chain {token} {network}` with --par or --price-feed"
                );
                self.warn("currency", message, &fix);
            }
        }
    }
}
