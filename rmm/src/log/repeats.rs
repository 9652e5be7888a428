//! Detects and counts repeated errors. It does no I/O: the caller passes in lines and the time, and logs the result.
//!
//! Two lines are of one kind if the same place in the code logs them, and they differ only in long numbers, such as
//! offsets and ports. The first of a kind is logged at once. Its repeats are counted, and the count is logged when they
//! pause, or once a minute if they never do.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

/// The pause in the repeats after which their count is due. It doubles with each count, so that an error which comes
/// every few seconds cannot fill the log with counts.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// The longest delay before a count is logged. A kind of line that has not occurred for this long is forgotten.
const MAX_COUNT_DELAY: Duration = Duration::from_secs(60);
/// The most kinds of line tracked for one call site. Further kinds are counted together, which bounds the memory and
/// the log even if a host varies its errors.
const MAX_KINDS_PER_SITE: usize = 100;
/// How many bytes of a line are kept to be shown with its count.
const MAX_KEPT_BYTES: usize = 1000;
/// The fewest digits of a number that is ignored when lines are compared. A shorter number is usually a name, such as a
/// recording's.
const MIN_VARYING_DIGITS: usize = 3;

/// The repeats of one kind of line.
struct RepeatCount {
    /// The number of repeats since a count was last logged.
    unwritten: u64,
    /// When the first unwritten repeat occurred.
    first_at: Instant,
    latest_line: String,
    latest_at: Instant,
    pause: Duration,
}

impl RepeatCount {
    fn new(now: Instant) -> Self {
        Self { unwritten: 0, first_at: now, latest_line: String::new(), latest_at: now, pause: FIRST_PAUSE }
    }

    fn add(&mut self, line: &str, now: Instant) {
        if self.unwritten == 0 {
            self.first_at = now;
        }
        self.unwritten += 1;
        self.latest_at = now;
        line[..line.floor_char_boundary(MAX_KEPT_BYTES)].clone_into(&mut self.latest_line);
    }

    fn is_due(&self, now: Instant) -> bool {
        now >= self.latest_at + self.pause || now >= self.first_at + MAX_COUNT_DELAY
    }

    fn is_forgotten(&self, now: Instant) -> bool {
        self.unwritten == 0 && now >= self.latest_at + MAX_COUNT_DELAY
    }
}

/// One call site's counts, by the hash of each kind of line. The key `None` counts the kinds beyond the limit.
type CountsByKind = HashMap<Option<u64>, RepeatCount>;

/// The errors that were logged lately. `Site` identifies a place in the code.
pub struct Repeats<Site>(HashMap<Site, CountsByKind>);

impl<Site> Default for Repeats<Site> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<Site: Eq + Hash> Repeats<Site> {
    /// Records an occurrence of `line`. Returns true if it is new and must be logged now, or false if it was counted as
    /// a repeat.
    pub fn record_line(&mut self, site: Site, line: &str, now: Instant) -> bool {
        let kinds = self.0.entry(site).or_default();
        let kind = Some(kind_hash(line));
        if let Some(count) = kinds.get_mut(&kind)
            && !count.is_forgotten(now)
        {
            count.add(line, now);
            return false;
        }
        kinds.retain(|_, count| !count.is_forgotten(now));
        if kinds.len() >= MAX_KINDS_PER_SITE {
            kinds.entry(None).or_insert_with(|| RepeatCount::new(now)).add(line, now);
            return false;
        }
        kinds.insert(kind, RepeatCount::new(now));
        true
    }

    /// Whether any repeats have been counted but not logged yet.
    pub fn has_counts(&self) -> bool {
        self.0.values().flat_map(CountsByKind::values).any(|count| count.unwritten > 0)
    }

    /// Resets the counts that are due, and returns their log lines, ordered by the time of their latest repeat.
    pub fn take_due_counts(&mut self, now: Instant) -> Vec<String> {
        let mut lines = Vec::new();
        for (kind, count) in self.0.values_mut().flatten() {
            if count.unwritten == 0 || !count.is_due(now) {
                continue;
            }
            let remark = match (kind, count.unwritten) {
                (Some(_), 1) => "repeated once".into(),
                (Some(_), times) => format!("repeated {times} times"),
                (None, others) => format!("the last of {others} more such lines"),
            };
            lines.push((count.latest_at, format!("{} ({remark})", count.latest_line)));
            count.unwritten = 0;
            count.pause = MAX_COUNT_DELAY.min(2 * count.pause);
        }
        lines.sort();
        lines.into_iter().map(|(_, line)| line).collect()
    }

