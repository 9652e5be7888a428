// What one recording holds: the conclusion, its faults and warnings, and its channels over time.

import { useEffect, useState } from "preact/hooks";
import { linkTo, useReply } from "../api.js";
import { bytes, counted, dateAndTime, number, sentence, timeOfDay } from "../format.js";
import { Timeline } from "./timeline.js";
import { Badge, Button, Callout, Card, Facts, LongList, Pending, html } from "./widgets.js";

/** @import { Inspection, VolumeSummary } from "api" */

/** @type {Record<string, string>} */
const YEAR_NOTES = { guess: " (the year is a guess)", "origination-date": " (the year is that of the setup)" };

/** @param {{found: Inspection}} props */
function Conclusion({ found }) {
  const faults = found.faults.length + found.faults_not_listed;
  const warnings = found.warnings.length + found.warnings_not_listed;
  const counts = `${counted(faults, "fault")} and ${counted(warnings, "warning")}.`;
  if (found.packets === 0) {
    return html`<${Callout} tone="fault" title="This is no Chapter 10 recording."><p>It has no whole packet.</p><//>`;
  }
  if (faults > 0) {
    const advice = "Packets are damaged or missing. Keep the cartridge until you know whether the flight can do without them.";
    return html`<${Callout} tone="fault" title="This recording is damaged: ${counts}"><p>${advice}</p><//>`;
  }
  if (warnings > 0) {
    const advice = "Its packets are whole, but data may be missing. Read the warnings before you erase the cartridge.";
    return html`<${Callout} tone="warning" title="This recording has ${counted(warnings, "warning")}."><p>${advice}</p><//>`;
  }
  const unchecked = found.packets_without_checksum;
  return html`<${Callout} tone="good" title="No fault and no warning.">
    ${unchecked > 0 && html`<p>Damage within ${counted(unchecked, "packet")} would not show, since they have no checksum.</p>`}
  <//>`;
}

/** @param {{found: Inspection}} props */
function Findings({ found }) {
  const span = (/** @type {string | null} */ start, /** @type {string | null} */ end) =>
    [...new Set([start, end].map((time) => time && timeOfDay(time)))].filter(Boolean).join(" to ");
  const faults = found.faults.map((it) => ({ ...it, tone: "fault", when: span(it.time, null), name: null, count: 1 }));
  const warnings = found.warnings.map((it) => ({ ...it, tone: "warning", when: span(it.start, it.end), name: it.channel_name }));
  const row = (/** @type {(typeof faults | typeof warnings)[0]} */ it) => {
    const place = [
      it.when,
      it.channel !== null && `channel ${it.channel}${it.name ? ` (${it.name})` : ""}`,
      it.count > 1 && `${number(it.count)} times`,
      `byte ${number(it.offset)}`,
      it.clause,
    ];
    return html`<li><div class="grow">
      <p><${Badge} tone=${it.tone}>${it.tone === "fault" ? "Fault" : "Warning"}<//> ${sentence(it.text)}</p>
      <p class="quiet">${place.filter(Boolean).join(" · ")}</p>
    </div></li>`;
  };
  const unlisted = found.faults_not_listed + found.warnings_not_listed;
  return html`<div id="findings">
    <${LongList} items=${[...faults, ...warnings]} step=${8} draw=${row} />
    ${unlisted > 0 && html`<p class="quiet">${number(unlisted)} more are counted, and not listed.</p>`}
  </div>`;
}

/** @param {{name: string, ticket: string, again: () => void}} props */
function Reading({ name, ticket, again }) {
  const [ticketThen] = useState(ticket);
  const outcome = useReply("/api/files/{name}/inspection", { name }, null);
  const found = outcome.reply;
  if (!found) return html`<${Pending} outcome=${outcome} text="Reading the whole file…" />`;
  const { start, end } = found;
  const rows = [
    ["Time", start && end ? `${dateAndTime(start)} to ${dateAndTime(end)}${YEAR_NOTES[found.year_from ?? ""] ?? ""}` : "It has no time packet"],
    ["Size", `${bytes(found.bytes)} in ${counted(found.packets, "packet")}`],
    found.original === false && ["Origin", "A modified recording"],
    ...Object.entries(found.setup).map(([key, value]) => [sentence(key.replaceAll("_", " ")).slice(0, -1), value]),
  ];
  return html`
    ${ticket !== ticketThen &&
    html`<${Callout} tone="warning" title="The cartridge has been written since this was read.">
      <p>What follows may no longer be true.</p>
      <${Button} onPress=${again}>Inspect again<//>
    <//>`}
    <div id="conclusion"><${Conclusion} found=${found} /></div>
    <${Findings} found=${found} />
    ${found.channels.length > 0 && html`<h3>Channels over time</h3><${Timeline} found=${found} />`}
    <h3>The recording</h3>
    <${Facts} rows=${rows} />
  `;
}

/** @param {{name: string, volume: VolumeSummary, ticket: string, close: () => void}} props */
export function InspectionCard({ name, volume, ticket, close }) {
  const [readings, setReadings] = useState(0);
  const { reply } = useReply("/api/files", { find: name }, volume.version);
  const isGone = reply && !reply.files.some((file) => file.name === name);
  useEffect(() => document.getElementById("inspection-title")?.focus(), []);
  useEffect(() => void (isGone && close()), [isGone]);
  const tools = html`<a class="button" href=${linkTo("/api/files", name)} download>Download</a>
    <${Button} id="close-inspection" onPress=${close}>Back to the files<//>`;
  return html`<${Card} id="inspection" title=${name} tools=${tools}>
    <${Reading} key=${readings} name=${name} ticket=${ticket} again=${() => setReadings(readings + 1)} />
  <//>`;
}
