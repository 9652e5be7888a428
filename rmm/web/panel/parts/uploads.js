// Adding recordings from this computer.

import { useRef } from "preact/hooks";
import { Refusal, request, textOf, token } from "../api.js";
import { bytes, counted, sentence } from "../format.js";
import { kept, mediumOf, update } from "../store.js";
import { Badge, Button, LongList, Words, html } from "./widgets.js";

/** @import { Added, State } from "api" */
/** @typedef {{name: string, medium: string, stage: "waiting" | "sending" | "added" | "failed", text: string, hasWarnings?: boolean}} Upload */

const WORDS = { waiting: "Waiting", sending: "Sending", added: "Added", failed: "Not added" };
let isSending = false;
let mustStop = false;

addEventListener("beforeunload", (event) => isSending && event.preventDefault());

/**
 * Only XMLHttpRequest tells how far a body has gone.
 * @param {string} path
 * @param {File} file
 * @param {(text: string) => void} tell
 * @returns {Promise<Added>}
 */
function put(path, file, tell) {
  return new Promise((resolve, reject) => {
    const sending = new XMLHttpRequest();
    sending.open("PUT", path);
    sending.setRequestHeader("Authorization", `Bearer ${token()}`);
    sending.responseType = "json";
    sending.upload.onprogress = ({ loaded }) =>
      tell(loaded < file.size ? `${bytes(loaded)} of ${bytes(file.size)}` : "Reading it back from the cartridge…");
    sending.onload = () =>
      sending.status === 200 && sending.response ? resolve(sending.response) : reject(new Refusal(sending.status, sending.response?.error));
    sending.onerror = () => reject(new Refusal(0, "the connection was lost; the list of files shows whether it has arrived"));
    sending.send(file);
  });
}

/**
 * @param {File[]} files
 * @param {string} ticket
 */
async function addFiles(files, ticket) {
  /** @type {Upload[]} */
  const uploads = files.map(({ name }) => ({ name, medium: mediumOf(ticket), stage: "waiting", text: "" }));
  isSending = true;
  mustStop = false;
  kept("uploads", uploads)[1](uploads);
  for (const [n, file] of files.entries()) {
    const tell = (/** @type {Partial<Upload>} */ change) => {
      Object.assign(uploads[n], change);
      update();
    };
    const query = new URLSearchParams({ ticket, modified: new Date(file.lastModified).toISOString() });
    const path = `/api/files/${encodeURIComponent(file.name)}?${query}`;
    if (mustStop) {
      tell({ stage: "failed", text: "You have stopped the adding." });
      continue;
    }
    try {
      await request("PUT", `${path}&dry_run_size=${file.size}`);
      const { warnings } = await put(path, file, (text) => tell({ stage: "sending", text }));
      tell({ stage: "added", text: warnings.map(sentence).join(" "), hasWarnings: warnings.length > 0 });
    } catch (error) {
      tell({ stage: "failed", text: textOf(error) });
    }
  }
  isSending = false;
  update();
}

/** @param {State} state */
export function whyNotAdd(state) {
  return isSending ? "Files are being added." : state.actions.add;
}

/** @param {{state: State}} props */
export function AddButton({ state }) {
  const picker = useRef(/** @type {HTMLInputElement | null} */ (null));
  // The files go to the cartridge that was in when the picker was opened.
  const ticket = useRef(/** @type {string | null} */ (null));
  const pick = () => {
    ticket.current = state.status.media.ticket;
    picker.current?.click();
  };
  const add = () => {
    if (!picker.current?.files) return;
    addFiles([...picker.current.files], ticket.current ?? state.status.media.ticket);
    picker.current.value = "";
    ticket.current = null;
  };
  return html`<${Button} id="add" kind="solid" isOff=${whyNotAdd(state)} onPress=${pick} aria-describedby="why-not-add">Add files…<//>
    <input id="upload" type="file" multiple hidden ref=${picker} onChange=${add} />`;
}

/** @param {{state: State}} props */
export function Uploads({ state }) {
  const [all, setAll] = kept("uploads", /** @type {Upload[]} */ ([]));
  // "Added" was said of another cartridge. What was not added is still worth knowing.
  const uploads = all.filter((it) => it.stage !== "added" || it.medium === mediumOf(state.status.media.ticket));
  const row = (/** @type {Upload} */ { name, stage, text, hasWarnings }) => {
    const tone = { waiting: "note", sending: "busy", added: hasWarnings ? "warning" : "good", failed: "fault" }[stage];
    return html`<li class=${stage}><div class="grow">
      <p class="name"><${Badge} tone=${tone}>${WORDS[stage]}<//> ${name}</p>
      <p class="quiet"><${Words} text=${text} /></p>
    </div></li>`;
  };
  if (uploads.length === 0) return null;
  const added = uploads.filter((it) => it.stage === "added").length;
  // What needs a look comes first.
  const weight = (/** @type {Upload} */ it) => ({ sending: 0, failed: 1, added: it.hasWarnings ? 2 : 4, waiting: 3 })[it.stage];
  return html`<div id="uploads" class="callout note">
    <div class="card-head">
      <strong role="status">${added} of ${counted(uploads.length, "file")} added</strong>
      ${isSending
        ? html`<${Button} key="stop" onPress=${() => (mustStop = true)}>Stop after this one<//>`
        : html`<${Button} key="dismiss" onPress=${() => setAll([])}>Dismiss<//>`}
    </div>
    <${LongList} items=${uploads.sort((a, b) => weight(a) - weight(b))} step=${5} draw=${row} />
  </div>`;
}
