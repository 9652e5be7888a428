// Recordings: the files, and the work on the cartridge that holds them.

import { useEffect, useRef } from "preact/hooks";
import { command, post, report } from "../api.js";
import { bytes, counted, number, sentence } from "../format.js";
import { CartridgeFacts, Disks, InitializeAction, awaitSelfTest, eject } from "../parts/cartridge.js";
import { FileList } from "../parts/files.js";
import { InspectionCard } from "../parts/inspection.js";
import { ask } from "../parts/question.js";
import { eraseQuestion, formatQuestion } from "../parts/questions.js";
import { AddButton, Uploads, whyNotAdd } from "../parts/uploads.js";
import { Action, Callout, Card, Words, html } from "../parts/widgets.js";
import { kept, mediumOf } from "../store.js";

/** @import { State, VolumeSummary } from "api" */

function erase() {
  ask(eraseQuestion(async (_, ticket) => void (await command(`.ERASE_IF ${ticket}`, ticket))));
}

function format() {
  const send = async (/** @type {Record<string, string>} */ { name }, /** @type {string} */ ticket) => {
    await post("/api/format", { ticket, name });
    return "The cartridge is formatted.";
  };
  ask(formatQuestion(send));
}

/** @param {{volume: VolumeSummary}} props */
function VolumeRemarks({ volume }) {
  const unlisted = volume.fault_count - volume.faults.length;
  return html`
    ${volume.fault_count > 0 &&
    html`<${Callout} tone="warning" title="Faults of the directory">
      ${volume.faults.map((fault) => html`<p><${Words} text=${sentence(fault)} /></p>`)}
      ${unlisted > 0 && html`<p>And ${number(unlisted)} more, which <code>rmm image check</code> lists.</p>`}
    <//>`}
    ${volume.has_completion_file &&
    html`<${Callout} tone="note" title="This one file is no recording.">
      <p>A sanitize ends by filling the volume with the words “Secure Erase”, as the standard demands, so that any host can see it. To use the cartridge again, press Initialize.</p>
    <//>`}
  `;
}

/** @param {{state: State}} props */
function Files({ state }) {
  const { ticket } = state.status.media;
  const medium = mediumOf(ticket);
  const volume = state.contents?.volume;
  const [inspected, setInspected] = kept(`inspected ${medium}`, /** @type {string | null} */ (null));
  const lastInspected = useRef(inspected);
  lastInspected.current = inspected ?? lastInspected.current;
  // An inspection is a step in the browser's history, so that Back leads to the list.
  useEffect(() => {
    const onBack = () => history.state?.isInspection || setInspected(null);
    addEventListener("popstate", onBack);
    return () => removeEventListener("popstate", onBack);
  }, [medium]);
  const inspect = (/** @type {string} */ name) => {
    if (!history.state?.isInspection) history.pushState({ isInspection: true }, "");
    setInspected(name);
  };
  if (volume && inspected !== null) {
    return html`<${InspectionCard} key="${medium} ${inspected}" name=${inspected} volume=${volume} ticket=${ticket} close=${() => setInspected(null)} />`;
  }
  const title = volume?.files ? `${counted(volume.files, "file")}, ${bytes(volume.bytes)}` : "Files";
  const whyNot = whyNotAdd(state);
  return html`<${Card} id="files" title=${title} tools=${html`<${AddButton} state=${state} />`}>
    ${volume && html`<p id="why-not-add" class="why-not">${whyNot && `No file can be added now. ${whyNot}`}</p>`}
    <${Uploads} state=${state} />
    ${volume ? html`<${VolumeRemarks} volume=${volume} />` : html`<p id="why-not-add" class="empty">${whyNot ?? "Reading the directory…"}</p>`}
    ${volume?.files === 0 && html`<p class="empty">The volume has no files.</p>`}
    ${volume && volume.files > 0 && html`<${FileList} key=${medium} volume=${volume} medium=${medium} inspect=${inspect} lastInspected=${lastInspected} />`}
  <//>`;
}

/** @param {{state: State}} props */
export function Recordings({ state }) {
  const { actions, appliance, status } = state;
  const hasBay = Boolean(appliance?.disks);
  const mounting =
    actions.mount === null
      ? html`<${Action} key="mount" id="mount" label="Mount" does="Lets hosts read it again." onPress=${() => report(command(".MOUNT"))} />`
      : html`<${Action} key="dismount" id="dismount" label="Dismount" does="Keeps hosts off it, until you mount it." whyNot=${actions.dismount}
          onPress=${() => report(command(".DISMOUNT"))} />`;
  return html`<div class="columns">
    <div>
      ${hasBay && !status.media.present && html`<${Card} id="disks" title="USB disks"><${Disks} state=${state} /><//>`}
      <${Files} state=${state} />
    </div>
    <div>
      <${Card} id="cartridge" title="Cartridge">
        <${CartridgeFacts} state=${state} />
        ${hasBay &&
        html`<${Action} id="eject" label="Eject" does="Writes everything out, so that you can pull the disk."
          whyNot=${status.media.present ? actions.remove : "There is no cartridge."} onPress=${() => eject(state)} />`}
        <${Action} id="self-test" label="Self-test" does="Checks the module, and reads samples of the cartridge." whyNot=${actions.self_test}
          onPress=${() => report(command(".BIT").then(awaitSelfTest))} />
        ${mounting}
      <//>
      <${Card} id="clearing" title="Clear the cartridge">
        <${InitializeAction} state=${state} />
        <${Action} id="erase" kind="danger" label="Erase…" does="Empties the directory, for the next flight." whyNot=${actions.erase} onPress=${erase} />
        <${Action} id="format" kind="danger" label="Format…" does="Makes a new, empty volume on the whole disk." whyNot=${actions.erase} onPress=${format} />
      <//>
    </div>
  </div>`;
}
