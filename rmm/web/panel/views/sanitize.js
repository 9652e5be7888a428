// Sanitize: the run, the review of failed blocks, the verification, and every certificate.

import { useState } from "preact/hooks";
import { post, report } from "../api.js";
import { counted, sentence } from "../format.js";
import { CartridgeFacts, InitializeAction } from "../parts/cartridge.js";
import { Archive, Certificates, VerificationSummary, standingOfPass } from "../parts/certificates.js";
import { ask } from "../parts/question.js";
import { OPERATOR, ORGANIZATION, sanitizeQuestion } from "../parts/questions.js";
import { Review } from "../parts/review.js";
import { Action, Callout, Card, Facts, html, submitting, valueOf } from "../parts/widgets.js";

/** @import { State } from "api" */
/** @import { Field } from "../parts/question.js" */

const SANITIZING = 4;
const SANITIZE_FAILED = 11;

/** @type {Field[]} */
const PARTICULARS = [
  { ...OPERATOR, rule: "For the certificate, like the fields below. Each may be left empty." },
  { name: "asset_tag", label: "Asset tag", rule: "", most: 200 },
  { name: "drive_erase", label: "Add the drive's own erase (Purge)", rule: "It also reaches spare cells. The certificate says if the drive has none." },
  { ...ORGANIZATION, isRare: true },
  { name: "source", label: "Where the cartridge came from", rule: "", most: 200, isRare: true },
  { name: "classification", label: "Classification of its data", rule: "", most: 200, isRare: true },
  { name: "backup", label: "Where its data are saved", rule: "", most: 200, isRare: true },
  { name: "destination", label: "Where it goes next", rule: "", most: 200, isRare: true },
  { name: "notes", label: "Notes", rule: "Up to 4,000 characters, and 200 in the other fields.", most: 4000, isRare: true },
];

function sanitize() {
  const send = async (/** @type {Record<string, string>} */ { drive_erase, ...particulars }, /** @type {string} */ ticket) => {
    await post("/api/sanitize", { ...particulars, ticket, drive_erase: Boolean(drive_erase) });
  };
  ask(sanitizeQuestion(send, PARTICULARS));
}

/** @param {{state: State}} props */
function Run({ state }) {
  const { status, records, actions } = state;
  const { sanitize: run, media } = status;
  const standing = run?.verdict === "pass" ? `. ${standingOfPass(state)}` : "";
  const outcome = status.state === SANITIZING ? `Under way: ${run?.step}` : `${run?.banner}${standing}`;
  const rows = [
    media.present && ["Last sanitize", run ? `Run ${run.run}. ${outcome}` : "None at this module"],
    media.present && records?.bad_block_count && ["Bad blocks", `${counted(records.bad_block_count, "block")}, which hosts cannot reach`],
  ];
  return html`<${Card} id="run" title="This cartridge">
    <${CartridgeFacts} state=${state} />
    <${Facts} rows=${rows.filter(Boolean)} />
    <${Action} id="sanitize" kind="danger" label="Sanitize…" whyNot=${actions.sanitize} onPress=${sanitize}
      does=${media.overlay ? "Only a rehearsal here: your files keep their data." : "Overwrites every block, reads it back, and signs a certificate."} />
    <${InitializeAction} state=${state} />
  <//>`;
}

/** @param {{state: State}} props */
function Verification({ state: { actions, records, status, verification } }) {
  const [name, setName] = useState("");
  const verify = () => actions.verify || report(post("/api/verify", { ticket: status.media.ticket, operator: name.trim() || null }));
  return html`<${Card} id="verification" title="Verification">
    ${verification?.state === "error" &&
    html`<${Callout} tone="warning" title="The last verification has ended with no result."><p>${sentence(verification.error)}</p><//>`}
    ${records?.verified && status.media.sanitized && html`<div id="verified"><${VerificationSummary} record=${records.verified} run=${status.sanitize?.run} hasExceptions=${status.sanitize?.has_exceptions || status.sanitize?.rehearsal} /></div>`}
    <form onSubmit=${submitting(verify)}>
      ${actions.verify === null &&
      html`<div class="field">
        <label for="checker">Checked by</label>
        <input id="checker" maxlength="200" value=${name} onInput=${(/** @type {Event} */ event) => setName(valueOf(event))} aria-describedby="checker-rule" />
        <p id="checker-rule" class="quiet">A name for the signed record. It should be someone other than the person who sanitized.</p>
      </div>`}
      <${Action} id="verify" label="Verify" does="Reads every block again, and holds it against the certificate." whyNot=${actions.verify} onPress=${verify} />
    </form>
  <//>`;
}

/** @param {{state: State}} props */
export function Sanitize({ state }) {
  const { records, status, appliance } = state;
  const isUnderReview = status.state === SANITIZE_FAILED && status.media.present && records?.failed_block_count;
  return html`<div class="columns even">
    <div>
      ${Boolean(isUnderReview) && html`<${Review} state=${state} records=${records} />`}
      <${Run} state=${state} />
      <${Verification} state=${state} />
    </div>
    <div>
      ${records && (status.media.present || !appliance?.disks) && html`<${Certificates} key=${status.serial} state=${state} version=${records.version} />`}
      ${records && appliance?.disks && html`<${Archive} version=${records.version} />`}
    </div>
  </div>`;
}