    /// Resets all counts, due or not, and returns their log lines.
    pub fn take_all_counts(&mut self, now: Instant) -> Vec<String> {
        self.take_due_counts(now + MAX_COUNT_DELAY)
    }
}

/// Hashes `line` without its long numbers. Numbers in quotes, file names, addresses and span fields are still hashed.
fn kind_hash(line: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    for (index, part) in line.split('"').enumerate() {
        let is_quoted = index % 2 == 1;
        for word in part.split(|c: char| c.is_whitespace() || ":,;(){}\x1b".contains(c)) {
            if is_quoted || !is_long_number(word) {
                word.hash(&mut hasher);
            }
        }
    }
    hasher.finish()
}

/// Whether `word` is a decimal or hexadecimal number that is too long to be a name.
fn is_long_number(word: &str) -> bool {
    let digits = word.trim_start_matches("0x").trim_end_matches('.');
    digits.len() >= MIN_VARYING_DIGITS
        && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
        && digits.bytes().any(|byte| byte.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: Duration = Duration::from_millis(1);

    /// Returns the log, with the final counts, for `lines` that come from one call site at intervals of `gap`.
    fn logged(lines: impl IntoIterator<Item = impl AsRef<str>>, gap: Duration) -> Vec<String> {
        let mut repeats = Repeats::default();
        let mut now = Instant::now();
        let mut log = Vec::new();
        for line in lines {
            now += gap;
            log.extend(repeats.take_due_counts(now));
            if repeats.record_line((), line.as_ref(), now) {
                log.push(line.as_ref().to_owned());
            }
        }
        log.extend(repeats.take_all_counts(now));
        assert!(!repeats.has_counts());
        log
    }

    #[test]
    fn errors_that_alternate_and_differ_in_an_offset_or_a_port_are_logged_once_each() {
        let mut lines = Vec::new();
        for n in 1..=1000 {
            lines.push(format!("cannot read at offset {}", n * 512));
            lines.push(format!("host{{peer=127.0.0.1:{}}}: refused", 40_000 + n));
        }
        let expected = [
            "cannot read at offset 512",
            "host{peer=127.0.0.1:40001}: refused",
            "cannot read at offset 512000 (repeated 999 times)",
            "host{peer=127.0.0.1:41000}: refused (repeated 999 times)",
        ];
        assert_eq!(logged(lines, MILLISECOND), expected);
    }

    #[test]
    fn another_file_recording_host_or_module_is_no_repeat() {
        let lines = [
            "\"flight 100\": it has changed",
            "\"flight 101\": it has changed",
            "recording 1 has no time packet",
            "recording 2 has no time packet",
            "host{peer=127.0.0.100:40000}: refused",
            "host{peer=127.0.0.101:40000}: refused",
            "module{name=100}: media error",
            "module{name=101}: media error",
        ];
        assert_eq!(logged(lines, MILLISECOND), lines);
    }

    #[test]
    fn an_error_that_never_pauses_gets_a_count_each_minute() {
        let log = logged(["lost"; 1500], 100 * MILLISECOND);
        assert_eq!(
            log,
            ["lost", "lost (repeated 600 times)", "lost (repeated 600 times)", "lost (repeated 299 times)"]
        );
    }

    #[test]
    fn a_slow_error_gets_ever_fewer_counts_and_a_rare_one_is_always_logged() {
        let log = logged(["lost"; 20], Duration::from_secs(3));
        assert_eq!(log, ["lost", "lost (repeated once)", "lost (repeated once)", "lost (repeated 17 times)"]);
        assert_eq!(logged(["lost"; 3], MAX_COUNT_DELAY), ["lost"; 3]);
    }

    #[test]
    fn errors_that_all_differ_are_bounded_and_still_counted() {
        let log = logged((0..5000).map(|n| format!("no file x{n} {}", "é".repeat(600))), MILLISECOND);
        assert_eq!(log.len(), 101);
        assert!(log[100].starts_with("no file x4999 ") && log[100].ends_with("é (the last of 4900 more such lines)"));
        assert!(log[100].len() < 1100);
    }
}
