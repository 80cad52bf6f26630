//! Registries' names in the admin's commands. Each is read once, and its address is what is kept or paid.

use agentpay_evm::address::network_id;
use agentpay_ledger::{Ledger, NamedPayee, Network, Settings};
use agentpay_payments::{names, payees};
use agentpay_policy::Payer;
use agentpay_protocol::admin::Change;
use agentpay_protocol::standing::{ScheduleTerms, Wish};
use agentpay_protocol::{Error, Result};

use crate::nodes::Connector;
use crate::rails::RAILS;
use crate::registries::{Name, Web, account_of};

pub struct Recipients<'a> {
    pub ledger: &'a Ledger,
    pub nodes: &'a dyn Connector,
    pub asker: Payer,
}

fn network_for<'a>(settings: &'a Settings, name: &Name, given: Option<&str>) -> Result<&'a Network> {
    match (given, name) {
        (Some(typed), _) => names::network(settings, typed),
        (None, Name::Agent { chain_id, .. }) => names::network(settings, &network_id(*chain_id)),
        (None, Name::Ens(_)) => {
            Err(Error::invalid(format!("{name} has its own address for each network")).hint("give --network"))
        }
    }
}

impl<'a> Recipients<'a> {
    pub fn of_admin(ledger: &'a Ledger, nodes: &'a dyn Connector) -> Self {
        Self { ledger, nodes, asker: Payer { wallet: String::new(), lineage: Vec::new() } }
    }

    /// With the id of the network that the account is for.
    async fn look_up(&self, name: Name, network: Option<&str>) -> Result<(NamedPayee, String)> {
        let config = self.ledger.config();
        let network = network_for(&config.settings, &name, network)?;
        let web = Web { config: &config, nodes: self.nodes, asker: &self.asker };
        let account = account_of(web, &name, network).await?;
        let payee = NamedPayee { name: name.to_string(), account };
        if matches!(name, Name::Agent { .. }) {
            payees::note_rated(self.ledger, &network.id, &payee, &self.asker).await?;
        }
        Ok((payee, network.id.clone()))
    }

    /// Puts the address in the place of a recipient that is a name, and returns both.
    async fn fix(&self, recipient: &mut String, network: &str) -> Result<Option<NamedPayee>> {
        let parsed = Name::parse(&self.ledger.config().settings, recipient)?;
        let Some(name) = parsed else { return Ok(None) };
        let (payee, _) = self.look_up(name, Some(network)).await?;
        *recipient = payee.account.as_str().into();
        Ok(Some(payee))
    }

    /// As [`Self::fix`], for what is signed at once. Nobody would be asked about a changed address.
    pub async fn fix_unchanged(&self, recipient: &mut String, network: &str) -> Result<()> {
        let Some(payee) = self.fix(recipient, network).await? else { return Ok(()) };
        let network = names::network(&self.ledger.config().settings, network)?.id.clone();
        let name = payee.name.clone();
        let Some(previous) =
            self.ledger.run(move |tx| payees::previous_account(tx, &network, &payee)).await?
        else {
            return Ok(());
        };
        let message = format!(
            "the address of {name} has changed from {} to {}",
            RAILS.show_account(previous.as_str()),
            RAILS.show_account(recipient)
        );
        Err(Error::invalid(message).hint("check which one is right, and give that address"))
    }

    /// A contact that is made from a name is kept to the network whose address it has.
    async fn fix_contact(
        &self,
        address: &mut String,
        network: &mut Option<String>,
    ) -> Result<Option<String>> {
        let parsed = Name::parse_public(&self.ledger.config().settings, address)?;
        let Some(name) = parsed else { return Ok(None) };
        let (payee, its_network) = self.look_up(name, network.as_deref()).await?;
        *address = payee.account.into();
        *network = Some(its_network);
        Ok(Some(payee.name))
    }

    /// Returns the name that the change had in place of an address.
    pub async fn fix_change(&self, change: &mut Change) -> Result<Option<String>> {
        match change {
            Change::SetContact { address, network, .. } => self.fix_contact(address, network).await,
            Change::AddSchedule(terms) => {
                let ScheduleTerms { to, network, .. } = &mut **terms;
                Ok(self.fix(to, network).await?.map(|payee| payee.name))
            }
            _ => Ok(None),
        }
    }

    /// As [`Self::fix_change`].
    pub async fn fix_wish(&self, wish: &mut Wish) -> Result<Option<String>> {
        match wish {
            Wish::Contact { address, network, .. } => self.fix_contact(address, network).await,
            Wish::Schedule { terms } => {
                let ScheduleTerms { to, network, .. } = &mut **terms;
                Ok(self.fix(to, network).await?.map(|payee| payee.name))
            }
            Wish::Raise { .. } => Ok(None),
        }
    }
}
