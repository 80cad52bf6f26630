//! Small calls that touch no payment: status, identity, questions to a node, and the faucet.

use std::sync::Arc;

use agentpay_evm::EvmDialect;
use agentpay_evm::address::{chain_id, network_id, parse_address};
use agentpay_ledger::{Network, Wallet};
use agentpay_payments::freeze::{ledger_problems, require_unfrozen};
use agentpay_payments::{Networks, Principal, default_network, names};
use agentpay_paywall::client::require_public;
use agentpay_protocol::call::RpcQuery;
use agentpay_protocol::reconcile::Problem;
use agentpay_protocol::reply::{ConfiguredNetwork, DaemonStatus, Funded, Identity, Mode, NetworksInUse};
use agentpay_protocol::{Amount, Error, Result, frame, sdk_folder};
use agentpay_rpc::{Transport, parse_url, redact};
use serde_json::{Value, json};

use super::access::enrolled_uids;
use super::state::Server;
use crate::accounts::{accounts_view, solana_account};
use crate::family::Family;
use crate::rails::RAILS;
use crate::report::agents_in_view;
use crate::{protections, scheduled_backup};

fn configured(network: &Network) -> ConfiguredNetwork {
    ConfiguredNetwork {
        chain_id: chain_id(&network.id).ok(),
        chain_name: Some(network.name.clone()),
        rpc_url: network.rpc_urls.first().map(|url| redact(url)),
    }
}

fn addresses_in(query: &mut RpcQuery) -> Vec<&mut String> {
    match query {
        RpcQuery::Balance { address, token: Some(token), .. } => vec![address, token],
        RpcQuery::Balance { address, .. }
        | RpcQuery::Account { address }
        | RpcQuery::Nonce { address }
        | RpcQuery::Code { address } => vec![address],
        RpcQuery::GasEstimate { from, to, .. } => vec![from, to],
        _ => Vec::new(),
    }
}

impl Server {
    pub(super) async fn status(&self) -> DaemonStatus {
        let ledger = &self.engine.ledger;
        let settings = &ledger.config().settings;
        let accounts = settings.wallets.iter().flat_map(Wallet::accounts);
        let addresses: Vec<String> = accounts.map(|account| RAILS.show_account(account)).collect();
        let external = settings.wallets.iter().flat_map(|wallet| wallet.external_keys.keys());
        let external_addresses = external.map(|account| RAILS.show_account(account)).collect();
        let are_all_stopped = settings.wallets.iter().all(|wallet| !wallet.stops.is_empty());
        let backups = self.backup_status().await;
        let mut problems = self.problems().await;
        problems.extend(scheduled_backup::report::problem(&backups));
        let process = self.launch.process(&self.access, enrolled_uids(settings, ledger.clock().now()));
        let mut protections = self.launch.protections(&self.home, &process);
        protections.push(protections::phone_approval(settings));
        protections.push(scheduled_backup::report::protection(&backups));
        DaemonStatus {
            address: addresses.first().cloned(),
            solana_address: settings.wallets.first().and_then(solana_account).cloned(),
            addresses: Some(addresses),
            external_addresses,
            pid: std::process::id(),
            version: env!("CARGO_PKG_VERSION").into(),
            protocol: frame::VERSION,
            frozen: Some(settings.frozen || settings.is_behind() || are_all_stopped),
            mode: self.access.mode(),
            locked: false,
            clock_lead_seconds: Some(ledger.clock().lead().as_secs()),
            problems: Some(problems),
            process: Some(process),
            protections: Some(protections),
            backups: Some(backups),
        }
    }

    async fn problems(&self) -> Vec<Problem> {
        let ledger = &self.engine.ledger;
        let settings = &ledger.config().settings;
        let mut problems = ledger_problems(settings, None);
        problems.extend(self.missing_keys(settings));
        problems.extend(self.signer_problems(settings));
        problems.extend(self.engine.notifier.problem());
        // The disk may have room again.
        if ledger.write_failure().is_some()
            && let Err(failure) = ledger.run(|tx| tx.touch()).await
        {
            problems.push(Problem {
                check: "storage".into(),
                message: format!("nothing can be signed, since {}", failure.message),
                fix: "check the disk and its free space".into(),
            });
        }
        for (lane, why) in self.engine.payments.chain_check.unread() {
            let Some(network) = settings.network(&lane.network) else { continue };
            problems.push(Problem {
                check: "logs".into(),
                message: format!(
                    "the logs of {} on {} were not all read, so a spend that the ledger lacks \
                     could go unnoticed ({why})",
                    RAILS.show_account(lane.account(settings).as_str()),
                    network.key()
                ),
                fix:
                    "run `agentpay admin reconcile`, with an endpoint saved that serves logs that far back; \
                      --dismiss does without them"
                        .into(),
            });
        }
        // In service mode the caller cannot look into the daemon's home.
        if self.access.mode() == Mode::Service {
            problems.extend(sdk_folder::shared_folder_problem(&self.home));
        }
        problems
    }

    /// In service mode the daemon may reach what an agent cannot, so an agent names only saved or
    /// public endpoints.
    pub(super) async fn check_named_endpoint(&self, url: Option<&str>) -> Result<()> {
        let Some(url) = url.filter(|url| self.nodes.must_be_public(url)) else { return Ok(()) };
        let url = parse_url(url)?;
        let hint = "leave --rpc-url out, or have an admin save it with `agentpay admin chain add`";
        require_public(&url).await.map_err(|refusal| refusal.hint(hint))?;
        if url.scheme() != "https" {
            return Err(
                Error::invalid("in service mode, an endpoint that an agent names must be https").hint(hint)
            );
        }
        Ok(())
    }

