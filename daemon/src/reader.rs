//! Who asks a question about other people's accounts, and on which network.

use agentpay_ledger::{Agent, Config, Network};
use agentpay_payments::default_network::networks_in_use;
use agentpay_payments::{Payments, Principal, names, payees};
use agentpay_policy::Payer;
use agentpay_protocol::Result;
use agentpay_protocol::account::AccountId;

use crate::rails;

pub struct Reader<'a> {
    pub payments: &'a Payments,
    pub config: &'a Config,
    /// `None` for the admin or an approver.
    pub agent: Option<&'a Agent>,
    pub payer: Payer,
}

impl<'a> Reader<'a> {
    pub fn new(payments: &'a Payments, config: &'a Config, principal: &Principal) -> Result<Self> {
        let settings = &config.settings;
        let agent = principal.reader(settings, payments.ledger.clock().now())?;
        let payer = match agent {
            Some(agent) => settings.payer(agent),
            None => Payer { wallet: names::wallet(settings, None)?.account.clone(), lineage: Vec::new() },
        };
        Ok(Self { payments, config, agent, payer })
    }

    pub fn network(&self, named: Option<&str>) -> Result<&'a Network> {
        let settings = &self.config.settings;
        if let Some(name) = named {
            return names::network(settings, name);
        }
        let agents = match self.agent {
            Some(agent) => vec![agent],
            None => settings.agents.iter().collect(),
        };
        names::network(settings, networks_in_use(self.config, &agents).default_network()?)
    }

    /// That of an address, a contact or a registry's name.
    pub async fn account(&self, network: &Network, typed: &str) -> Result<AccountId> {
        let Payments { ledger, networks, .. } = self.payments;
        match payees::look_up(ledger, networks, network, typed, &self.payer).await? {
            Some(payee) => Ok(payee.account),
            None => rails::context(&self.config.settings, network)?.address(typed),
        }
    }
}
