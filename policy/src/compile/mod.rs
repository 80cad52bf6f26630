//! Turns written rules into ones that can be evaluated, and finds what is wrong with them.

mod addresses;
mod currency;
mod doubts;
mod reviewers;

use std::collections::BTreeSet;

use agentpay_protocol::Amount;
use agentpay_protocol::price::USD;
use agentpay_protocol::text::{is_hidden, quoted};
use jiff::tz::TimeZone;
use serde::Serialize;
use sha2::{Digest, Sha256};

use crate::calendar::{Calendar, Hours, parse_date, parse_day};
use crate::limit::{Unit, Window};
use crate::scope::{Among, Scope};
use crate::{Asset, Entry, Limit, List, Lists, Measure, MeterId, Need, Pool, Rule, RuleSpec, Rules, Source};

/// The names that rules can use. It also keeps what is particular to a chain out of this crate.
pub trait Catalog {
    fn network(&self, name: &str) -> Option<String>;
    /// Every asset with this key, symbol or address.
    fn assets(&self, name: &str) -> Vec<Asset>;
    fn wallet(&self, name: &str) -> Option<String>;
    fn agent(&self, name: &str) -> Option<String>;
    fn has_group(&self, name: &str) -> bool;
    /// How many people in this group, or in all, can approve a payment.
    fn approvers(&self, group: Option<&str>) -> usize;
    /// The one spelling of an address, or of a contact's.
    fn address(&self, text: &str) -> Result<String, String>;
    /// The network that an address names with a chain prefix.
    fn network_of_address(&self, _text: &str) -> Option<String> {
        None
    }
    /// The one spelling of a contract's function.
    fn function(&self, text: &str) -> Result<String, String>;
    /// The assets of which one unit is one dollar.
    fn at_par(&self) -> BTreeSet<Asset> {
        BTreeSet::new()
    }
    /// The asset's key and its network's, if nothing gives it a price in dollars.
    fn unpriced(&self, _asset: &Asset) -> Option<(String, String)> {
        None
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Problem {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    pub message: String,
    pub fix: String,
}

impl std::fmt::Display for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let line = self.line.map(|line| format!("line {line}: ")).unwrap_or_default();
        let rule = self.rule.as_ref().map(|rule| format!("rule {}: ", quoted(rule))).unwrap_or_default();
        write!(f, "{line}{rule}{} ({})", self.message, self.fix)
    }
}

impl Rules {
    /// The rules with warnings about them, or every error.
    pub fn compile(
        entries: &[Entry],
        lists: &Lists,
        catalog: &dyn Catalog,
    ) -> Result<(Self, Vec<Problem>), Vec<Problem>> {
        let at_par = catalog.at_par();
        let mut compiler =
            Compiler { catalog, lists, at_par, rule: "", errors: Vec::new(), warnings: Vec::new() };
        for (name, list) in lists {
            for error in list.0.iter().filter_map(|address| catalog.address(address).err()) {
                let (key, fix) = (Some(format!("@{name}")), "list addresses or contacts only".into());
                compiler.errors.push(Problem { key, message: error, fix, ..Problem::default() });
            }
        }
        let mut names = BTreeSet::new();
        let mut rules = Vec::new();
        for entry in entries {
            compiler.rule = &entry.spec.name;
            if !names.insert(entry.spec.name.to_lowercase()) {
                compiler.error("name", "another rule has this name".into(), "give each rule its own name");
            }
            rules.push(compiler.compile(entry));
        }
        let listed =
            lists.values().flat_map(|list| &list.0).filter_map(|address| catalog.address(address).ok());
        if compiler.errors.is_empty() {
            Ok((Self::index(rules, listed, compiler.at_par), compiler.warnings))
        } else {
            Err(compiler.errors)
        }
    }
}

struct Compiler<'a> {
    catalog: &'a dyn Catalog,
    lists: &'a Lists,
    at_par: BTreeSet<Asset>,
    rule: &'a str,
    errors: Vec<Problem>,
    warnings: Vec<Problem>,
}

