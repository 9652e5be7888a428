// Every certificate and verification, with the signatures and keys that prove them.

import { useState } from "preact/hooks";
import { linkTo, useReply } from "../api.js";
import { dateAndTime, sentence } from "../format.js";
import { Badge, Card, LongList, Pending, html, valueOf } from "./widgets.js";

/** @import { Archived, Certificate, State, VerificationRecord } from "api" */

/** The files of a record, by their endings. */
const FORMS = [
  [".html", "Certificate"],
  [".pdf", "PDF"],
  [".pdf.sig", "PDF signature"],
  [".json", "JSON"],
  [".json.sig", "JSON signature"],
  [".pem", "Key"],
];

/** @type {Record<VerificationRecord["verdict"], [string, string]>} */
const VERIFICATION_VERDICTS = {
  pass: ["good", "Verified"],
  "pass-sampled": ["warning", "Verified by a sample only"],
  "report-only": ["note", "Only the report was checked"],
  fail: ["fault", "Verification FAILED"],
};

/** @param {{route: string, name: string, files: string[]}} props `name` is that of the record's JSON file. */
function FileLinks({ route, name, files }) {
  const stem = name.replace(/\.json$/, "");
  const rank = (/** @type {string} */ file) => (FORMS.findIndex(([ending]) => file === stem + ending) + 1 || FORMS.length + 1) - 1;
  const own = files.filter((file) => file.startsWith(`${stem}.`)).sort((a, b) => rank(a) - rank(b));
  const link = (/** @type {string} */ file) => {
    const place = file.endsWith(".html") ? { target: "_blank" } : { download: file };
    return html`<a href=${linkTo(route, file)} data-file=${file} ...${place}>${FORMS[rank(file)]?.[1] ?? file}</a>`;
  };
  return html`<p class="links">${own.map(link)}</p>`;
}

/** @param {{route: string, keys: string[]}} props */
function Keys({ route, keys }) {
  const link = (/** @type {string} */ key) => html`<a href=${linkTo(route, key)} data-file=${key} download=${key}>${key}</a>`;
  return keys.length > 0 && html`<p class="links"><span class="quiet">The key that checks the signatures:</span>${keys.map(link)}</p>`;
}

/**
 * An older report does not list its exceptions, so only its own words can be shown.
 * @param {NonNullable<Certificate["says"]>} says
 */
function toneOf(says) {
  return says.verdict !== "pass" ? "fault" : says.exceptions === null ? "note" : says.exceptions.length > 0 ? "warning" : "good";
}

/** @param {{certificate: Certificate, route: string, files: string[], remark?: string, isPast?: boolean}} props */
function CertificateRow({ certificate: { name, says }, route, files, remark, isPast }) {
  const links = html`<${FileLinks} route=${route} name=${name} files=${files} />`;
  if (!says) {
    return html`<li><div class="grow">
      <p><${Badge} tone="fault">Not sound<//> ${name} cannot be read, or has been changed since it was signed.</p>
      ${links}
    </div></li>`;
  }
  const tone = isPast ? "note" : toneOf(says);
  const particulars = [`Run ${says.run}`, `${dateAndTime(says.issued)} UTC`, says.operator, says.asset_tag];
  return html`<li><div class="grow">
    <p><${Badge} tone=${tone}>${says.banner ?? says.summary}<//> ${remark}</p>
    <p class="quiet">${particulars.filter(Boolean).join(" · ")}</p>
    ${links}
  </div></li>`;
}

/**
 * What has become of the latest run's pass.
 * @param {State} state
 */
export function standingOfPass({ status: { media }, records }) {
  if (!media.sanitized) return media.ready ? "The cartridge has been written since." : "";
  return records?.verified?.verdict === "fail" ? "A verification has since FAILED, so this does not hold." : "This holds for the cartridge as it is now.";
}

/**
 * The pass that a verification has checked.
 * @param {VerificationRecord} record
 * @param {Certificate[]} certificates
 */
function passOf({ report }, certificates) {
  return certificates.find(({ says }) => says?.verdict === "pass" && says.run_id && says.run_id === report?.run_id)?.says;
}

/**
 * A verification is worth no more than the pass that it has checked.
 * @param {{record: VerificationRecord, run?: number, hasExceptions?: boolean, isPast?: boolean}} props
 */
export function VerificationSummary({ record: { verdict, issued, operator, problems, warnings }, run, hasExceptions, isPast }) {
  const [tone, words] = verdict === "pass" && hasExceptions ? ["warning", "Verified, with the run's exceptions"] : VERIFICATION_VERDICTS[verdict];
  return html`<p><${Badge} tone=${isPast && tone !== "fault" ? "note" : tone}>${words}<//></p>
    <p class="quiet">${[run && `Of run ${run}`, `${dateAndTime(issued)} UTC`, operator].filter(Boolean).join(" · ")}</p>
    ${[...problems, ...warnings].map((text) => html`<p>${sentence(text)}</p>`)}`;
}

