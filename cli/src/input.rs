//! Reads what people type and save.

use std::io::{BufRead, Read, Write};
use std::path::Path;

use agentpay_protocol::frame::Secret;
use agentpay_protocol::{Error, Result};
use zeroize::Zeroizing;

const MAX_SECRET_BYTES: u64 = 16 * 1024;
const SHORT_BELOW: usize = 12;

fn not_blank(what: &str, text: &str) -> Result<Secret> {
    if text.trim().is_empty() {
        Err(Error::invalid(format!("the {what} is empty")))
    } else {
        Ok(Secret::new(text))
    }
}

/// The first line of a text, without a byte-order mark and without its line end.
pub fn first_line(text: &str) -> &str {
    let line = text.trim_start_matches('\u{feff}').split('\n').next().unwrap_or_default();
    line.strip_suffix('\r').unwrap_or(line)
}

pub fn secret_line(what: &str) -> Result<Secret> {
    let mut line = Zeroizing::new(String::with_capacity(512));
    let read = std::io::stdin().lock().take(MAX_SECRET_BYTES).read_line(&mut line);
    if !read.is_ok_and(|length| (length as u64) < MAX_SECRET_BYTES) {
        return Err(Error::invalid(format!(
            "the {what} on standard input is not one line of UTF-8 text under 16 KB"
        )));
    }
    not_blank(what, first_line(&line)).map_err(|error| error.hint("put it on a line of standard input"))
}

pub fn hidden_prompt(what: &str, is_new: bool) -> Result<Secret> {
    let ask = |prompt: String| {
        rpassword::prompt_password(prompt)
            .map(Zeroizing::new)
            .map_err(|error| Error::invalid(format!("the {what} cannot be read: {error}")))
    };
    let typed = ask(if is_new { format!("Choose a {what}: ") } else { format!("Enter the {what}: ") })?;
    let secret = not_blank(what, &typed)?;
    if is_new && typed.chars().count() < SHORT_BELOW {
        eprintln!("  That is short: whoever copies the file can guess it. Ctrl+C to start again.");
    }
    if is_new && ask("Type it again: ".into())? != typed {
        return Err(Error::invalid(format!("the two {what}s differ"))
            .hint("nothing was changed; run the command again"));
    }
    Ok(secret)
}

/// Asks until the answer can be read. An empty answer stands for `default`.
pub fn ask<T>(question: &str, default: &str, read: impl Fn(&str) -> Result<T>) -> Result<T> {
    loop {
        eprint!("{question}{}: ", if default.is_empty() { String::new() } else { format!(" [{default}]") });
        let _ = std::io::stderr().flush();
        let mut answer = String::new();
        if !std::io::stdin().read_line(&mut answer).is_ok_and(|length| length > 0) {
            return Err(Error::invalid("the input ended before the question was answered"));
        }
        match read(Some(answer.trim()).filter(|answer| !answer.is_empty()).unwrap_or(default)) {
            Ok(value) => return Ok(value),
            Err(error) => eprintln!(
                "  {error}{}",
                error.hint.as_ref().map(|hint| format!("; {hint}")).unwrap_or_default()
            ),
        }
    }
}

pub fn yes_or_no(answer: &str) -> Result<bool> {
    match answer.to_lowercase().as_str() {
        "y" | "yes" => Ok(true),
        "n" | "no" => Ok(false),
        _ => Err(Error::invalid("answer yes or no")),
    }
}

pub fn confirm(question: &str) -> Result<()> {
    let agreed = ask(&format!("{question} (yes/no)"), "no", yes_or_no)?;
    if agreed { Ok(()) } else { Err(Error::new(agentpay_protocol::Code::Cancelled, "nothing was done")) }
}

/// A text file in UTF-8, UTF-16 or Windows-1252, with any line ends, as LF-ended UTF-8.
pub fn read_text(path: &Path, most_bytes: u64) -> Result<Zeroizing<String>> {
    let failed = |cause: String| Error::invalid(format!("cannot read {}: {cause}", path.display()));
    let mut bytes = Zeroizing::new(Vec::with_capacity(4_096));
    let file = std::fs::File::open(path).map_err(|error| failed(error.to_string()).hint("check the path"))?;
    file.take(most_bytes + 1).read_to_end(&mut bytes).map_err(|error| failed(error.to_string()))?;
    if bytes.len() as u64 > most_bytes {
        return Err(failed(format!("it is larger than {} KB", most_bytes / 1024)));
    }
    let encoding = match bytes[..] {
        [first, 0, ..] if first != 0 => encoding_rs::UTF_16LE,
        [0, second, ..] if second != 0 => encoding_rs::UTF_16BE,
        _ if std::str::from_utf8(&bytes).is_ok() => encoding_rs::UTF_8,
        _ => encoding_rs::WINDOWS_1252,
    };
    // A byte-order mark overrules the guess.
    let (text, _, damaged) = encoding.decode(&bytes);
    let text = Zeroizing::new(text.into_owned());
    if damaged || text.contains('\0') {
        return Err(
            failed("it is not text".into()).hint("save it as plain text in UTF-8, and a spreadsheet as CSV")
        );
    }
    let with_lf = Zeroizing::new(text.trim_end_matches('\u{1a}').replace("\r\n", "\n"));
    Ok(Zeroizing::new(with_lf.replace('\r', "\n")))
}

pub fn read_json<T: serde::de::DeserializeOwned>(path: &Path, most_bytes: u64) -> Result<T> {
    serde_json::from_str(&read_text(path, most_bytes)?).map_err(|error| {
        Error::invalid(format!(
            "{} is not the JSON expected here: {}",
            path.display(),
            agentpay_protocol::frame::cause_without_values(&error)
        ))
    })
}

/// A file, or standard input for `-`. It stops one byte past `most`, which shows that there is too much.
pub fn read_bytes(path: &Path, most: usize) -> Result<Vec<u8>> {
    let (mut bytes, most) = (Vec::new(), most as u64 + 1);
    let read = match path.to_str() {
        Some("-") => std::io::stdin().take(most).read_to_end(&mut bytes),
        _ => std::fs::File::open(path).and_then(|file| file.take(most).read_to_end(&mut bytes)),
    };
    read.map(|_| bytes).map_err(|error| Error::invalid(format!("cannot read {}: {error}", path.display())))
}
