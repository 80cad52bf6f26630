//! Text for people.

use agentpay_protocol::Error;
use agentpay_protocol::text::printable;
use agentpay_protocol::view::ApprovalRequest;
pub use agentpay_protocol::words::{agents_words, cell, intent, time};
use serde_json::Value;

/// The last guard before a terminal: line ends stay, and every other control character is spelt out.
pub fn harmless(text: &str) -> String {
    text.split('\n').map(|line| printable(line, usize::MAX)).collect::<Vec<_>>().join("\n")
}

pub fn table(rows: &Value, columns: &[&str], if_empty: &str) -> String {
    let rows = rows.as_array().map_or(&[][..], Vec::as_slice);
    if rows.is_empty() {
        return if_empty.into();
    }
    let header = columns.iter().map(|column| column.to_uppercase().replace('_', " ")).collect();
    let body = rows.iter().map(|row| columns.iter().map(|column| cell(&row[column])).collect());
    let lines: Vec<Vec<String>> = std::iter::once(header).chain(body).collect();
    let widths: Vec<usize> = (0..columns.len())
        .map(|index| lines.iter().map(|line| line[index].chars().count()).max().unwrap_or(0))
        .collect();
    let padded = |line: &Vec<String>| {
        line.iter()
            .zip(&widths)
            .map(|(text, width)| format!("{text:width$}  "))
            .collect::<String>()
            .trim_end()
            .to_owned()
    };
    lines.iter().map(padded).collect::<Vec<_>>().join("\n")
}

/// Labelled lines. Those with nothing to say are left out.
pub fn fields(pairs: &[(&str, String)]) -> String {
    let shown: Vec<_> = pairs.iter().filter(|(_, value)| !value.is_empty()).collect();
    let width = shown.iter().map(|(label, _)| label.len()).max().unwrap_or(0);
    shown
        .iter()
        .map(|(label, value)| format!("  {label:width$}  {}", printable(value, 70_000)))
        .collect::<Vec<_>>()
        .join("\n")
}

pub fn object(value: &Value, keys: &[&str]) -> String {
    let labels: Vec<String> = keys.iter().map(|key| key.replace('_', " ")).collect();
    let pairs = keys.iter().zip(&labels).filter(|(key, _)| !value[key].is_null());
    fields(&pairs.map(|(key, label)| (label.as_str(), cell(&value[key]))).collect::<Vec<_>>())
}

pub fn lines(values: &Value, prefix: &str) -> String {
    let line = |value: &Value| format!("\n{prefix}{}", printable(value.as_str().unwrap_or_default(), 20_000));
    values.as_array().into_iter().flatten().map(line).collect()
}

const DENIED: &str = "denied by policy";

pub fn error(error: &Error) -> String {
    // The violations follow, a line each, so the message is cut where it starts to repeat them.
    let repeats = !error.violations.is_empty() && error.details.is_none();
    let mut text = match error.message.split_once(DENIED).filter(|_| repeats) {
        Some((before, _)) => format!("error: {before}{DENIED}"),
        None => format!("error: {}", error.message),
    };
    for violation in error.violations.iter().filter(|_| error.details.is_none()) {
        let retry = violation.retry_at.map(|at| format!("; try again at {}", time(at))).unwrap_or_default();
        text.push_str(&format!("\n  {}: {}{retry}", violation.rule, violation.message));
    }
    text + &error.hint.as_ref().map(|hint| format!("\nhint: {hint}")).unwrap_or_default()
}

pub fn approval(request: &ApprovalRequest) -> String {
    let pairs = agentpay_protocol::words::request(request);
    format!(
        "Request {}: {}\n{}",
        request.id,
        agentpay_protocol::error::variant_name(&request.status),
        fields(&pairs)
    )
}

pub fn qr_code(text: &str) -> String {
    use qrcode::render::unicode::Dense1x2;
    // Drawn light on dark, as most terminals are.
    let drawn = |code: qrcode::QrCode| {
        code.render::<Dense1x2>().dark_color(Dense1x2::Light).light_color(Dense1x2::Dark).build()
    };
    qrcode::QrCode::with_error_correction_level(text, qrcode::EcLevel::L).map(drawn).unwrap_or_default()
}
