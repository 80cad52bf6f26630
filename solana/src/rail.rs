//! What can be said of Solana without a node.

use agentpay_protocol::account::AccountId;
use agentpay_protocol::call::TransactionOptions;
use agentpay_protocol::network::Network;
use agentpay_protocol::plan::{Flow, FlowKind, Message, PayeeTerms, Plan};
use agentpay_protocol::price::PriceSource;
use agentpay_protocol::treasury::Source;
use agentpay_protocol::{Error, Result, U256};
use agentpay_rail::{Assembled, BuildRequest, Draft, Order, Rail, Step, unsupported};
use sha2::{Digest, Sha256};

use crate::address::{self, account, parse_address};
use crate::cctp;
use crate::fees::Bid;
use crate::jupiter;
use crate::transaction::{Transfer, amount_of, terms_as_data, with_signature};

/// With these, a transaction keeps within the 1,232 bytes that one may have.
const MAX_MEMO_BYTES: usize = 256;
const MAX_REFERENCES: usize = 8;

pub struct Solana;

fn check_terms(wallet: &AccountId, terms: &PayeeTerms) -> Result<()> {
    if terms.memo.as_ref().is_some_and(|memo| memo.len() > MAX_MEMO_BYTES) {
        return Err(Error::invalid(format!("the payee's memo is longer than {MAX_MEMO_BYTES} bytes")));
    }
    if terms.references.len() > MAX_REFERENCES {
        return Err(Error::invalid(format!("the payee asks for more than {MAX_REFERENCES} references")));
    }
    if terms.is_sponsored || !terms.splits.is_empty() {
        return Err(unsupported("a transfer with splits, or with a sponsor that it does not name"));
    }
    // A sponsored payment holds nothing of the fee budget.
    if terms.fee_payer.as_ref() == Some(wallet) {
        return Err(Error::invalid("the seller names this very wallet as the sponsor of the fee"));
    }
    for named in terms.references.iter().chain(&terms.fee_payer) {
        address::address(named)?;
    }
    Ok(())
}

impl Rail for Solana {
    fn namespace(&self) -> &'static str {
        address::NAMESPACE
    }

    fn family(&self) -> &'static str {
        "Solana"
    }

    fn built_in_price(&self, network: &str, asset_id: &str) -> Option<PriceSource> {
        crate::builtin::price(network, address::mint_of(asset_id).as_ref())
    }

    fn chain_id(&self, _: &str) -> Result<u64> {
        Ok(0)
    }

    fn native_decimals(&self) -> u8 {
        address::NATIVE_DECIMALS
    }

    fn looks_like_account(&self, typed: &str) -> bool {
        address::is_address(typed)
    }

    fn parse_account(&self, typed: &str) -> Result<AccountId> {
        parse_address(typed).map(account)
    }

    fn account_format(&self) -> &'static str {
        address::FORMAT
    }

    fn show_account(&self, stored: &str) -> String {
        stored.into()
    }

    fn asset_id(&self, token: Option<&AccountId>) -> String {
        address::asset_id(token)
    }

    fn token_of(&self, asset_id: &str) -> Option<AccountId> {
        address::mint_of(asset_id)
    }

    fn resolve(
        &self,
        _: &Network,
        wallet: &AccountId,
        order: Order,
        options: &TransactionOptions,
    ) -> Result<Draft> {
        let Order::Transfer { token, to, amount, terms } = order else {
            return Err(unsupported("allowances, calls, permits or signed messages")
                .hint("on Solana, use `transfer`, `transfer-native` or `fetch`"));
        };
        Bid::of(options)?;
        amount_of(amount)?;
        check_terms(wallet, &terms)?;
        let mut message = Message {
            to: Some(to.clone()),
            value: amount,
            data: terms_as_data(&terms)?,
            ..Message::empty(wallet)
        };
        let Some(token) = token else {
            return Ok(Draft::new(Plan::transaction(message, Vec::new()), vec![Step::Native { to, amount }]));
        };
        message.value = U256::ZERO;
        let flow = Flow { token, owner: wallet.clone(), to, amount, kind: FlowKind::Transfer };
        let plan = Plan::transaction(message, vec![flow.clone()]);
        Ok(Draft::new(plan, vec![Step::Tokens { flow, label: None }]))
    }

    fn has_exchange(&self, network: &Network) -> bool {
        jupiter::api_url(network).is_some()
    }

    /// It is the same transfer, out of the owner's token account.
    fn draw(
        &self,
        network: &Network,
        wallet: &AccountId,
        source: &Source,
        order: Order,
        options: &TransactionOptions,
    ) -> Result<Draft> {
        let Draft { plan: Plan::Transaction { message, flows, .. }, .. } =
            self.resolve(network, wallet, order, options)?
        else {
            return Err(Error::internal("a transfer is no transaction"));
        };
        let [own] = &flows[..] else { return Err(unsupported("drawing SOL from a treasury")) };
        let flow = Flow { owner: source.owner.clone(), ..own.clone() };
        let plan = Plan::transaction(message, vec![flow.clone()]);
        Ok(Draft::new(plan, vec![Step::Tokens { flow, label: None }]))
    }

    fn build(&self, request: &BuildRequest) -> Result<Vec<u8>> {
        if request.plan.swap().is_some() {
            return jupiter::build(request);
        }
        if let Some(call) = cctp::Call::of(request.plan)? {
            return call.build(request.recipe, request.payment);
        }
        let recipe = serde_json::from_slice(request.recipe).map_err(Error::internal)?;
        Transfer::of(request.plan)?.message(&recipe, request.payment)
    }

    fn assemble(&self, payload: &[u8], signature: &[u8]) -> Result<Assembled> {
        let signature =
            signature.try_into().map_err(|_| Error::internal("the signature is not ed25519's"))?;
        let raw = match cctp::with_event_signature(payload, signature) {
            Some(burn) => burn,
            None => with_signature(payload, signature)?,
        };
        Ok(Assembled { hash: bs58::encode(signature).into_string(), raw })
    }

    fn cctp(&self) -> Result<&dyn agentpay_rail::CctpRail> {
        Ok(&cctp::SolanaCctp)
    }

    /// Only a sign-in has one. It is in hex, so that nothing takes it for a transaction's id.
    fn digest(&self, payload: &[u8]) -> Result<String> {
        Ok(format!("{:x}", Sha256::digest(payload)))
    }
}
