//! Bounds on what a request may say of itself.

use agentpay_protocol::call::{Labels, TransactionOptions};
use agentpay_protocol::text::is_hidden;
use agentpay_protocol::{Error, Result};

const MAX_MEMO_CHARS: usize = 500;
const MAX_METADATA_BYTES: usize = 4096;
const MAX_KEY_BYTES: usize = 255;
/// JSON readers lose digits past this.
const MAX_COUNT: u64 = (1 << 53) - 1;

pub fn checked_category(category: Option<String>) -> Result<Option<String>> {
    let category = category.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty());
    if category.as_ref().is_some_and(|text| text.chars().count() > 64 || text.chars().any(is_hidden)) {
        return Err(Error::invalid("the category is longer than 64 characters, or has hidden ones")
            .hint("use a short, plain word"));
    }
    Ok(category)
}

pub fn checked_memo(memo: Option<String>) -> Result<Option<String>> {
    if memo.as_ref().is_some_and(|memo| memo.chars().count() > MAX_MEMO_CHARS) {
        return Err(
            Error::invalid(format!("the text is longer than {MAX_MEMO_CHARS} characters")).hint("shorten it")
        );
    }
    Ok(memo.filter(|memo| memo.chars().any(|c| !c.is_whitespace() && !is_hidden(c))))
}

pub fn checked_labels(Labels { memo, category, metadata, reference, invoice }: Labels) -> Result<Labels> {
    fn depth(value: &serde_json::Value) -> usize {
        let children = value
            .as_array()
            .into_iter()
            .flatten()
            .chain(value.as_object().into_iter().flat_map(|map| map.values()));
        1 + children.map(depth).max().unwrap_or(0)
    }
    if metadata
        .as_ref()
        .is_some_and(|metadata| metadata.to_string().len() > MAX_METADATA_BYTES || depth(metadata) > 16)
    {
        return Err(Error::invalid("the metadata is larger than 4 KB, or nests deeper than 16 levels")
            .hint("keep a reference to it instead"));
    }
    let is_plain = |text: &String| {
        text.chars().count() <= 128 && text.contains(char::is_alphanumeric) && !text.contains(is_hidden)
    };
    let is_hash = |text: &String| {
        text.len() == 64 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
    };
    if !reference.iter().all(is_plain)
        || !invoice.iter().all(|invoice| is_plain(&invoice.name) && is_hash(&invoice.sha256))
    {
        return Err(Error::invalid(
            "a reference, and an invoice's name, is up to 128 visible characters with a letter or digit",
        ));
    }
    Ok(Labels {
        memo: checked_memo(memo)?,
        category: checked_category(category)?,
        metadata,
        reference,
        invoice,
    })
}

pub fn checked_key(key: String) -> Result<String> {
    if key.trim().is_empty() || key.len() > MAX_KEY_BYTES || key.chars().any(is_hidden) {
        return Err(Error::invalid(
            "the idempotency key is empty, longer than 255 bytes, or has hidden characters",
        )
        .hint("use an order number or a UUID"));
    }
    Ok(key)
}

pub fn check_options(options: &TransactionOptions) -> Result<()> {
    let fees = [options.max_fee_per_gas_wei, options.max_priority_fee_per_gas_wei];
    if [options.nonce, options.gas_limit].into_iter().flatten().any(|count| count > MAX_COUNT)
        || fees.into_iter().flatten().any(|fee| fee.0.bit_len() > 120)
    {
        return Err(Error::invalid("the nonce, the gas limit or a fee is absurdly large"));
    }
    if let [Some(max), Some(tip)] = fees
        && tip > max
    {
        return Err(Error::invalid(format!("the priority fee {tip} is above the maximum fee {max}"))
            .hint("lower the one or raise the other"));
    }
    if options.tx_type.is_some_and(|kind| kind != 0 && kind != 2) {
        return Err(Error::invalid("that transaction type cannot be signed")
            .hint("use --tx-type 0x02, or 0x00 for a chain without EIP-1559"));
    }
    Ok(())
}
