//! Makes the records of many media from those of one, for the benchmark of `rmm audit`.
//!
//!     many_records REPORT.json VERIFICATION.json COUNT FOLDER
//!
//! Each copy gets its own medium, asset tag and place in one chain. The certificates are links to the report's. The
//! key is new, and is printed.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, bail};
use rmm_sanitize::{SigningKey, file_digest};
use serde_json::{Value, json};

/// Signs records, and ties each to the one before.
struct Chain {
    key: SigningKey,
    number: u64,
    previous: Option<String>,
}

impl Chain {
    /// Writes `record` to `path`, and returns its digest.
    fn append(&mut self, record: &mut Value, path: &Path) -> anyhow::Result<String> {
        self.number += 1;
        record["chain"] = json!({"number": self.number, "previous": self.previous, "filed_since": 1});
        let (text, _) = self.key.seal(record)?;
        fs::write(path, &text)?;
        fs::write(path.with_added_extension("sig"), self.key.detached(text.as_bytes()))?;
        Ok(self.previous.insert(file_digest(text.as_bytes())).clone())
    }
}

fn read_unsigned(path: &str) -> anyhow::Result<Value> {
    let mut record: Value = serde_json::from_slice(&fs::read(path)?)?;
    record.as_object_mut().context("that is no record")?.remove("signature");
    Ok(record)
}

fn main() -> anyhow::Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [report_path, verification_path, count, folder] = &arguments[..] else {
        bail!("usage: many_records REPORT.json VERIFICATION.json COUNT FOLDER");
    };
    let mut report = read_unsigned(report_path)?;
    let mut verification = read_unsigned(verification_path)?;
    let mut chain = Chain { key: SigningKey::generate()?, number: 0, previous: None };
    let original = PathBuf::from(report_path);
    let pdf_signature = chain.key.detached(&fs::read(original.with_extension("pdf"))?);
    for n in 0..count.parse::<u32>()? {
        let path = Path::new(folder).join(format!("medium-{n:05}.json"));
        report["medium"]["file_id"] = format!("born 1798000000.{n:09}, inode {n}").into();
        report["asset_tag"] = format!("TAG-{n:05}").into();
        report["run_id"] = format!("{n:032x}").into();
        verification["subject"] = report["medium"].clone();
        verification["report"]["sha256"] = chain.append(&mut report, &path)?.into();
        chain.append(&mut verification, &path.with_extension("check.json"))?;
        for extension in ["pdf", "html"] {
            fs::hard_link(original.with_extension(extension), path.with_extension(extension))?;
        }
        fs::write(path.with_extension("pdf.sig"), pdf_signature)?;
    }
    println!("{}", chain.key.public_key());
    Ok(())
}
