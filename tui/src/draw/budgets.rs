//! Budgets as gauges.

use std::collections::BTreeMap;

use agentpay_protocol::view::Budget;
use ratatui::style::{Color, Style};

use super::table::Cell;
use super::table::Kind::{Whole, Words};
use super::widgets::tint;
use crate::app::App;
use crate::text::{short, text};

pub fn percent_used(budget: &Budget) -> usize {
    budget.used.percent_of(budget.limit).into()
}

pub fn gauge(budget: &Budget, columns: usize) -> String {
    let filled = (percent_used(budget) * columns).div_ceil(100);
    "■".repeat(filled) + &"·".repeat(columns - filled)
}

pub fn style(app: &App, budget: &Budget) -> Style {
    let colour = match percent_used(budget) {
        100.. => Color::Red,
        80.. => Color::Yellow,
        _ => Color::Green,
    };
    tint(app, colour)
}

/// `with_pool` adds whose share it is, where a rule gives each wallet or agent its own.
pub fn cells(app: &App, budget: &Budget, with_pool: bool) -> Vec<Cell> {
    let mut name = text(&budget.rule);
    if with_pool && let Some(pool) = &budget.pool {
        name = format!("{name} ({})", text(pool));
    }
    let used = format!("{} of {} {}", short(budget.used), short(budget.limit), text(&budget.asset));
    vec![
        Cell::new("Rule", Words, name),
        Cell::new("Window", Whole, text(&budget.window)),
        Cell::new("Gauge", Whole, gauge(budget, 10)).styled(style(app, budget)),
        Cell::new("Used", Whole, used),
    ]
}

/// In each asset, the budget with the least left stops the agent first. This is the fullest of those.
pub fn tightest(budgets: &[Budget]) -> Option<&Budget> {
    let mut least_left = BTreeMap::<&str, &Budget>::new();
    for budget in budgets.iter().filter(|budget| matches!(budget.kind.as_str(), "amount" | "chain")) {
        let least = least_left.entry(&budget.asset).or_insert(budget);
        if budget.remaining < least.remaining {
            *least = budget;
        }
    }
    least_left.into_values().max_by_key(|budget| percent_used(budget))
}
