// The list of the volume's files, a page at a time.

import { linkTo, useReply } from "../api.js";
import { bytes, counted, dateAndTime, number } from "../format.js";
import { kept } from "../store.js";
import { Button, Pending, html, valueOf } from "./widgets.js";

/** @import { ListedFile, VolumeSummary } from "api" */

const PAGE = 50;
/** A list that is longer than this gets a search field. */
const SHORT_LIST = 10;

/** @param {{volume: VolumeSummary, medium: string, inspect: (name: string) => void}} props */
export function FileList({ volume, medium, inspect }) {
  const [place, setPlace] = kept(`files ${medium}`, { find: "", offset: 0 });
  const { find } = place;
  const offset = place.offset < volume.files ? place.offset : 0;
  const outcome = useReply("/api/files", { offset, limit: PAGE, find }, volume.version);
  const { reply } = outcome;
  const row = (/** @type {ListedFile} */ file) => html`<li key=${file.number} class="file">
    <div class="grow">
      <p class="name">${file.name}</p>
      <p class="quiet">No. ${number(file.number)} · ${bytes(file.size)}${file.created && ` · ${dateAndTime(file.created)}`}</p>
    </div>
    <div class="tools">
      <${Button} data-inspect=${file.name} onPress=${() => inspect(file.name)} aria-label="Inspect ${file.name}">Inspect<//>
      <a class="button" href=${linkTo("/api/files", file.name)} download aria-label="Download ${file.name}">Download</a>
    </div>
  </li>`;
  const found = reply?.found ?? 0;
  const lastOffset = Math.max(0, Math.ceil(found / PAGE) - 1) * PAGE;
  const turn = (/** @type {string} */ label, /** @type {number} */ to) =>
    html`<${Button} isOff=${to === offset || to < 0 || to > lastOffset} onPress=${() => setPlace({ find, offset: to })}>${label}<//>`;
  const search = (/** @type {Event} */ event) => setPlace({ find: valueOf(event), offset: 0 });
  return html`
    ${(volume.files > SHORT_LIST || find !== "") &&
    html`<input id="find" type="search" aria-label="Find by name" placeholder="Find by name" autocomplete="off" value=${find} onInput=${search} />`}
    ${found > PAGE &&
    html`<div id="pages" class="pager">
      <span role="status">${number(offset + 1)} to ${number(Math.min(offset + PAGE, found))} of ${counted(found, "file")}</span>
      <div class="tools">${turn("First", 0)}${turn("Earlier", offset - PAGE)}${turn("Later", offset + PAGE)}${turn("Last", lastOffset)}</div>
    </div>`}
    ${reply ? html`<ul class="rows">${reply.files.map(row)}</ul>` : html`<${Pending} outcome=${outcome} text="Reading the directory…" />`}
    ${reply && found === 0 && find !== "" && html`<p class="quiet">No file has that in its name.</p>`}
  `;
}
