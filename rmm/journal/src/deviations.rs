//! A bounded list of the hosts' deviations from the rules.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;

use crate::Rule;

/// How many different deviations from one rule are listed. Further ones are counted together.
const MAX_PER_RULE: usize = 50;
const OTHERS: &str = "others";

/// One kind of deviation by one host, with the number of times that it occurred.
#[derive(Clone, Debug, JsonSchema, Serialize)]
#[schemars(rename = "Finding")]
pub struct Deviation {
    #[serde(flatten)]
    pub rule: Rule,
    pub service: &'static str,
    /// The host's address, without its port.
    pub host: String,
    pub detail: String,
    pub count: u64,
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub first: Timestamp,
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub last: Timestamp,
}

impl Deviation {
    pub(crate) fn is_same_kind(&self, other: &Self) -> bool {
        (self.rule.name, &self.host, &self.detail) == (other.rule.name, &other.host, &other.detail)
    }
}

/// Adds `new` to `list`, and says whether it is the first of its kind.
pub(crate) fn merge(list: &mut Vec<Deviation>, mut new: Deviation) -> bool {
    let index_of = |list: &[Deviation], new: &Deviation| list.iter().position(|old| old.is_same_kind(new));
    if index_of(list, &new).is_none() && list.iter().filter(|old| old.rule == new.rule).count() >= MAX_PER_RULE {
        new.host = OTHERS.into();
        new.detail = OTHERS.into();
    }
    match index_of(list, &new) {
        Some(at) => {
            let old = &mut list[at];
            old.count += new.count;
            old.first = old.first.min(new.first);
            old.last = old.last.max(new.last);
            false
        }
        None => {
            list.push(new);
            true
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::{Journal, Rule};

    #[test]
    fn a_flood_of_one_rule_is_counted_and_leaves_room_for_the_others() {
        let journal = Journal::new();
        let host = journal.connect("ftp", "127.0.0.1:1");
        for n in 0..1000 {
            host.deviates(Rule::FTP_FORBIDDEN, format_args!("DELE {n}"));
        }
        host.deviates(Rule::FTP_TYPE, "RETR");
        let list = journal.deviations();
        assert_eq!((list.len(), list.iter().map(|it| it.count).sum::<u64>()), (52, 1001));
        assert_eq!(list[51].rule.name, "ftp-not-binary");
    }
}
