//! What the admin can sign even during a freeze, and the checks on the daemon's own records.

use agentpay_chain::abi::PERMIT2;
use agentpay_chain::address::{checksummed, parse_address, token_address};
use agentpay_chain::calldata;
use agentpay_chain::node::At;
use agentpay_policy::Payer;
use agentpay_protocol::admin::ZeroAllowance;
use agentpay_protocol::audit::AuditChain;
use agentpay_protocol::call::{Operation, Spend};
use agentpay_protocol::{Error, Result, U256, Wei, view};
use serde_json::{Value, json};

use crate::pay::record::decide_and_record;
use crate::pay::resolve::resolve;
use crate::{Engine, Ticket, names, report};

const AUDIT_PAGE: u32 = 1_000;

impl Engine {
    pub(crate) async fn zero_allowance(
        &self,
        ticket: Ticket,
        request: ZeroAllowance,
    ) -> Result<view::Payment> {
        let config = self.ledger.config();
        let settings = &config.settings;
        let network = names::network(settings, &request.network)?;
        let token = token_address(&names::token(settings, network, &request.token)?.asset.id);
        let token = token.ok_or_else(|| Error::invalid("the network's own coin has no allowances"))?;
        let spender = names::address(settings, Some(network), &request.spender)?;
        let (to, data) = if request.permit2 {
            (PERMIT2, calldata::zero_permit2(token, spender))
        } else {
            (token, calldata::approve(spender, U256::ZERO))
        };
        let operation = Operation::Call {
            to: Some(to.to_string()),
            value_wei: Wei::default(),
            data_hex: data.to_string(),
            delegation_enabled: false,
            delegate: None,
        };
        let payer = Payer {
            wallet: names::wallet(settings, request.wallet.as_deref())?.account.clone(),
            lineage: Vec::new(),
        };
        let spend = Spend { broadcast: true, ..Spend::new(request.network, operation) };
        self.pay_as_admin(ticket, resolve(settings, payer, None, spend, self.ledger.clock().now())?).await
    }

    pub(crate) async fn pay_as_admin(
        &self,
        ticket: Ticket,
        mut payment: agentpay_ledger::Payment,
    ) -> Result<view::Payment> {
        payment.by_admin = true;
        let (quote, signer) = (self.quote(&payment).await?, self.signer.clone());
        let recording = self.ledger.record(move |tx| {
            ticket.redeem(tx)?;
            decide_and_record(tx, &*signer, &mut payment, quote).map(|to_sign| (payment, to_sign))
        });
        let payment = match recording.await? {
            (_, Some(recorded)) => self.sign(recorded).await?,
            (payment, None) => payment,
        };
        report::payment_view(&self.ledger.config().settings, &payment)
    }

    pub(crate) async fn audit_entries(&self, after: u64, limit: u32, newest: bool) -> Result<Value> {
        self.ledger
            .run(move |tx| Ok(json!(tx.audit_entries(after.min(1 << 62), limit.min(AUDIT_PAGE), newest)?)))
            .await
    }

    pub async fn verify_audit(&self) -> Result<AuditChain> {
        let mut chain = AuditChain::default();
        loop {
            let after = chain.entries;
            let page = self.ledger.run(move |tx| tx.audit_entries(after, AUDIT_PAGE, false)).await?;
            if page.is_empty() {
                return Ok(chain);
            }
            page.iter().try_for_each(|entry| chain.follow(entry))?;
        }
    }

    /// What was spent stays counted, and payments that wait on higher nonces are still sent.
    pub(crate) async fn rewind(&self, ticket: Ticket, network: &str) -> Result<Value> {
        let config = self.ledger.config();
        let network = names::network(&config.settings, network)?;
        let (node, mut counts) = (self.trusted_node(network)?, Vec::new());
        for wallet in &config.settings.wallets {
            let lane = agentpay_ledger::Lane { wallet: wallet.account.clone(), network: network.id.clone() };
            counts.push((lane, node.nonce(parse_address(&wallet.account)?, At::Latest).await?));
        }
        self.once(&ticket, move |tx| {
            let mut rewound = Vec::new();
            for (lane, count) in counts {
                let mut state = tx.lane(&lane)?;
                if let Some(was) = state.mined_count.filter(|was| *was > count) {
                    (state.mined_count, state.final_count, state.last_unsent) = (Some(count), state.final_count.min(count), None);
                    tx.save_lane(&lane, &state)?;
                    rewound.push(json!({ "wallet": checksummed(&lane.wallet), "network": lane.network, "was": was, "nonce": count }));
                }
            }
            tx.audit("admin", "rewound", json!(rewound)).map(|()| json!(rewound))
        })
        .await
    }

    pub(crate) async fn reset_clock(&self, ticket: Ticket) -> Result<Value> {
        self.once(&ticket, |tx| {
            let was = tx.now;
            tx.reset_clock()?;
            let reply = json!({ "was": was, "now": tx.now });
            tx.audit("admin", "reset_clock", reply.clone()).map(|()| reply)
        })
        .await
    }
}
