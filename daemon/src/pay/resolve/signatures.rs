//! What a permit, an authorization or other typed data would allow.

use agentpay_chain::address::chain_id;
use agentpay_chain::calldata::Flow;
use agentpay_chain::typed_data;
use agentpay_policy::Need;
use agentpay_protocol::call::Scheme;
use agentpay_protocol::error::variant_name;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Error, Period, Result, U256};

use super::{DEFAULT_VALIDITY, Resolver};
use crate::pay::plan::Plan;

impl Resolver<'_> {
    fn seconds_until(&self, deadline: u64) -> Result<u64> {
        let left = deadline.checked_sub(self.now.as_second().unsigned_abs()).filter(|left| *left > 0);
        left.ok_or_else(|| {
            Error::invalid(format!("the deadline {deadline} has passed"))
                .hint("give a Unix time in seconds, or --valid-for")
        })
    }

    pub(super) fn authorize(
        &mut self,
        scheme: Scheme,
        flow: Flow,
        valid_for: Option<Period>,
        deadline: Option<u64>,
        nonce: Option<String>,
    ) -> Result<(String, Plan)> {
        let bad_nonce = |text: &str| {
            Error::invalid(format!("the nonce {} is not a number", quoted(text)))
                .hint("write it in decimal, or as 0x and hex digits")
        };
        let nonce = nonce
            .map(|text| {
                text.trim()
                    .parse::<U256>()
                    .ok()
                    .filter(|_| !text.trim().is_empty())
                    .ok_or_else(|| bad_nonce(&text))
            })
            .transpose()?;
        let valid_for = valid_for.unwrap_or(DEFAULT_VALIDITY).seconds();
        self.action.valid_for =
            Some(deadline.map_or(Ok(valid_for), |deadline| self.seconds_until(deadline))?);
        let description =
            format!("sign a {}: {}", variant_name(&scheme).replace('_', " "), self.add_flow(&flow)?);
        Ok((description, Plan::Authorize { scheme, flow, valid_for, deadline, nonce }))
    }

    pub(super) fn typed_data(&mut self, data: serde_json::Value) -> Result<(String, Plan)> {
        let reading = typed_data::read(&data, chain_id(&self.network.id)?)?;
        let description = match &reading.authorization {
            Some(authorization) if authorization.owner.is_some_and(|owner| owner != self.wallet) => {
                return Err(Error::invalid(format!(
                    "the typed data is not from this wallet, {}",
                    self.wallet
                )));
            }
            Some(authorization) => {
                self.action.valid_for = Some(self.seconds_until(authorization.lasts_until)?);
                format!(
                    "sign a {}: {}",
                    reading.primary_type,
                    self.add_flow(&authorization.flow(self.wallet))?
                )
            }
            None => {
                self.action.needs.push(Need::TypedData);
                reading.contract.into_iter().for_each(|contract| self.deal_with(contract));
                format!("sign unknown typed data of type {}", quoted(&reading.primary_type))
            }
        };
        Ok((
            description,
            Plan::Signature {
                payload: reading.payload.into(),
                typed_data: Some(data),
                authorization: reading.authorization,
            },
        ))
    }
}