    pub(super) fn identity(&self, principal: &Principal) -> Result<Identity> {
        let settings = &self.engine.ledger.config().settings;
        let agent = principal.agent(settings, self.engine.ledger.clock().now())?;
        let keys = self.vault().keys();
        let public_key = match keys.get_external(&agent.wallet) {
            Some(key) => Some(format!("0x{}", hex::encode(&key.public_key))),
            None => keys.get(&agent.wallet).map(|key| key.public_key_hex()),
        };
        let wallet = settings.wallet(&agent.wallet);
        Ok(Identity {
            address: RAILS.show_account(&agent.wallet),
            accounts: wallet.map(accounts_view).unwrap_or_default(),
            public_key,
            wallet: wallet.map(|wallet| wallet.name.clone()),
            agent: agent.name.clone(),
            agent_key_id: agent.id,
            scopes: agent.scopes.clone(),
            expires_at: agent.expires_at,
            frozen: require_unfrozen(settings, &agent.wallet, Some(agent.id)).is_err(),
        })
    }

    pub(super) fn networks_in_use(
        &self,
        principal: &Principal,
        agent: Option<&str>,
    ) -> Result<NetworksInUse> {
        let config = self.engine.ledger.config();
        let now = self.engine.ledger.clock().now();
        let agents = match principal {
            // It takes no scope, since an agent that may only pay needs a default too.
            Principal::Agent(_) => vec![principal.agent(&config.settings, now)?],
            _ => agents_in_view(&config.settings, principal, agent, now)?,
        };
        Ok(default_network::networks_in_use(&config, &agents))
    }

    /// The way to the node that an `rpc` query goes to, and its endpoint as the reply shows it.
    fn node_to_ask(
        &self,
        network: Option<&Network>,
        url: Option<&str>,
    ) -> Result<(Arc<dyn Transport>, String)> {
        let nodes = &self.engine.nodes;
        match (network, url) {
            (Some(network), Some(url)) => Ok((nodes.transport_to(url, network)?, redact(url))),
            (None, Some(url)) => Ok((nodes.named_transport(url, &EvmDialect, None)?, redact(url))),
            (Some(network), None) => {
                let saved = nodes.saved_transport(network)?.ok_or_else(|| Networks::no_endpoint(network))?;
                Ok((saved, network.rpc_urls.first().map_or_else(|| network.key().into(), |url| redact(url))))
            }
            (None, None) => Err(Error::invalid("no network is named").hint("give --network or --rpc-url")),
        }
    }

    pub(super) async fn rpc(
        &self,
        principal: &Principal,
        network: Option<String>,
        url: Option<String>,
        mut query: RpcQuery,
    ) -> Result<Value> {
        let settings = &self.engine.ledger.config().settings;
        principal.reader(settings, self.engine.ledger.clock().now())?;
        if *principal != Principal::Admin {
            self.check_named_endpoint(url.as_deref()).await?;
            if matches!(query, RpcQuery::BroadcastRaw { .. }) {
                let agent = principal.agent(settings, self.engine.ledger.clock().now())?;
                require_unfrozen(settings, &agent.wallet, Some(agent.id))?;
            }
        }
        let network_name = match network {
            None if url.is_none() => Some(self.networks_in_use(principal, None)?.default_network()?.into()),
            named => named,
        };
        let network = match network_name {
            Some(name) => Some(names::network(settings, &name)?),
            None => None,
        };
        if network.is_some() {
            for address in addresses_in(&mut query) {
                *address = names::without_prefix(RAILS, settings, network, address)?.to_owned();
            }
        }
        let (transport, endpoint) = self.node_to_ask(network, url.as_deref())?;
        let asks_for_chain = matches!(query, RpcQuery::Chain);
        let mut answer = match network.map_or(Family::Evm, Family::of) {
            Family::Evm => {
                agentpay_evm::query::answer(&agentpay_evm::Node(transport), &endpoint, query).await?
            }
            Family::Solana => {
                agentpay_solana::query::answer(&agentpay_solana::Node(transport), &endpoint, query).await?
            }
        };
        if asks_for_chain {
            answer["configured"] = json!(network.map(configured).unwrap_or_default());
        }
        Ok(answer)
    }

    pub(super) async fn faucet(&self, principal: &Principal, wallet: Option<String>) -> Result<Funded> {
        let settings = &self.engine.ledger.config().settings;
        if settings.network(&network_id(agentpay_sandbox::CHAIN_ID)).is_none() {
            return Err(Error::invalid("this home has no sandbox")
                .hint("an admin can add it with `agentpay admin chain add sandbox`"));
        }
        let account = match principal.reader(settings, self.engine.ledger.clock().now())? {
            Some(agent) => &agent.wallet,
            None => &names::wallet(settings, wallet.as_deref())?.account,
        };
        let share = match principal {
            Principal::Agent(id) => format!("faucet of {}", settings.root_of(*id).unwrap_or(*id)),
            _ => "faucet".into(),
        };
        self.engine.ledger.run(move |tx| tx.take_daily_share(&share, "the faucet has been used")).await?;
        self.nodes.sandbox.fund(parse_address(account)?).await?;
        Ok(Funded {
            address: RAILS.show_account(account),
            network: "sandbox".into(),
            usd: Amount::whole(agentpay_sandbox::FAUCET_DOLLARS),
            eth: Amount::whole(agentpay_sandbox::FAUCET_COINS),
        })
    }
}
