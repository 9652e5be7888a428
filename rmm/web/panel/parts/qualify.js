// The steps of a manual `rmm qualify`: the cartridge that is in, the answer, and the verdicts so far.

import { useEffect, useState } from "preact/hooks";
import { post, report } from "../api.js";
import { ask } from "./question.js";
import { Badge, Button, Card, LongList, html } from "./widgets.js";

/** @import { QualifyQuestion, QualifyReply, QualifyResult, QualifySteps } from "api" */

/** The second tap of a double tap must not answer for the next cartridge. */
const PAUSE_MS = 700;
/** @type {Record<string, string>} */
const TONES = { pass: "good", fail: "warning", lost: "fault", skipped: "note" };

/** @param {{question: QualifyQuestion, hasHadHost: boolean}} props */
function Answers({ question, hasHadHost }) {
  const [isReady, setReady] = useState(false);
  useEffect(() => {
    const timer = setTimeout(() => setReady(true), PAUSE_MS);
    return () => clearTimeout(timer);
  }, []);
  const send = (/** @type {QualifyReply["answer"]} */ answer) => post("/api/qualify", { question: question.number, answer });
  const button = (/** @type {QualifyReply["answer"]} */ answer, /** @type {string} */ label) =>
    html`<${Button} data-answer=${answer} isOff=${!isReady || (!hasHadHost && !["repeat", "skip"].includes(answer))} onPress=${() => report(send(answer))}>${label}<//>`;
  const quit = () =>
    ask({
      verb: "End the run",
      title: () => "End the run here?",
      consequences: () => ["The other scenarios are not tried, and the report says that the run was cut short."],
      send: async () => void (await send("quit")),
    });
  return html`<p>${question.summary}</p>
    <ol class="steps">
      <li>Run your station.${question.address.map((line) => html`<p class="quiet">${line}</p>`)}</li>
      <li>
        When it has finished, say what it has reported. A warning that data may be missing counts as an error.
        <div class="tools">
          ${button("success", "Success")}${button("failure", "An error")}${button("breakdown", "It hung or crashed")}
          ${button("cannot-tell", "I cannot tell")}
        </div>
        ${!hasHadHost && html`<p class="why-not">No station has connected to this cartridge yet.</p>`}
      </li>
    </ol>
    <div class="tools">${button("repeat", "Put it in afresh")}${button("skip", "Skip it")}<${Button} onPress=${quit}>End the run…<//></div>`;
}

/** @param {{steps: QualifySteps, hasHadHost: boolean}} props */
export function QualifyCards({ steps: { total, question, results, conclusion }, hasHadHost }) {
  const row = (/** @type {QualifyResult} */ { scenario, verdict, reason, details }) => html`<li key=${scenario}><div class="grow">
    <p class="name"><${Badge} tone=${TONES[verdict]}>${verdict}<//> ${scenario}</p>
    <p>${reason}</p>
    ${details.map((line) => html`<p class="quiet">${line}</p>`)}
  </div></li>`;
  return html`
    ${!conclusion &&
    html`<${Card} id="step" title="Cartridge ${Math.min(results.length + 1, total)} of ${total}${question ? `: ${question.scenario}` : ""}">
      ${question ? html`<${Answers} key=${question.number} question=${question} hasHadHost=${hasHadHost} />` : html`<p class="quiet">Changing the cartridge…</p>`}
    <//>`}
    <${Card} id="results" title="Verdicts on your station">
      ${results.length === 0 && html`<p class="quiet">There is none yet.</p>`}
      <${LongList} items=${[...results].reverse()} step=${20} draw=${row} />
      ${conclusion && html`<p class="quiet">The page keeps this until you close it. <code>rmm qualify --report FILE</code> saves a run.</p>`}
    <//>
  `;
}
