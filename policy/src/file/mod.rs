//! The policy file: TOML in, TOML out.

mod team;

use std::collections::{BTreeMap, HashMap};

use agentpay_protocol::text::{printable, quoted};
use serde::Serialize;
use serde_json::{Map, Value};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::{AgentSpec, ContactSpec, List, Lists, Located, Problem, RuleSpec};

const VERSION: u32 = 1;
const AMOUNT_KEYS: [&str; 8] =
    ["per_tx", "daily", "weekly", "monthly", "lifetime", "approve_above", "max_deposit", "max_slippage"];
const TOP_LEVEL_KEYS: &str =
    "the top level has only version, [[agent]], [groups], [[contact]], [lists] and [[rule]]";
pub const MAX_BYTES: usize = 1024 * 1024;
pub const MAX_RULES: usize = 5_000;

#[derive(Debug, Default)]
pub struct PolicyFile {
    pub agents: Vec<Located<AgentSpec>>,
    /// The members of each group under `[groups]`, by its name in lower case.
    pub groups: BTreeMap<String, Located<List>>,
    pub contacts: Vec<Located<ContactSpec>>,
    pub lists: Lists,
    pub rules: Vec<RuleSpec>,
    pub warnings: Vec<Problem>,
    /// The line of each rule name and key.
    lines: HashMap<(Option<String>, String), usize>,
}

impl PolicyFile {
    pub fn parse(text: &str) -> Result<Self, Vec<Problem>> {
        let text = text.trim_start_matches('\u{feff}');
        let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
        let mut reader = Reader { line_ends, file: Self::default(), problems: Vec::new() };
        if text.len() > MAX_BYTES {
            reader.complain(
                0,
                "the file is larger than 1 MB".into(),
                "merge rules, and use [lists] for repeated addresses",
            );
        } else {
            match DeTable::parse(text) {
                Ok(document) => reader.document(document.get_ref()),
                Err(error) => reader.syntax(text, &error),
            }
        }
        if reader.problems.is_empty() { Ok(reader.file) } else { Err(reader.problems) }
    }

    /// Gives problems that were found after parsing their lines.
    pub fn locate(&self, problems: &mut [Problem]) {
        for problem in problems {
            let line_of = |key: &str| self.lines.get(&(problem.rule.clone(), key.into())).copied();
            problem.line = problem.key.as_deref().and_then(line_of).or_else(|| line_of("name"));
        }
    }
}

/// What a file is written from.
#[derive(Default, Serialize)]
pub struct Contents {
    #[serde(rename = "agent", skip_serializing_if = "Vec::is_empty")]
    pub agents: Vec<AgentSpec>,
    #[serde(rename = "contact", skip_serializing_if = "Vec::is_empty")]
    pub contacts: Vec<ContactSpec>,
    #[serde(skip_serializing_if = "Lists::is_empty")]
    pub lists: Lists,
    #[serde(rename = "rule", skip_serializing_if = "Vec::is_empty")]
    pub rules: Vec<RuleSpec>,
}

impl Contents {
    pub fn as_file(&self) -> Result<String, toml::ser::Error> {
        let tables = toml::to_string(self)?;
        let gap = if tables.is_empty() { "" } else { "\n" };
        Ok(format!("version = {VERSION}\n{gap}{tables}"))
    }

    /// Tables that become part of a file once their marks are taken off.
    pub fn as_comments(&self) -> Result<String, toml::ser::Error> {
        let mut text = String::new();
        for line in toml::to_string(self)?.lines() {
            text.push_str(format!("# {line}").trim_end());
            text.push('\n');
        }
        Ok(text)
    }
}

struct Reader {
    line_ends: Vec<usize>,
    file: PolicyFile,
    problems: Vec<Problem>,
}

