//! `identity show`: whom a name stands for, before anything is paid to it.

use std::collections::BTreeSet;

use agentpay_evm::address::{chain_id, network_id, parse_hash};
use agentpay_evm::{Node, convert, erc8004};
use agentpay_ledger::{NamedPayee, Network};
use agentpay_payments::principal::require_scope;
use agentpay_payments::{Payments, Principal, payees};
use agentpay_policy::{Panel, Score};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::call::Scope;
use agentpay_protocol::payee::{AgentFile, Payee, PayeeQuery, Registration, Reputation};
use agentpay_protocol::text::{printable, quoted};
use agentpay_protocol::{Code, Error, Result};

use crate::family::require_evm;
use crate::nodes::Connector;
use crate::rails::{self, RAILS};
use crate::reader::Reader;
use crate::registries::{self, Name, Web, agent_file, agent_registries};

const MAX_URI_CHARS: usize = 200;

/// One agent in the registries of its network.
struct RegisteredAgent<'a> {
    network: &'a Network,
    registries: erc8004::Registries,
    node: Node,
    id: u64,
}

fn reputation(panel: &Panel, score: Score) -> Reputation {
    Reputation {
        rule: None,
        tag: panel.tag.clone(),
        count: score.count,
        score: (score.count > 0).then_some(score.mean),
        minimum: None,
        meets_rule: None,
    }
}

fn panel_of_query(reader: &Reader, network: &Network, query: &PayeeQuery) -> Result<Option<Panel>> {
    if query.reviewers.len() > Panel::MAX_REVIEWERS {
        return Err(Error::invalid(format!("at most {} reviewers can be named", Panel::MAX_REVIEWERS)));
    }
    let context = rails::context(&reader.config.settings, network)?;
    let mut reviewers = BTreeSet::new();
    for typed in &query.reviewers {
        reviewers.insert(String::from(context.address(typed)?));
    }
    let tag = query.tag.as_deref().unwrap_or(Panel::DEFAULT_TAG).trim().into();
    Ok((!reviewers.is_empty()).then_some(Panel { reviewers, tag }))
}

impl RegisteredAgent<'_> {
    async fn file(&self, reader: &Reader<'_>, web: Web<'_>, uri: &str, registry: &str) -> Result<AgentFile> {
        if let Some(agent) = reader.agent
            && !uri.starts_with("data:")
        {
            require_scope(&reader.config.settings, agent, Scope::Http)?;
        }
        agent_file::read(web, uri, registry, self.id).await
    }

    async fn registration(&self, reader: &Reader<'_>, web: Web<'_>) -> Result<Registration> {
        let Some(owner) = self.registries.owner(&self.node, self.id).await? else {
            let message = format!("there is no ERC-8004 agent {} on {}", self.id, self.network.key());
            return Err(Error::new(Code::NotFound, message).hint("check its id and its network"));
        };
        let registry = format!("{}:{}", self.network.id, self.registries.identity);
        // Its owner can make it too long for a node to return.
        let (uri, file) = match self.registries.uri(&self.node, self.id).await {
            Ok(uri) => (printable(&uri, MAX_URI_CHARS), self.file(reader, web, &uri, &registry).await),
            Err(error) => (String::new(), Err(error)),
        };
        Ok(Registration {
            agent_id: self.id,
            registry,
            owner: owner.to_string(),
            uri,
            reviewers_in_all: self.registries.reviewer_count(&self.node, self.id).await,
            file_problem: file.as_ref().err().map(|error| error.message.clone()),
            file_says: file.ok(),
        })
    }

    /// By the reviewers of each rule that the reader is under, and by those of the query.
    async fn reputations(&self, reader: &Reader<'_>, query: &PayeeQuery) -> Result<Vec<Reputation>> {
        let mut reputations = Vec::new();
        for rule in reader.config.rules.iter() {
            let Some(required) = &rule.reputation else { continue };
            let covers_reader = reader.agent.is_none() || rule.covers_payer(&reader.payer);
            if !covers_reader || !rule.covers_network(&self.network.id) {
                continue;
            }
            let score = self.registries.score(&self.node, self.id, &required.panel).await?;
            reputations.push(Reputation {
                rule: Some(rule.name().into()),
                minimum: Some(required.score),
                meets_rule: Some(required.is_met_by(score)),
                ..reputation(&required.panel, score)
            });
        }
        if let Some(panel) = panel_of_query(reader, self.network, query)? {
            reputations.push(reputation(&panel, self.registries.score(&self.node, self.id, &panel).await?));
        }
        Ok(reputations)
    }
}

async fn name_in(reader: &Reader<'_>, nodes: &dyn Connector, query: &PayeeQuery) -> Result<Name> {
    if let Some(name) = Name::parse_public(&reader.config.settings, &query.name)? {
        return Ok(name);
    }
    let Ok(hash) = parse_hash(&query.name) else {
        return Err(Error::invalid(format!("{} is no name of ENS or ERC-8004", quoted(&query.name)))
            .hint("write it as alice.eth or erc8004:base:42"));
    };
    let network = reader.network(query.network.as_deref())?;
    require_evm(network)?;
    let chain_id = chain_id(&network.id)?;
    let (registries, node) = agent_registries(nodes, chain_id, network)?;
    match registries.registered_in(&node, hash).await? {
        Some(id) => Ok(Name::Agent { chain_id, id }),
        None => {
            Err(Error::new(Code::NotFound, format!("{hash} has registered no agent on {}", network.key()))
                .hint("it may not be mined yet"))
        }
    }
}

async fn set_address(
    reader: &Reader<'_>,
    shown: &mut Payee,
    network: &Network,
    account: AccountId,
) -> Result<()> {
    shown.address = Some(RAILS.show_account(account.as_str()));
    let payee = NamedPayee { name: shown.name.clone(), account };
    let ledger = &reader.payments.ledger;
    if shown.registration.is_some() {
        payees::note_rated(ledger, &network.id, &payee, &reader.payer).await?;
    }
    let network = network.id.clone();
    let previous = ledger.run(move |tx| payees::previous_account(tx, &network, &payee)).await?;
    shown.previous_address = previous.map(|account| RAILS.show_account(account.as_str()));
    Ok(())
}

pub async fn show(
    payments: &Payments,
    nodes: &dyn Connector,
    principal: &Principal,
    query: PayeeQuery,
) -> Result<Payee> {
    let config = payments.ledger.config();
    let reader = Reader::new(payments, &config, principal)?;
    let web = Web { config: &config, nodes, asker: &reader.payer };
    let name = name_in(&reader, nodes, &query).await?;
    let network = match (&name, query.network.as_deref()) {
        (Name::Agent { chain_id, .. }, None) => reader.network(Some(&network_id(*chain_id)))?,
        (_, named) => reader.network(named)?,
    };
    let mut shown = Payee {
        name: name.to_string(),
        network: network.key().into(),
        address: None,
        previous_address: None,
        registration: None,
        reputation: Vec::new(),
    };
    let account = match name {
        Name::Ens(_) => Some(registries::account_of(web, &name, network).await?),
        Name::Agent { chain_id, id } => {
            let (registries, node) = agent_registries(nodes, chain_id, network)?;
            let agent = RegisteredAgent { network, registries, node, id };
            shown.registration = Some(Box::pin(agent.registration(&reader, web)).await?);
            shown.reputation = agent.reputations(&reader, &query).await?;
            registries.wallet(&agent.node, id).await?.map(convert::account)
        }
    };
    if let Some(account) = account {
        set_address(&reader, &mut shown, network, account).await?;
    }
    Ok(shown)
}