/** @param {{record: VerificationRecord, certificates: Certificate[], route: string, files: string[], isPast?: boolean}} props */
function VerificationRow({ record, certificates, route, files, isPast }) {
  const pass = passOf(record, certificates);
  return html`<li><div class="grow">
    <${VerificationSummary} record=${record} run=${pass?.run} hasExceptions=${pass && toneOf(pass) === "warning"} isPast=${isPast} />
    <${FileLinks} route=${route} name=${record.name} files=${files} />
  </div></li>`;
}

/** @param {{state: State, version: string}} props */
export function Certificates({ state, version }) {
  const reports = useReply("/api/reports", {}, version);
  const checks = useReply("/api/verifications", {}, version);
  const { sanitize, media } = state.status;
  const passHolds = media.sanitized && state.records?.verified?.verdict !== "fail";
  const { certificates = [], files = [], keys = [] } = reports.reply ?? {};
  const row = (/** @type {Certificate} */ certificate) => {
    const { says } = certificate;
    const isOfLatestRun = says?.run === sanitize?.run;
    const isLatest = isOfLatestRun && says?.verdict === sanitize?.verdict;
    let remark = isOfLatestRun ? "A later report of this run replaces it." : "An earlier run. It says nothing of the cartridge as it is now.";
    if (!media.present) remark = "";
    else if (isLatest) remark = says?.verdict === "pass" ? standingOfPass(state) : "This holds for the cartridge as it is now.";
    const isPast = media.present && (!isLatest || (says?.verdict === "pass" && !passHolds));
    return html`<${CertificateRow} certificate=${certificate} route="/api/reports" files=${files} remark=${remark} isPast=${isPast} />`;
  };
  const checkRow = (/** @type {VerificationRecord} */ record) => {
    const isPast = !passHolds || passOf(record, certificates)?.run !== sanitize?.run;
    return html`<${VerificationRow} record=${record} certificates=${certificates} route="/api/verifications" files=${checks.reply?.files} isPast=${isPast} />`;
  };
  const records = checks.reply?.verifications ?? [];
  return html`<${Card} id="certificates" title="Certificates">
    ${!reports.reply && html`<${Pending} outcome=${reports} text="Reading the reports…" />`}
    ${reports.reply && certificates.length === 0 && html`<p class="quiet">There is none yet. Each sanitize leaves a signed one here.</p>`}
    <${LongList} items=${[...certificates].reverse()} step=${10} draw=${row} />
    <${Keys} route="/api/reports" keys=${keys} />
    ${checks.error && html`<${Pending} outcome=${checks} />`}
    ${records.length > 0 && html`<h3>Verifications</h3><${LongList} items=${[...records].reverse()} step=${5} draw=${checkRow} />`}
  <//>`;
}

/** @param {{version: string}} props */
export function Archive({ version }) {
  const outcome = useReply("/api/archive", {}, version);
  const [find, setFind] = useState("");
  const all = outcome.reply?.disks ?? [];
  const latest = (/** @type {Archived} */ disk) => disk.certificates.map(({ says }) => says?.issued ?? "").sort().at(-1) ?? "";
  const words = (/** @type {Archived} */ disk) => [disk.folder, ...disk.certificates.flatMap(({ says }) => [says?.asset_tag, says?.operator])];
  const disks = all.filter((disk) => words(disk).join(" ").toLowerCase().includes(find.toLowerCase()));
  disks.sort((a, b) => latest(b).localeCompare(latest(a)));
  const row = (/** @type {Archived} */ { folder, certificates, files, verifications, verification_records, keys }) => {
    const route = `/api/archive/${encodeURIComponent(folder)}`;
    return html`<li><div class="grow">
      <h3>${folder}</h3>
      <ul class="rows">
        ${[...verification_records].reverse().map((it) => html`<${VerificationRow} record=${it} certificates=${certificates} route=${route} files=${verifications} />`)}
        ${[...certificates].reverse().map((it) => html`<${CertificateRow} certificate=${it} route=${route} files=${files} />`)}
      </ul>
      <${Keys} route=${route} keys=${keys} />
    </div></li>`;
  };
  const search = (/** @type {Event} */ event) => setFind(valueOf(event));
  return html`<${Card} id="archive" title="Every disk that was sanitized here">
    ${!outcome.reply && html`<${Pending} outcome=${outcome} text="Reading the reports…" />`}
    ${outcome.reply && all.length === 0 && html`<p class="quiet">There is none yet.</p>`}
    ${all.length > 1 &&
    html`<input type="search" aria-label="Find a disk" placeholder="Find by serial number, asset tag or name" value=${find} onInput=${search} />`}
    <${LongList} items=${disks} step=${10} draw=${row} />
  <//>`;
}
