//! An ERC-8004 agent's registration file. It is a stranger's text, of which a bounded part is shown.

use agentpay_protocol::payee::{AgentFile, AgentService};
use agentpay_protocol::text::printable;
use agentpay_protocol::{Error, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::web::{MAX_BYTES, Web};

const MAX_NAME_CHARS: usize = 100;
const MAX_DESCRIPTION_CHARS: usize = 500;
const MAX_ENDPOINT_CHARS: usize = 200;
const MAX_SERVICES: usize = 10;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// `rest` follows `data:`.
fn inline_content(rest: &str) -> Result<Vec<u8>> {
    let malformed = || Error::invalid("its data: URI is malformed");
    if rest.len() > MAX_BYTES {
        return Err(Error::invalid("its data: URI is larger than 256 KB"));
    }
    let (media_type, content) = rest.split_once(',').ok_or_else(malformed)?;
    let content: Vec<u8> = percent_decode_str(content).collect();
    if !media_type.ends_with(";base64") {
        return Ok(content);
    }
    BASE64_STANDARD.decode(content).map_err(|_| malformed())
}

async fn content(web: Web<'_>, uri: &str) -> Result<Vec<u8>> {
    match uri.trim().split_once(':') {
        Some(("data", rest)) => inline_content(rest),
        Some(("https" | "http", _)) => web.read(uri, Vec::new()).await,
        _ if uri.trim().is_empty() => Err(Error::invalid("the agent has no file")),
        _ => Err(Error::invalid("only https and data: URIs are read")),
    }
}

fn text(value: &Value, max_chars: usize) -> String {
    printable(value.as_str().unwrap_or_default(), max_chars)
}

fn is_registration_of(entry: &Value, registry: &str, agent_id: u64) -> bool {
    let id = entry["agentId"].as_u64().or_else(|| entry["agentId"].as_str()?.parse().ok());
    id == Some(agent_id)
        && entry["agentRegistry"].as_str().is_some_and(|it| it.eq_ignore_ascii_case(registry))
}

pub async fn read(web: Web<'_>, uri: &str, registry: &str, agent_id: u64) -> Result<AgentFile> {
    let bytes = content(web, uri).await?;
    let json = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes);
    let Some(file) = serde_json::from_slice::<Value>(json).ok().filter(Value::is_object) else {
        return Err(Error::invalid("it is not a JSON object"));
    };
    let mut services = Vec::new();
    for service in file["services"].as_array().into_iter().flatten().take(MAX_SERVICES) {
        services.push(AgentService {
            name: text(&service["name"], MAX_NAME_CHARS),
            endpoint: text(&service["endpoint"], MAX_ENDPOINT_CHARS),
        });
    }
    let mut registrations = file["registrations"].as_array().into_iter().flatten();
    Ok(AgentFile {
        name: text(&file["name"], MAX_NAME_CHARS),
        description: text(&file["description"], MAX_DESCRIPTION_CHARS),
        services,
        active: file["active"].as_bool(),
        x402_support: file["x402Support"].as_bool(),
        names_this_agent: registrations.any(|entry| is_registration_of(entry, registry, agent_id)),
    })
}
