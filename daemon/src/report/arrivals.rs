//! For waiting on money: what has come to the agent's wallet, up to the head of the chain.

use agentpay_ledger::Lane;
use agentpay_payments::{NetworkContext, Principal};
use agentpay_protocol::reply::Arrivals;
use agentpay_protocol::{Result, Wei};

use super::inflows::Wait;
use super::reports::Reports;
use crate::rails::RAILS;
use crate::spendable::spendable_asset;

impl Reports {
    pub(crate) async fn arrivals(
        &self,
        principal: &Principal,
        network: Option<&str>,
        token: Option<&str>,
        after_block: Option<u64>,
        reference: Option<String>,
    ) -> Result<Arrivals> {
        let config = self.ledger.config();
        let settings = &config.settings;
        let now = self.ledger.clock().now();
        principal.reader(settings, now)?;
        let agent = principal.agent(settings, now)?;
        let (network, token) = match (network, token) {
            (Some(network), Some(token)) => (network.into(), token.into()),
            _ => spendable_asset(&config, agent, network, token)?,
        };
        let context = NetworkContext::named(RAILS, settings, &network)?;
        let network = context.network;
        let token = context.token_or_native(&token)?;
        let contract = context.rail.token_of(&token.asset.id);
        let are_decimals_known = contract.is_none() || !token.keys.is_empty();
        let mut arrivals = Arrivals {
            address: context.show(&context.account_of(&agent.wallet)?),
            chain_id: context.rail.chain_id(&network.id)?,
            network: network.key().into(),
            asset: token.symbol,
            token: contract.as_ref().map(|contract| context.show(contract)),
            decimals: are_decimals_known.then_some(token.decimals),
            block: None,
            received_wei: None,
            balance_wei: None,
            head: None,
            unread: None,
        };
        let Some(after_block) = after_block else { return Ok(arrivals) };

        let lane = Lane { wallet: agent.wallet.clone(), network: network.id.clone() };
        let treasury =
            contract.as_ref().and_then(|token| settings.treasury(&lane.wallet, &lane.network, token));
        let refilled_by = treasury.filter(|it| it.float.is_some()).map(|it| &it.source.owner);
        let wait =
            Wait { token: contract.as_ref(), after_block, reference: reference.as_deref(), refilled_by };
        let arrived = self.inflows(&lane)?.arrived(wait).await?;
        arrivals.block = Some(arrived.last_read);
        arrivals.received_wei = Some(Wei(arrived.received));
        arrivals.balance_wei = arrived.balance.map(Wei);
        arrivals.head = Some(arrived.head);
        arrivals.unread = arrived.unread;
        Ok(arrivals)
    }
}
