// The list of the volume's files, a page at a time.

import { useEffect } from "preact/hooks";
import { linkTo, useReply } from "../api.js";
import { bytes, counted, dateAndTime, number } from "../format.js";
import { kept } from "../store.js";
import { marksOf } from "./marks.js";
import { Badge, Button, Pending, html, valueOf } from "./widgets.js";

/** @import { ListedFile, VolumeSummary } from "api" */

const PAGE = 50;
/** A list that is longer than this gets a search field. */
const SHORT_LIST = 10;

/** @param {{volume: VolumeSummary, medium: string, inspect: (name: string) => void, lastInspected: {current: string | null}}} props */
export function FileList({ volume, medium, inspect, lastInspected }) {
  const [place, setPlace] = kept(`files ${medium}`, { find: "", offset: 0 });
  const { find } = place;
  const offset = place.offset < volume.files ? place.offset : 0;
  const outcome = useReply("/api/files", { offset, limit: PAGE, find }, volume.version);
  const { reply } = outcome;
  useEffect(() => {
    if (!reply || lastInspected.current === null) return;
    /** @type {HTMLElement | null} */ (document.querySelector(`[data-inspect="${CSS.escape(lastInspected.current)}"]`))?.focus();
    lastInspected.current = null;
  }, [reply]);
  const badge = (/** @type {ListedFile} */ { name, size }) => {
    if (volume.unreadable_names.includes(name)) return html`<${Badge} tone="fault">A read has failed<//>`;
    const mark = marksOf(medium).get(name);
    return mark?.size === size && mark.tone !== "good" && html`<${Badge} tone=${mark.tone}>${mark.word}<//>`;
  };
  const row = (/** @type {ListedFile} */ file) => html`<li key=${file.number} class="file">
    <div class="grow">
      <p class="name">${file.name}</p>
      <p class="quiet">${badge(file)}${" "}No. ${number(file.number)} · ${bytes(file.size)}${file.created && ` · ${dateAndTime(file.created)}`}</p>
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
    html`<input id="find" type="search" aria-label="Find by name or date" placeholder="Find by name or date" autocomplete="off" value=${find} onInput=${search} />`}
    ${found > PAGE &&
    html`<div id="pages" class="pager">
      <span role="status">${number(offset + 1)} to ${number(Math.min(offset + PAGE, found))} of ${counted(found, "file")}</span>
      <div class="tools">${turn("First", 0)}${turn("Earlier", offset - PAGE)}${turn("Later", offset + PAGE)}${turn("Last", lastOffset)}</div>
    </div>`}
    ${reply ? html`<ul class="rows">${reply.files.map(row)}</ul>` : html`<${Pending} outcome=${outcome} text="Reading the directory…" />`}
    ${reply && found === 0 && find !== "" && html`<p class="quiet">No file has that in its name or its time.</p>`}
    ${volume.files > SHORT_LIST && html`<p class="quiet"><code>rmm download</code> on your computer fetches and checks them all.</p>`}
  `;
}
