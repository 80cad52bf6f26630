//! Amounts as spreadsheets write them. One that could mean two things is refused.

use agentpay_protocol::Amount;
use agentpay_protocol::text::quoted;

/// They part thousands, and never decimals.
const SPACERS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether it reads as thousands, such as `12,345` or `1 000 000`.
pub fn is_grouped(text: &str, mark: char) -> bool {
    let Some((first, rest)) = text.split_once(mark) else { return false };
    is_digits(first)
        && first.len() <= 3
        && !first.starts_with('0')
        && rest.split(mark).all(|group| group.len() == 3 && is_digits(group))
}

/// The mark that must be this number's decimal mark.
pub fn decimal_mark(text: &str) -> Option<char> {
    let mark = text.chars().rev().find(|c| ['.', ','].contains(c))?;
    Some(mark).filter(|mark| text.matches(*mark).count() == 1 && !is_grouped(text, *mark))
}

/// `points_are_doubtful` is for a file that may come from where `1.000` is a thousand.
pub fn read(text: &str, points_are_doubtful: bool) -> Result<Amount, String> {
    let is_lone_group = |mark: char| is_grouped(text, mark) && text.matches(mark).count() == 1;
    if is_lone_group(',') || (points_are_doubtful && is_lone_group('.')) {
        let (joined, longer) = (text.replace(['.', ','], ""), format!("{text}0"));
        return Err(format!(
            "the amount {} could mean thousands or decimals; write {joined} or {longer}",
            quoted(text)
        ));
    }
    let mark = decimal_mark(text).or(is_lone_group('.').then_some('.'));
    let (whole, fraction) = mark.and_then(|mark| text.split_once(mark)).unwrap_or((text, ""));
    let thousands = SPACERS.into_iter().chain(['.', ',']).find(|mark| is_grouped(whole, *mark));
    let whole = thousands.map_or(whole.into(), |mark| whole.replace(mark, ""));
    // Where it fails, the cause is told of the text as it stands in the file.
    format!("{whole}.{fraction}")
        .parse()
        .or_else(|_| text.parse::<Amount>())
        .map_err(|error| format!("{error}; {}", error.hint()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn numbers_have_one_reading_or_none() {
        let read =
            |text, doubt| super::read(text, doubt).map_or("refused".into(), |amount| amount.to_string());
        let plain = [
            ("12,5", "12.5"),
            ("0,500", "0.5"),
            ("1234,567", "1234.567"),
            ("1.500", "1.5"),
            ("1,000.25", "1000.25"),
            ("1.000,25", "1000.25"),
            ("1,000,000", "1000000"),
            ("1.000.000", "1000000"),
            ("1\u{a0}000,5", "1000.5"),
            ("1'000.500", "1000.5"),
            (".5", "0.5"),
        ];
        plain.into_iter().for_each(|(text, amount)| assert_eq!(read(text, false), amount, "{text}"));
        for text in [
            "1,000", "1,500", "1.5E+3", "-1", "(5)", "$5", "5 USD", "1,00,0", "1 5", "1.2.3", "1,2.3", "5%",
            "",
        ] {
            assert_eq!(read(text, false), "refused", "{text}");
        }
        assert_eq!((read("1.500", true), read("1.50", true)), ("refused".into(), "1.5".into()));
    }
}
