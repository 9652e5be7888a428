//! A JUnit file, as Python's XML parser reads it.

use std::collections::BTreeMap;

use super::Scratch;

/// Each rule's result: "pass", or "failure" or "skipped" with its message. The test case's output follows, if any.
pub struct Junit(pub BTreeMap<String, String>);

impl Junit {
    pub fn read(scratch: &Scratch, file: &str) -> Self {
        let script = "import json, sys, xml.etree.ElementTree as x
def said(it): return f\"{it.tag}: {it.get('message') or it.text}\"
print(json.dumps({c.get('classname'): '; '.join(([] if c.find('failure') is not None or c.find('skipped') is not None \
    else ['pass']) + [said(it) for it in c]) for c in x.parse(sys.argv[1]).iter('testcase')}))";
        Self(serde_json::from_str(&scratch.run("python3", ["-c", script, file]).ok().stdout).unwrap())
    }

    /// The rules whose result begins with `result`.
    pub fn with(&self, result: &str) -> Vec<&str> {
        self.0.iter().filter(|(_, said)| said.starts_with(result)).map(|(rule, _)| rule.as_str()).collect()
    }
}
