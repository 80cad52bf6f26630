//! The one place that gives a network its rail.

use std::sync::Arc;
use std::time::Duration;

use agentpay_evm::address::chain_id;
use agentpay_evm::doctor::is_test_chain;
use agentpay_evm::operation::{Services, is_operation};
use agentpay_evm::tempo::builtin as tempo;
use agentpay_evm::{Caches, Evm, EvmChain, Node};
use agentpay_ledger::{Ledger, Network, Settings};
use agentpay_payments::{NetworkContext, Networks, catalog};
use agentpay_policy::{Problem, Rules};
use agentpay_protocol::Result;
use agentpay_rail::{Chain, Rails};
use agentpay_rpc::{InBackground, Transport};
use agentpay_solana::builtin::is_test_cluster;
use agentpay_solana::{Solana, SolanaChain};
use futures_util::future::BoxFuture;

use crate::attester::AttestationService;
use crate::family::Family;
use crate::nodes::Connector;
use crate::registries::Lookups;

pub const RAILS: Rails = Rails(&[&Evm, &Solana]);

pub fn compile(settings: &Settings) -> Result<(Rules, Vec<Problem>)> {
    catalog::compile(RAILS, settings)
}

pub fn context<'a>(settings: &'a Settings, network: &'a Network) -> Result<NetworkContext<'a>> {
    NetworkContext::new(RAILS, settings, network)
}

/// Whether its tokens are play money.
pub fn is_test_network(network: &Network) -> bool {
    let is_test_id = |id| is_test_chain(id) || id == agentpay_sandbox::CHAIN_ID;
    chain_id(&network.id).is_ok_and(is_test_id) || is_test_cluster(&network.id)
}

/// Whether every new home has it.
pub fn is_built_in(network: &Network) -> bool {
    let is_built_in_id = |id| agentpay_evm::builtin::NETWORKS.iter().any(|known| known.chain_id == id);
    let is_built_in_cluster = agentpay_solana::builtin::CLUSTERS.iter().any(|known| known.id == network.id);
    let is_built_in_tempo =
        network.tempo && chain_id(&network.id).ok().and_then(tempo::with_chain_id).is_some();
    chain_id(&network.id).is_ok_and(is_built_in_id) || is_built_in_cluster || is_built_in_tempo
}

pub fn networks(ledger: &Ledger, nodes: Arc<dyn Connector>) -> Networks {
    let lookups = Lookups { ledger: ledger.clone(), nodes: Arc::clone(&nodes) };
    Networks {
        rails: RAILS,
        connector: Arc::new(Chains { nodes, lookups, caches: ChainCaches::new(ledger) }),
    }
}

/// Through the saved endpoints, for reading that no payment waits for.
pub fn chain_in_background(
    ledger: &Ledger,
    nodes: &dyn Connector,
    network: &Network,
) -> Result<Arc<dyn Chain>> {
    let saved = nodes.saved_transport(network)?.ok_or_else(|| Networks::no_endpoint(network))?;
    Ok(ChainCaches::new(ledger).chain(Arc::new(InBackground(saved)), network, None))
}

struct Chains {
    nodes: Arc<dyn Connector>,
    lookups: Lookups,
    caches: ChainCaches,
}

struct ChainCaches {
    evm: Arc<Caches>,
    solana_listings: Arc<agentpay_solana::Listings>,
}

impl ChainCaches {
    fn new(ledger: &Ledger) -> Self {
        let ledger = ledger.clone();
        let evm = Arc::new(Caches::new(Arc::new(move || ledger.clock().elapsed())));
        Self { evm, solana_listings: Arc::default() }
    }

    fn chain(
        &self,
        transport: Arc<dyn Transport>,
        network: &Network,
        services: Option<Services>,
    ) -> Arc<dyn Chain> {
        match Family::of(network) {
            Family::Evm => {
                let chain = EvmChain::new(Node(transport), network.clone(), Arc::clone(&self.evm));
                Arc::new(chain.with_services(services))
            }
            Family::Solana => {
                let node = agentpay_solana::Node(transport);
                Arc::new(SolanaChain::new(node, &network.id, Arc::clone(&self.solana_listings)))
            }
        }
    }
}

impl agentpay_rail::Connector for Chains {
    fn saved(&self, network: &Network) -> Result<Option<Arc<dyn Chain>>> {
        let Some(transport) = self.nodes.saved_transport(network)? else { return Ok(None) };
        let mut services = None;
        if let Some(gasless) = &network.gasless {
            let bundler = self.nodes.service(&gasless.bundler_url, Some(network.chain()))?;
            // A paymaster need not say which chain it serves, since each question names one.
            let paymaster = self.nodes.service(&gasless.paymaster_url, None)?;
            services = Some(Services { bundler, paymaster, code: self.nodes.account_code() });
        }
        Ok(Some(self.caches.chain(transport, network, services)))
    }

    fn named(&self, network: &Network, url: &str) -> Result<Arc<dyn Chain>> {
        Ok(self.caches.chain(self.nodes.transport_to(url, network)?, network, None))
    }

    fn send_and_forget(&self, network: &Network, url: &str, raw: Vec<u8>) {
        if network.gasless.is_none() || !is_operation(&raw) {
            self.nodes.send_and_forget(url, network, raw);
        }
    }

    fn pause(&self, length: Duration) -> BoxFuture<'static, ()> {
        self.nodes.pause(length)
    }

    fn registries(&self) -> Option<&dyn agentpay_rail::Registries> {
        Some(&self.lookups)
    }

    fn attester(&self, url: &str) -> Result<Arc<dyn agentpay_rail::Attester>> {
        Ok(Arc::new(AttestationService { nodes: Arc::clone(&self.nodes), url: url.into() }))
    }
}
