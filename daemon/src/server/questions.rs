//! Small calls that touch no payment: status, identity, questions to a node, and the faucet.

use agentpay_chain::address::{chain_id, checksummed, network_id, parse_address};
use agentpay_chain::{http, query};
use agentpay_paywall::client::require_public;
use agentpay_protocol::call::RpcQuery;
use agentpay_protocol::reconcile::Problem;
use agentpay_protocol::{Error, Result, frame};
use serde_json::{Value, json};

use super::Server;
use crate::principal::{ledger_problems, require_unfrozen};
use crate::{Principal, names};

impl Server {
    pub(super) async fn status(&self) -> Value {
        let ledger = &self.engine.ledger;
        let settings = &ledger.config().settings;
        let addresses: Vec<String> = settings.wallets.iter().map(|it| checksummed(&it.account)).collect();
        let are_all_stopped = settings.wallets.iter().all(|wallet| !wallet.stops.is_empty());
        json!({
            "address": addresses.first(),
            "addresses": addresses,
            "pid": std::process::id(),
            "version": env!("CARGO_PKG_VERSION"),
            "protocol": frame::VERSION,
            "frozen": settings.frozen || settings.is_behind() || are_all_stopped,
            "mode": self.access.mode(),
            "locked": false,
            "clock_lead_seconds": ledger.clock().lead().as_secs(),
            "problems": self.problems().await,
        })
    }

    async fn problems(&self) -> Vec<Problem> {
        let ledger = &self.engine.ledger;
        let settings = &ledger.config().settings;
        let mut problems = ledger_problems(settings, None);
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
        for (lane, why) in self.engine.checks.unread() {
            let Some(network) = settings.network(&lane.network) else { continue };
            problems.push(Problem {
                check: "logs".into(),
                message: format!(
                    "the token logs of {} on {} were not all read, so a purchase that the ledger lacks could go \
                     unnoticed ({why})",
                    checksummed(&lane.wallet),
                    network.key()
                ),
                fix: "run `agentpay admin reconcile`, with an endpoint saved that serves logs".into(),
            });
        }
        problems
    }

    /// In service mode the daemon may reach what an agent cannot, so an agent names only saved or public endpoints.
    pub(super) async fn check_named_endpoint(&self, url: Option<&str>) -> Result<()> {
        let Some(url) = url.filter(|url| self.nodes.must_be_public(url)) else { return Ok(()) };
        let url = http::parse_url(url)?;
        let hint = "leave --rpc-url out, or have an admin save it with `agentpay admin chain add`";
        require_public(&url).await.map_err(|refusal| refusal.hint(hint))?;
        if url.scheme() != "https" {
            return Err(
                Error::invalid("in service mode, an endpoint that an agent names must be https").hint(hint)
            );
        }
        Ok(())
    }

    pub(super) fn identity(&self, principal: &Principal) -> Result<Value> {
        let settings = &self.engine.ledger.config().settings;
        let agent = principal.agent(settings, self.engine.ledger.clock().now())?;
        Ok(json!({
            "address": checksummed(&agent.wallet), "public_key": self.vault().keys().get(&agent.wallet).map(|key| key.public_key_hex()), "wallet": settings.wallet(&agent.wallet).map(|wallet| &wallet.name), "agent": agent.name,
            "agent_key_id": agent.id, "scopes": agent.scopes, "expires_at": agent.expires_at,
            "frozen": require_unfrozen(settings, &agent.wallet, Some(agent.id)).is_err(),
        }))
    }

    pub(super) async fn rpc(
        &self,
        principal: &Principal,
        network: Option<String>,
        url: Option<String>,
        query: RpcQuery,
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
        let active = || settings.active_network.clone().filter(|_| url.is_none());
        let network = network.or_else(active).map(|name| names::network(settings, &name)).transpose()?;
        let (node, shown) = match (&url, network) {
            (Some(url), _) => (
                self.engine.nodes.named(url, network.map(|network| chain_id(&network.id)).transpose()?)?,
                http::redact(url),
            ),
            (None, Some(network)) => (
                self.engine.trusted_node(network)?,
                network.rpc_urls.first().map_or(network.key().into(), |url| http::redact(url)),
            ),
            (None, None) => {
                return Err(Error::invalid("no network is named, and none is active")
                    .hint("give --network or --rpc-url"));
            }
        };
        let asks_for_chain = matches!(query, RpcQuery::Chain);
        let mut answer = query::answer(&node, &shown, query).await?;
        if asks_for_chain {
            let saved = network.and_then(|network| network.rpc_urls.first()).map(|url| http::redact(url));
            answer["configured"] = json!({ "chainId": network.and_then(|it| chain_id(&it.id).ok()), "chainName": network.map(|it| &it.name), "rpcUrl": saved });
        }
        Ok(answer)
    }

    pub(super) async fn faucet(&self, principal: &Principal, wallet: Option<String>) -> Result<Value> {
        let settings = &self.engine.ledger.config().settings;
        if settings.network(&network_id(agentpay_sandbox::CHAIN_ID)).is_none() {
            return Err(Error::invalid("this home has no sandbox")
                .hint("make one with `agentpay admin setup --sandbox` in another AGENTPAY_HOME"));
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
        let (usd, eth) =
            (agentpay_sandbox::FAUCET_DOLLARS.to_string(), agentpay_sandbox::FAUCET_COINS.to_string());
        Ok(json!({ "address": checksummed(account), "network": "sandbox", "usd": usd, "eth": eth }))
    }
}
