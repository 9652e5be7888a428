// A strip for each channel, which shows when it had packets, and where its faults and warnings are.

import { bytes, counted } from "../format.js";
import { LongList, html } from "./widgets.js";

/** @import { Inspection } from "api" */
/** @typedef {{id: number | null, name: string, detail: string, activity: number[]}} Track */

/** A mark's least width, as a share of the strip. */
const THINNEST = 0.008;

/** @param {string} time Of the recording, which has no time zone. */
function milliseconds(time) {
  return Date.parse(`${time}Z`);
}

/** @param {{found: Inspection}} props */
export function Timeline({ found }) {
  const slots = Math.max(1, ...found.channels.map((it) => it.activity.length));
  const length = slots * found.slot_seconds * 1000;
  const origin = found.start ? milliseconds(found.start) : null;
  const share = (/** @type {string | null} */ time, /** @type {number} */ otherwise) =>
    time && origin !== null && length > 0 ? Math.min(1, Math.max(0, (milliseconds(time) - origin) / length)) : otherwise;
  const marks = [
    ...found.warnings.map((it) => ({ ...it, tone: "warning", from: share(it.start, 0), to: share(it.end ?? it.start, 1) })),
    ...found.faults.map((it) => {
      const at = share(it.time, it.offset / Math.max(1, found.bytes));
      return { ...it, tone: "fault", from: at, to: at };
    }),
  ];
  /** @type {Map<number | null, Track>} */
  const tracks = new Map();
  if (marks.some(({ channel }) => channel === null)) tracks.set(null, { id: null, name: "All channels", detail: "", activity: [] });
  for (const { id, name, type_name, packets, activity, ...channel } of found.channels) {
    const detail = [name && type_name, counted(packets, "packet"), bytes(channel.bytes)].filter(Boolean).join(" · ");
    tracks.set(id, { id, name: `${id} ${name ?? type_name}`, detail, activity });
  }
  for (const { channel, channel_name } of found.warnings) {
    if (!tracks.has(channel)) tracks.set(channel, { id: channel, name: `${channel} ${channel_name ?? ""}`, detail: "No packet", activity: [] });
  }
  const track = (/** @type {Track} */ { id, name, detail, activity }) => {
    const most = Math.max(1, ...activity);
    const own = marks.filter(({ channel }) => channel === id);
    const filled = activity.filter((count) => count > 0).length;
    const label = `Packets in ${filled} of ${slots} parts of the time, and ${counted(own.length, "finding")}`;
    const bar = (/** @type {number} */ count, /** @type {number} */ n) => {
      const height = 4 + (12 * count) / most;
      return count > 0 && html`<rect class="packets" x=${n} width="1" y=${16 - height} height=${height} />`;
    };
    const mark = (/** @type {typeof marks[0]} */ { tone, from, to, text }) => {
      const width = Math.max(to - from, THINNEST);
      return html`<rect class=${tone} x=${Math.min(from, 1 - width) * slots} width=${width * slots} y="17" height="7"><title>${text}</title></rect>`;
    };
    return html`<li class="track">
      <div><p class="name">${name}</p><p class="quiet">${detail}</p></div>
      <svg viewBox="0 0 ${slots} 24" preserveAspectRatio="none" role="img" aria-label=${label}>${activity.map(bar)}${own.map(mark)}</svg>
    </li>`;
  };
  const tick = (/** @type {number} */ part) =>
    origin === null ? `${((part * length) / 1000).toFixed(1)} s` : new Date(origin + part * length).toISOString().slice(11, length < 10_000 ? 22 : 19);
  return html`<div id="timeline">
    <div class="track axis"><span></span><p class="quiet">${[0, 0.5, 1].map((part) => html`<span>${tick(part)}</span>`)}</p></div>
    <${LongList} items=${[...tracks.values()]} step=${32} draw=${track} />
    <ul class="legend">
      <li><i class="odd-file"></i>Packets</li>
      <li><i class="faulty"></i>Warning</li>
      <li><i class="failed"></i>Fault</li>
    </ul>
  </div>`;
}
