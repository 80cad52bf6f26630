//! `agentpay admin --help`, with its commands in groups.

use clap::Command;

const LINE_WIDTH: usize = 80;
const NAME_WIDTH: usize = 16;

/// A command that is in no group is listed under "Other".
const GROUPS: [(&str, &[&str]); 9] = [
    ("Start", &["setup", "tui", "shell", "unlock", "sandbox", "faucet"]),
    ("Approvals", &["approvals", "approve", "reject", "intent", "approver", "quorum", "approval-limits"]),
    ("Limits", &["limits", "policy", "list-policies", "budget", "raise-budget", "treasury"]),
    ("Agents, wallets and networks", &["agent", "contact", "wallet", "token", "chain", "directory"]),
    (
        "Payments and books",
        &["balance", "history", "payment", "bill", "schedule", "watch", "allowances", "statement", "report"],
    ),
    ("Notifications", &["alerts", "events", "webhook", "telegram", "passkey"]),
    ("Emergencies", &["freeze", "unfreeze", "zero-allowance", "drain"]),
    ("Checks and repairs", &["audit", "reconcile", "rewind", "reset-clock"]),
    ("Keys and backups", &["backup", "wallet-backup", "change-password", "export-key", "reset", "uninstall"]),
];

/// These are listed by name only, since shorter commands do the same.
const SDK_NAMES: [&str; 8] = [
    "add-manual-approval-policy",
    "list-manual-approval-requests",
    "approve-manual-approval-request",
    "reject-manual-approval-request",
    "resume-manual-approval-request",
    "revoke-agent-key",
    "rotate-agent-auth-token",
    "wallets",
];

/// Breaks a text that starts in column `indent` into lines that all start there.
fn wrapped(text: &str, indent: usize) -> String {
    let mut lines = String::new();
    let mut column = indent;
    for word in text.split_whitespace() {
        let width = word.chars().count();
        if column > indent && column + 1 + width > LINE_WIDTH {
            lines.push_str(&format!("\n{:indent$}", ""));
            column = indent;
        } else if column > indent {
            lines.push(' ');
            column += 1;
        }
        lines.push_str(word);
        column += width;
    }
    lines
}

fn section(title: &str, commands: &[&Command]) -> String {
    if commands.is_empty() {
        return String::new();
    }
    let mut text = format!("{title}:\n");
    for command in commands {
        let about = command.get_about().map(ToString::to_string).unwrap_or_default();
        let about = wrapped(&about, NAME_WIDTH + 3);
        text.push_str(&format!("  {:NAME_WIDTH$} {about}\n", command.get_name()));
    }
    text + "\n"
}

pub fn grouped(admin: Command) -> Command {
    let mut listing = String::new();
    for (title, names) in GROUPS {
        let commands: Vec<&Command> = names.iter().filter_map(|name| admin.find_subcommand(name)).collect();
        listing.push_str(&section(title, &commands));
    }
    let mut others = Vec::new();
    for command in admin.get_subcommands() {
        let name = command.get_name();
        let is_listed = SDK_NAMES.contains(&name) || GROUPS.iter().any(|(_, names)| names.contains(&name));
        if !is_listed && !command.is_hide_set() && name != "help" {
            others.push(command);
        }
    }
    listing.push_str(&section("Other", &others));
    listing.push_str(&format!(
        "For scripts written for AgentPay SDK:\n  {}\n",
        wrapped(&SDK_NAMES.join(", "), 2)
    ));
    admin.help_template(format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{listing}\nOptions:\n{{options}}{{after-help}}"
    ))
}
