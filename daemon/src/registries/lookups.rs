//! From a name to its account, and to its reputation.

use std::sync::Arc;

use agentpay_evm::address::network_id;
use agentpay_evm::{Node, convert, erc8004};
use agentpay_ledger::{Ledger, Network};
use agentpay_policy::{Panel, Payer, Score};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::{Error, Result};
use agentpay_rail::Registries;
use async_trait::async_trait;

use super::ens;
use super::name::Name;
use super::web::Web;
use crate::nodes::Connector;

/// An agent has proved its wallet only on the chain of its registry.
pub fn agent_registries(
    nodes: &dyn Connector,
    chain_id: u64,
    network: &Network,
) -> Result<(erc8004::Registries, Node)> {
    if network.id != network_id(chain_id) {
        let message =
            format!("the agent is registered on the chain {chain_id}, and not on {}", network.key());
        return Err(Error::invalid(message).hint(format!("give --network {chain_id}")));
    }
    Ok((erc8004::Registries::on(chain_id)?, nodes.trusted(network)?))
}

pub async fn account_of(web: Web<'_>, name: &Name, network: &Network) -> Result<AccountId> {
    match name {
        Name::Ens(name) => Box::pin(ens::account_of(web, name, network)).await,
        Name::Agent { chain_id, id } => {
            let (registries, node) = agent_registries(web.nodes, *chain_id, network)?;
            match registries.wallet(&node, *id).await? {
                Some(wallet) => Ok(convert::account(wallet)),
                None => Err(Error::invalid(format!("{name} is not registered, or has no wallet"))
                    .hint("check the id, or ask the agent's owner to set its wallet")),
            }
        }
    }
}

pub struct Lookups {
    pub ledger: Ledger,
    pub nodes: Arc<dyn Connector>,
}

impl Lookups {
    fn stored(&self, name: &str) -> Result<Name> {
        let parsed = Name::parse_public(&self.ledger.config().settings, name)?;
        parsed.ok_or_else(|| Error::internal("a registry's name is unreadable"))
    }
}

#[async_trait]
impl Registries for Lookups {
    fn name_in(&self, typed: &str) -> Result<Option<String>> {
        Ok(Name::parse(&self.ledger.config().settings, typed)?.map(|name| name.to_string()))
    }

    async fn account_of(&self, name: &str, network: &Network, asker: &Payer) -> Result<AccountId> {
        let config = self.ledger.config();
        account_of(Web { config: &config, nodes: &*self.nodes, asker }, &self.stored(name)?, network).await
    }

    fn can_be_rated(&self, name: &str) -> bool {
        matches!(self.stored(name), Ok(Name::Agent { .. }))
    }

    async fn score(
        &self,
        name: &str,
        account: &str,
        network: &Network,
        panel: &Panel,
    ) -> Result<Option<Score>> {
        let Name::Agent { chain_id, id } = self.stored(name)? else { return Ok(None) };
        if network.id != network_id(chain_id) {
            return Ok(None);
        }
        let (registries, node) = agent_registries(&*self.nodes, chain_id, network)?;
        let wallet = registries.wallet(&node, id).await?;
        if wallet.is_none_or(|wallet| convert::account(wallet).as_str() != account) {
            return Ok(None);
        }
        Ok(Some(registries.score(&node, id, panel).await?))
    }
}
