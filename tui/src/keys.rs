//! One table of keys for each screen. It feeds the handler, the footer and the help.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    Overview,
    Approvals,
    Tokens,
    Networks,
    Agents,
    History,
    Bootstrap,
    Schedules,
    Alerts,
}

pub const VIEWS: [View; 9] = [
    View::Overview,
    View::Approvals,
    View::Tokens,
    View::Networks,
    View::Agents,
    View::History,
    View::Bootstrap,
    View::Schedules,
    View::Alerts,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Approve,
    Reject,
    Edit,
    New,
    AddApproval,
    Pause,
    Revoke,
    Filter,
    Detail,
    Apply,
    Discard,
    Freeze,
    Unfreeze,
    Lock,
    Help,
    Quit,
}

pub type Key = (char, Command, &'static str);

const EVERYWHERE: [Key; 5] = [
    ('f', Command::Freeze, "freeze"),
    ('?', Command::Help, "help"),
    ('q', Command::Quit, "quit"),
    ('u', Command::Unfreeze, "unfreeze"),
    ('l', Command::Lock, "lock"),
];

impl View {
    /// Enter stands for the first key, except where that would approve or apply.
    pub fn own_keys(self) -> &'static [Key] {
        match self {
            Self::Overview | Self::Alerts => &[],
            Self::Schedules => &[('p', Command::Pause, "pause/resume"), ('x', Command::Revoke, "cancel")],
            Self::Approvals => &[('a', Command::Approve, "approve"), ('r', Command::Reject, "reject")],
            Self::Tokens => &[
                ('e', Command::Edit, "limits"),
                ('m', Command::AddApproval, "manual approval"),
                ('n', Command::New, "new"),
            ],
            Self::Networks => &[('e', Command::Edit, "edit"), ('n', Command::New, "new")],
            Self::Agents => &[('p', Command::Pause, "pause/resume"), ('x', Command::Revoke, "revoke")],
            Self::History => &[('d', Command::Detail, "detail"), ('/', Command::Filter, "filter")],
            Self::Bootstrap => &[('a', Command::Apply, "apply all"), ('x', Command::Discard, "discard")],
        }
    }

    pub fn keys(self) -> impl Iterator<Item = Key> {
        self.own_keys().iter().copied().chain(EVERYWHERE)
    }
}