impl Reader {
    fn line(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|end| *end < offset) + 1
    }

    fn complain(&mut self, offset: usize, message: String, fix: &str) {
        self.problems.push(Problem {
            line: Some(self.line(offset)),
            message,
            fix: fix.into(),
            ..Problem::default()
        });
    }

    /// In many countries, `2.500` is how two and a half thousand is written.
    fn warn_of_thousands(&mut self, offset: usize, key: &str, value: &Value) {
        let typed = value.as_str().unwrap_or_default().trim();
        let Some((whole, fraction)) = typed.split_once('.') else { return };
        let may_be_thousands =
            (1..=3).contains(&whole.len()) && !whole.starts_with('0') && fraction.len() == 3;
        if may_be_thousands && AMOUNT_KEYS.contains(&key) {
            self.file.warnings.push(Problem {
                line: Some(self.line(offset)),
                message: format!("{key} = {typed} is read with a decimal point, and may mean thousands"),
                fix: format!("write {whole}{fraction} or {typed}0"),
                ..Problem::default()
            });
        }
    }

    fn syntax(&mut self, text: &str, error: &toml::de::Error) {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.lines().nth(self.line(offset) - 1).unwrap_or_default();
        let fix = if line.contains(['“', '”', '‘', '’', '„']) {
            "use straight quotes (\") in place of curly ones"
        } else if line.contains("= 0x") {
            "put the address in quotes"
        } else if line.contains('\u{a0}') {
            "replace the no-break spaces with plain ones"
        } else if text.contains('\r') && !text.contains('\n') {
            "save the file with LF or CRLF line ends"
        } else {
            "write key = \"value\", each key once in a rule, and start each rule with [[rule]]"
        };
        self.complain(
            offset,
            format!("{} in {}", printable(error.message().trim(), 200), quoted(line.trim())),
            fix,
        );
    }

    fn document(&mut self, document: &DeTable) {
        if document.is_empty() {
            self.complain(
                0,
                "the file is empty".into(),
                "to remove all rules from a file, apply one that says `version = 1`",
            );
        }
        for (key, value) in document {
            let at = key.span().start;
            match (key.get_ref().as_ref(), value.get_ref()) {
                ("version", _) if plain(value.get_ref()).as_str() == Some(&VERSION.to_string()) => {}
                ("version", _) => self.complain(
                    at,
                    "this version of the format is unknown".into(),
                    "write `version = 1`, or upgrade agentpay",
                ),
                ("lists", DeValue::Table(lists)) => self.lists(lists),
                ("agent", value) => self.agents(at, value),
                ("groups", DeValue::Table(groups)) => self.groups(groups),
                ("contact", value) => self.contacts(at, value),
                ("rule", DeValue::Array(rules)) if rules.len() > MAX_RULES => {
                    self.complain(
                        at,
                        format!("there are more than {MAX_RULES} rules"),
                        "merge rules by giving their scopes lists",
                    );
                }
                ("rule", DeValue::Array(rules)) => {
                    rules.iter().enumerate().for_each(|(index, rule)| self.rule(index, rule))
                }
                ("rule", _) => {
                    self.complain(at, "[rule] has single brackets".into(), "start each rule with [[rule]]")
                }
                (other, _) => {
                    self.complain(at, format!("unknown key {}", quoted(other)), TOP_LEVEL_KEYS);
                }
            }
        }
        if self.problems.is_empty() {
            self.check_members();
        }
    }

    fn lists(&mut self, lists: &DeTable) {
        for (name, value) in lists {
            let (at, name) = (name.span().start, name.get_ref().to_lowercase());
            self.file.lines.insert((None, format!("@{name}")), self.line(at));
            match serde_json::from_value::<List>(plain(value.get_ref())) {
                Ok(_) if self.file.lists.contains_key(&name) => {
                    self.complain(at, "two lists have this name".into(), "rename one")
                }
                Ok(list) => drop(self.file.lists.insert(name, list)),
                Err(error) => self.complain(at, error.to_string(), "write name = [\"0x…\"]"),
            }
        }
    }

    fn rule(&mut self, index: usize, rule: &Spanned<DeValue>) {
        let DeValue::Table(table) = rule.get_ref() else {
            return self.complain(
                rule.span().start,
                "a rule is not a table".into(),
                "start each rule with [[rule]]",
            );
        };
        let mut fields = Map::from_iter([("name".to_owned(), Value::from(format!("rule {}", index + 1)))]);
        let mut lines = vec![("name".to_owned(), self.line(rule.span().start))];
        for (key, value) in table {
            let (at, key) = (key.span().start, key.get_ref().to_string());
            match field(&key, value.get_ref()) {
                Ok(value) => {
                    self.warn_of_thousands(at, &key, &value);
                    fields.insert(key.clone(), value);
                }
                Err((message, fix)) => self.complain(at, message, &fix),
            }
            lines.push((key, self.line(at)));
        }
        match serde_json::from_value::<RuleSpec>(Value::Object(fields)) {
            Ok(spec) => {
                self.file
                    .lines
                    .extend(lines.into_iter().map(|(key, line)| ((Some(spec.name.clone()), key), line)));
                self.file.rules.push(spec);
            }
            Err(error) => self.complain(
                rule.span().start,
                printable(&error.to_string(), 200),
                "see docs/reference/policy.md",
            ),
        }
    }
}

/// The message and its fix.
fn unknown_key(key: &str, known: &[&str]) -> (String, String) {
    let typed = printable(&key.to_lowercase(), 60);
    let closest = known.iter().min_by_key(|known| strsim::damerau_levenshtein(known, &typed));
    (format!("unknown key {}", quoted(key)), format!("did you mean {}?", closest.unwrap_or(&"name")))
}

/// Checks one key by itself, so that its error can name its line.
fn field(key: &str, value: &DeValue) -> Result<Value, (String, String)> {
    if !RuleSpec::KEYS.contains(&key) {
        return Err(unknown_key(key, RuleSpec::KEYS));
    }
    let value = match (key, plain(value)) {
        ("approvals" | "allow_calls", one @ Value::Object(_)) => Value::Array(vec![one]),
        ("min_trust" | "approve_below_trust", Value::String(level)) => level.trim().to_lowercase().into(),
        (_, value) => value,
    };
    match serde_json::from_value::<RuleSpec>(serde_json::json!({ key: value })) {
        Ok(_) => Ok(value),
        Err(error) => {
            let fix = "amounts are written as \"1000\" or \"0.25\", switches as true or false; \
                see docs/reference/policy.md";
            Err((format!("{key}: {}", printable(&error.to_string(), 200)), fix.into()))
        }
    }
}

/// Numbers keep the digits that were typed, so `daily = 0.1` never becomes a float.
fn plain(value: &DeValue) -> Value {
    match value {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Integer(integer) => integer.to_string().into(),
        DeValue::Float(float) => float.as_str().into(),
        DeValue::Boolean(switch) => (*switch).into(),
        DeValue::Datetime(date) => date.to_string().into(),
        DeValue::Array(values) => values.iter().map(|value| plain(value.get_ref())).collect(),
        DeValue::Table(table) => {
            table.iter().map(|(key, value)| (key.get_ref().to_string(), plain(value.get_ref()))).collect()
        }
    }
}
