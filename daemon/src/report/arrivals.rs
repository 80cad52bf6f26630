//! For waiting on money: what has come to the agent's wallet, up to the head of the chain.

use agentpay_chain::address::{chain_id, parse_address, token_address};
use agentpay_chain::effects;
use agentpay_protocol::{Result, U256, Wei};
use serde_json::{Value, json};

use crate::{Engine, Principal, names};

const MOST_BLOCKS: u64 = 500;

impl Engine {
    /// `received_wei` is what tokens came after `after_block`. A network's coin leaves no logs, so for it there is only `balance_wei`.
    pub(crate) async fn arrivals(
        &self,
        principal: &Principal,
        network: Option<&str>,
        token: Option<&str>,
        after_block: Option<u64>,
    ) -> Result<Value> {
        let config = self.ledger.config();
        let (settings, now) = (&config.settings, self.ledger.clock().now());
        principal.reader(settings, now)?;
        let agent = principal.agent(settings, now)?;
        let (network, token) = match (network, token) {
            (Some(network), Some(token)) => (network.into(), token.into()),
            _ => crate::admin::spendable_asset(&config, agent, network, token)?,
        };
        let (wallet, network) = (parse_address(&agent.wallet)?, names::network(settings, &network)?);
        let token = names::token_or_coin(settings, network, &token)?;
        let contract = token_address(&token.asset.id);
        let mut reply = json!({
            "address": wallet.to_string(), "chain_id": chain_id(&network.id)?, "network": network.key(), "asset": token.symbol,
            "token": contract.map(|it| it.to_string()), "decimals": (contract.is_none() || !token.keys.is_empty()).then_some(token.decimals),
        });
        let Some(after) = after_block else { return Ok(reply) };
        let node = self.trusted_node(network)?;
        let block = node.head().await?.number.min(after.saturating_add(MOST_BLOCKS));
        let logs = match contract.filter(|_| after < block) {
            Some(contract) => node.transfers_to(wallet, &[contract], after + 1, block).await?,
            None => Vec::new(),
        };
        let from_others = logs.iter().filter_map(effects::read).filter(|flow| flow.owner != wallet);
        let received = from_others.fold(U256::ZERO, |sum, flow| sum.saturating_add(flow.amount));
        (reply["block"], reply["received_wei"], reply["balance_wei"]) =
            (json!(block), json!(Wei(received)), json!(Wei(node.balance(wallet, contract).await?)));
        Ok(reply)
    }
}