impl Compiler<'_> {
    fn problem(&self, key: &str, message: String, fix: &str) -> Problem {
        Problem { line: None, rule: Some(self.rule.into()), key: Some(key.into()), message, fix: fix.into() }
    }

    fn error(&mut self, key: &str, message: String, fix: &str) {
        self.errors.push(self.problem(key, message, fix));
    }

    fn warn(&mut self, key: &str, message: String, fix: &str) {
        self.warnings.push(self.problem(key, message, fix));
    }

    fn accept<T>(&mut self, key: &str, fix: &str, result: Result<T, String>) -> Option<T> {
        result.map_err(|message| self.error(key, message, fix)).ok()
    }

    /// Reads each value of a list, and notes an error for each that cannot be read.
    fn each<T>(
        &mut self,
        key: &str,
        list: Option<&List>,
        fix: &str,
        read: impl Fn(&str) -> Result<T, String>,
    ) -> Option<Vec<T>> {
        Some(list?.0.iter().filter_map(|text| self.accept(key, fix, read(text))).collect())
    }

    fn assets(&mut self, key: &str, list: Option<&List>) -> Among<Asset> {
        let catalog = self.catalog;
        let read = |name: &str| {
            Some(catalog.assets(name))
                .filter(|found| !found.is_empty())
                .ok_or_else(|| format!("there is no token {}", quoted(name)))
        };
        Some(
            self.each(key, list, "add it with `agentpay admin token set-chain`", read)?
                .concat()
                .into_iter()
                .collect(),
        )
    }

    fn services(&mut self, key: &str, list: Option<&List>) -> Among<String> {
        let read = |text: &str| {
            let bare = text.split_once("://").map_or(text, |(_, rest)| rest).trim_start_matches("*.");
            let (host, path) = bare.split_at(bare.find('/').unwrap_or(bare.len()));
            let host = host.trim_end_matches('.').to_ascii_lowercase();
            let sound =
                !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-".contains(c));
            sound
                .then(|| {
                    host + &percent_encoding::percent_decode_str(path.trim_end_matches('/'))
                        .decode_utf8_lossy()
                })
                .ok_or_else(|| format!("{} is not a host", quoted(text)))
        };
        Some(
            self.each(key, list, "write a host without a port, such as api.example.com/v1", read)?
                .into_iter()
                .collect(),
        )
    }

    /// Agents, groups and wallets can be made after the rule, so an unknown one is only a warning.
    fn people(
        &mut self,
        key: &str,
        list: Option<&List>,
        find: impl Fn(&str) -> Option<String>,
    ) -> Among<String> {
        let found = list?.0.iter().filter_map(|name| {
            find(name).or_else(|| {
                let message = format!("there is no {key} {}, so the rule can never match it", quoted(name));
                self.warn(key, message, "correct the name; the rule applies as soon as it exists");
                None
            })
        });
        Some(found.collect())
    }

    fn scope(&mut self, spec: &RuleSpec) -> Scope {
        let catalog = self.catalog;
        let scopes = [
            ("wallet", &spec.wallet),
            ("group", &spec.group),
            ("agent", &spec.agent),
            ("network", &spec.network),
            ("token", &spec.token),
            ("recipient", &spec.recipient),
            ("service", &spec.service),
            ("category", &spec.category),
        ];
        for (key, _) in scopes.iter().filter(|(_, list)| list.as_ref().is_some_and(|list| list.0.is_empty()))
        {
            self.error(
                key,
                format!("{key} is an empty list"),
                "name at least one, or leave the key out to mean any",
            );
        }
        let networks =
            self.each("network", spec.network.as_ref(), "see `agentpay admin chain list`", |name| {
                catalog.network(name).ok_or_else(|| format!("there is no network {}", quoted(name)))
            });
        let assets = self.assets("token", spec.token.as_ref());
        let networks: Among<String> = networks.map(BTreeSet::from_iter);
        let on_networks =
            |asset: &Asset| networks.as_ref().is_none_or(|networks| networks.contains(&asset.network));
        let assets: Among<Asset> = assets.map(|found| found.into_iter().filter(on_networks).collect());
        if assets.as_ref().is_some_and(BTreeSet::is_empty) {
            self.warn(
                "token",
                "no named token is on a named network, so the rule can never match".into(),
                "correct token or network",
            );
        }
        self.people("group", spec.group.as_ref(), |name| catalog.has_group(name).then(String::new));
        Scope {
            wallets: self.people("wallet", spec.wallet.as_ref(), |name| catalog.wallet(name)),
            groups: lowercased(spec.group.as_ref()),
            agents: self.people("agent", spec.agent.as_ref(), |name| catalog.agent(name)),
            recipients: self.recipients_in_scope(spec.recipient.as_ref(), &networks),
            networks,
            assets,
            services: self.services("service", spec.service.as_ref()),
            categories: lowercased(spec.category.as_ref()),
        }
    }

    fn calendar(&mut self, spec: &RuleSpec) -> Calendar {
        let zone = spec.timezone.as_deref().and_then(|name| {
            let zone =
                TimeZone::get(name.trim()).map_err(|_| format!("there is no time zone {}", quoted(name)));
            self.accept("timezone", "use an IANA name, such as Europe/Berlin", zone)
        });
        let as_date = "write it as 2027-01-31";
        let calendar = Calendar {
            zone: zone.unwrap_or(TimeZone::UTC),
            hours: self.each("hours", spec.hours.as_ref(), "write it as 09:00-17:00", Hours::parse),
            days: self.each("days", spec.days.as_ref(), "list days as [\"mon\", \"tue\"]", parse_day),
            blackout: self
                .each("blackout", spec.blackout.as_ref(), as_date, parse_date)
                .into_iter()
                .flatten()
                .collect(),
            starts: spec.starts.as_deref().and_then(|text| self.accept("starts", as_date, parse_date(text))),
            ends: spec.ends.as_deref().and_then(|text| self.accept("ends", as_date, parse_date(text))),
        };
        if calendar.starts.zip(calendar.ends).is_some_and(|(starts, ends)| starts > ends) {
            self.error("ends", "the rule ends before it starts".into(), "swap the dates");
        }
        calendar
    }

    fn choice<T: Copy>(&mut self, key: &str, text: Option<&str>, choices: &[(&str, T)]) -> T {
        let typed =
            text.map_or(choices[0].0.into(), |text| text.trim().to_lowercase().replace(['-', ' '], "_"));
        choices.iter().find(|(name, _)| *name == typed).map(|(_, value)| *value).unwrap_or_else(|| {
            let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
            self.error(
                key,
                format!("{} is not a kind of {key}", quoted(&typed)),
                &format!("use {}", names.join(" or ")),
            );
            choices[0].1
        })
    }

    fn limits(&mut self, spec: &RuleSpec, scope: &Scope, pool: Pool, zone: &TimeZone) -> Vec<Limit> {
        let by_calendar =
            self.choice("window", spec.window.as_deref(), &[("rolling", false), ("calendar", true)]);
        let window =
            |unit: Unit| if by_calendar { Window::Calendar(unit, zone.clone()) } else { unit.rolling() };
        let mut written = vec![
            ("daily", Measure::Amount, spec.daily, window(Unit::Day)),
            ("weekly", Measure::Amount, spec.weekly, window(Unit::Week)),
            ("monthly", Measure::Amount, spec.monthly, window(Unit::Month)),
            ("lifetime", Measure::Amount, spec.lifetime, Window::Lifetime),
            ("daily_gas", Measure::Gas, spec.daily_gas, window(Unit::Day)),
        ];
        if let Some(max) = &spec.max_payments {
            written.push((
                "max_payments",
                Measure::Count,
                Some(Amount::whole(max.count.0.into())),
                Window::Rolling(max.per),
            ));
        }
        let limit = |(kind, measure, most, window): (&'static str, Measure, Option<Amount>, Window)| {
            let most = most?;
            let in_dollars = measure == Measure::Amount && spec.currency.is_some();
            let mut counted = serde_json::json!([measure, pool, window.horizon(), scope]);
            if in_dollars {
                // Charges with no price of their own count if their token is at par, so that is part of it.
                counted = serde_json::json!([counted, USD, self.at_par]);
            }
            let digest = Sha256::digest(counted.to_string());
            Some(Limit {
                kind,
                measure,
                most,
                in_dollars,
                window,
                meter: MeterId(std::array::from_fn(|index| digest[index])),
            })
        };
        written.into_iter().filter_map(limit).collect()
    }

    fn permits(&mut self, spec: &RuleSpec, networks: &Among<String>) -> Vec<Need> {
        let switches = [
            (spec.allow_unlimited_allowance, Need::UnlimitedAllowance),
            (spec.allow_delegation, Need::Delegation),
            (spec.allow_contract_creation, Need::ContractCreation),
            (spec.allow_message_signing, Need::MessageSigning),
            (spec.allow_typed_data, Need::TypedData),
            (spec.allow_routes, Need::Route),
            (spec.allow_sign_in, Need::SignIn),
        ];
        let mut permits: Vec<Need> =
            switches.into_iter().filter(|(on, _)| *on == Some(true)).map(|(_, need)| need).collect();
        let catalog = self.catalog;
        for call in spec.allow_calls.iter().flatten() {
            let address = self.address(&call.contract, false);
            let address = self.accept("allow_calls", "give the contract's address", address);
            let contract = address.map(|address| self.on_every_network("allow_calls", address, networks));
            let fix = "write a signature such as deposit(uint256), or a selector";
            let functions =
                self.each("allow_calls", Some(&call.function), fix, |text| catalog.function(text));
            for function in functions.into_iter().flatten() {
                permits.extend(contract.clone().map(|contract| Need::Call { contract, function }));
            }
        }
        if !permits.is_empty() && spec.category.is_some() {
            let message =
                "a rule scoped by category cannot allow anything, since the agent chooses the category";
            self.error("category", message.into(), "move the allow_ keys to a rule without a category");
        }
        permits
    }

    fn compile(&mut self, entry: &Entry) -> Rule {
        let spec = &entry.spec;
        if spec.name.trim().is_empty() || spec.name.chars().count() > 200 || spec.name.chars().any(is_hidden)
        {
            self.error(
                "name",
                "the name is empty, too long, or has a hidden character".into(),
                "use up to 200 characters, with no control characters or joined emoji",
            );
        }
        let pools =
            [("shared", Pool::Shared), ("each_agent", Pool::EachAgent), ("each_wallet", Pool::EachWallet)];
        let pool = self.choice("pool", spec.pool.as_deref(), &pools);
        let (scope, calendar) = (self.scope(spec), self.calendar(spec));
        self.check_approvals(spec);
        self.check_lists(spec);
        self.check_currency(spec, &scope);
        let allowed = self.addresses("allow_recipients", spec.allow_recipients.as_ref(), &scope.networks);
        // A denial holds on every network of the rule, as a blocked contact does.
        let denied = self.addresses("deny_recipients", spec.deny_recipients.as_ref(), &scope.networks);
        let permits = self.permits(spec, &scope.networks);
        Rule {
            entry: entry.clone(),
            pool,
            limits: self.limits(spec, &scope, pool, &calendar.zone),
            scope,
            calendar,
            allow_tokens: match (entry.source, &spec.allow_tokens) {
                // An agent's rule must not keep the admin from removing a token.
                (Source::Parent, Some(names)) => {
                    Some(names.0.iter().flat_map(|name| self.catalog.assets(name)).collect())
                }
                (_, names) => self.assets("allow_tokens", names.as_ref()),
            },
            reputation: self.reputation(spec),
            allow_recipients: addresses::accounts(allowed.as_deref()),
            allowed_only_on: addresses::networks_by_account(&allowed.unwrap_or_default()),
            deny_recipients: addresses::accounts(denied.as_deref()).unwrap_or_default(),
            allow_services: self.services("allow_services", spec.allow_services.as_ref()),
            deny_services: self.services("deny_services", spec.deny_services.as_ref()).unwrap_or_default(),
            allow_categories: lowercased(spec.allow_categories.as_ref()),
            deny_categories: lowercased(spec.deny_categories.as_ref()).unwrap_or_default(),
            permits,
        }
    }
}

fn lowercased(list: Option<&List>) -> Among<String> {
    list.map(|list| list.0.iter().map(|text| text.to_lowercase()).collect())
}
