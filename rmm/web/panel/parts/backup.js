// An appliance's keys and reports as one file, to carry them over an upgrade.

import { useRef, useState } from "preact/hooks";
import { linkTo, request, textOf, useReply } from "../api.js";
import { counted, dateAndTime, sentence, someOf } from "../format.js";
import { Action, Callout, Card, Pending, Words, html } from "./widgets.js";

/** @import { Restoration, State } from "api" */

const WAIT_FOR_JOB = "A job is running. Wait until it has ended.";

/** @param {{restoration: Restoration}} props */
function Result({ restoration: { made, restored, already_here, set_beside, warning } }) {
  const isWhole = set_beside.length === 0;
  const whenWhole = restored.length > 0 ? "The backup is restored." : already_here.length > 0 ? "This machine has all of it already." : "The backup is empty.";
  return html`<${Callout} tone=${isWhole && !warning ? "good" : "warning"} title=${isWhole ? whenWhole : "The backup is kept, but a part of it is not in use."}>
    <p>It was made at ${dateAndTime(made)} UTC. If the old card signed anything after that, restore a later backup before you sanitize, or an audit will find numbers that are used twice.</p>
    ${!isWhole &&
    html`<p>Sanitize lists the certificates of ${someOf(set_beside.slice(0, 4), set_beside.length)}, but their keys sign no more. This machine has other records of those disks, or their last sanitize had not passed, or their state is damaged.</p>`}
    ${warning && html`<p>${sentence(warning)}</p>`}
  <//>`;
}

/** @param {{state: State}} props */
export function Backup({ state }) {
  const picker = useRef(/** @type {HTMLInputElement | null} */ (null));
  const [progress, setProgress] = useState(/** @type {{isSending?: boolean, error?: string, restoration?: Restoration}} */ ({}));
  const outcome = useReply("/api/backup/contents", {}, `${state.records?.version} ${progress.isSending}`);
  const contents = outcome.reply;
  const isBusy = state.status.progress !== null;
  const restore = async () => {
    const file = picker.current?.files?.[0];
    if (!picker.current || !file) return;
    setProgress({ isSending: true });
    try {
      setProgress({ restoration: await (await request("PUT", "/api/backup", file)).json() });
    } catch (error) {
      setProgress({ error: textOf(error) });
    }
    if (picker.current) picker.current.value = "";
  };
  if (!contents) return html`<${Card} id="backup" title="Keys and reports"><${Pending} outcome=${outcome} text="Looking…" /><//>`;

  const isPartial = contents.left_out.length > 0;
  const link = `${linkTo("/api/backup")}&partial=${isPartial}`;
  const whyNotRestore = progress.isSending ? "The backup is being restored…" : isBusy ? WAIT_FOR_JOB : null;
  return html`<${Card} id="backup" title="Keys and reports">
    <p>This machine has ${counted(contents.reports, "report")} and ${counted(contents.keys, "secret key")}. Flashing its card again erases them.</p>
    ${isPartial &&
    html`<${Callout} tone="warning" title="A backup will lack these folders:">${contents.left_out.map((text) => html`<p class="name">${text}</p>`)}<//>`}
    ${isBusy
      ? html`<${Action} id="download-backup" label="Download a backup" whyNot=${WAIT_FOR_JOB} />`
      : html`<div class="action">
          <a id="download-backup" class="button" href=${link} download>Download a backup</a>
          <p class="quiet">Do this last before you flash. Keep the file safe: whoever has it can sign certificates.</p>
        </div>`}
    <${Action} id="restore-backup" label="Restore a backup…" whyNot=${whyNotRestore} onPress=${() => picker.current?.click()}
      does="Do this before you sanitize. Hosts lose the disk for a moment, and no key or report here is lost." />
    <input id="backup-file" type="file" accept=".tar" hidden ref=${picker} onChange=${restore} />
    <div id="restoration" role="status">
      ${progress.error && html`<${Callout} tone="fault"><p><${Words} text=${progress.error} /></p><//>`}
      ${progress.restoration && html`<${Result} restoration=${progress.restoration} />`}
    </div>
  <//>`;
}
