//! Hands each question about a treasury to its kind.

use agentpay_protocol::Result;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::treasury::{Access, Setup, Source, ToSign};
use agentpay_rail::{SetupRequest, SetupState, Treasuries, TreasuryReading, unsupported};
use async_trait::async_trait;

use super::delegation::{self, Delegated};
use super::safe::{self, Allowance};
use crate::address::{chain_id, parse_address};
use crate::convert::{account, address};
use crate::node::Node;

pub struct EvmTreasuries {
    node: Node,
    network_id: String,
}

enum Grant<'a> {
    Safe(Allowance<'a>),
    Delegation(Box<Delegated<'a>>),
}

impl EvmTreasuries {
    pub fn new(node: Node, network_id: &str) -> Self {
        Self { node, network_id: network_id.into() }
    }

    fn grant(&self, wallet: &AccountId, source: &Source) -> Result<Grant<'_>> {
        let node = &self.node;
        Ok(match &source.access {
            Access::SafeAllowance { module } => Grant::Safe(Allowance {
                node,
                safe: address(&source.owner)?,
                module: address(module)?,
                wallet: address(wallet)?,
                token: address(&source.token)?,
            }),
            Access::Delegation { context, .. } => {
                Grant::Delegation(Box::new(Delegated::of_context(node, &context.0)?))
            }
            Access::AccessKey | Access::TokenDelegate => return Err(unsupported("this kind of treasury")),
        })
    }
}

#[async_trait]
impl Treasuries for EvmTreasuries {
    async fn set_up(&self, request: &SetupRequest<'_>) -> Result<SetupState> {
        let chain_id = chain_id(&self.network_id)?;
        let state = match request.setup {
            Setup::Safe { safe, module } => {
                let module = module.as_deref().map(parse_address).transpose()?;
                safe::set_up(&self.node, chain_id, request, parse_address(safe)?, module).await
            }
            Setup::Delegator { owner } => {
                delegation::propose(&self.node, chain_id, request, parse_address(owner)?).await
            }
            Setup::Delegation { text, signature } => {
                let (owner, access) =
                    delegation::accept(&self.node, request, text, signature.as_deref()).await?;
                let source = Source { owner: account(owner), token: request.token.clone(), access };
                Ok(SetupState { source: Some(source), to_sign: None, warnings: Vec::new() })
            }
            Setup::Owner { .. } => {
                Err(unsupported("--owner, which is for Tempo and Solana").hint("give --safe or --delegator"))
            }
        };
        let mut state = state?;
        // An account with a key has code only by EIP-7702.
        if !self.node.code(address(request.wallet)?).await?.is_empty() {
            let warning = "the wallet is delegated to a contract, so whoever that obeys can draw on the \
                           treasury too";
            state.warnings.push(warning.into());
        }
        Ok(state)
    }

    async fn read(&self, wallet: &AccountId, source: &Source) -> Result<TreasuryReading> {
        match self.grant(wallet, source)? {
            Grant::Safe(allowance) => allowance.read().await,
            Grant::Delegation(delegated) => delegated.read().await,
        }
    }

    async fn warnings(&self, wallet: &AccountId, source: &Source) -> Result<Vec<String>> {
        match self.grant(wallet, source)? {
            Grant::Safe(allowance) => allowance.warnings().await,
            Grant::Delegation(delegated) => Ok(delegated.warnings()),
        }
    }

    async fn revocation(&self, wallet: &AccountId, source: &Source) -> Result<ToSign> {
        let chain_id = chain_id(&self.network_id)?;
        match self.grant(wallet, source)? {
            Grant::Safe(allowance) => allowance.revocation(chain_id).await,
            Grant::Delegation(delegated) => Ok(delegated.revocation(chain_id)),
        }
    }
}
