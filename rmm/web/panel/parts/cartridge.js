// The cartridge: its name, its size and the picture of what it holds; and an appliance's USB disks.

import { command, post, report } from "../api.js";
import { bytes } from "../format.js";
import { page, say } from "../store.js";
import { ask } from "./question.js";
import { initializeQuestion } from "./questions.js";
import { Action, Badge, Button, Facts, html } from "./widgets.js";

/** @import { CellKind, Disk, State } from "api" */

const IDLE = 1;
const POLL_MS = 300;

/** @type {Record<CellKind, string>} */
const LEGEND = {
  "odd-file": "Files",
  "even-file": "Files",
  free: "Free",
  unknown: "Not known",
  faulty: "Simulated fault",
  "mapped-out": "Bad block",
  failed: "Not erased",
};

/** @param {Disk} disk */
function diskName({ model, path, serial }) {
  return `${model || path} ${serial ?? "(no serial number)"}`;
}

/** @param {State} state */
export function cartridgeName({ appliance, contents, status }) {
  const disk = appliance?.disks?.find((it) => it.served);
  const volume = contents?.volume?.name ? `“${contents.volume.name}”` : "the cartridge";
  return disk ? `${volume} on ${diskName(disk)}` : `${volume} in ${status.product} ${status.serial}`;
}

/** @param {{state: State}} props */
export function UsageMap({ state: { map, contents } }) {
  if (map.length === 0) return html`<div class="map"></div>`;
  const isFilled = contents?.volume?.has_completion_file;
  const look = (/** @type {CellKind} */ holds) => (isFilled && holds === "odd-file" ? "filler" : holds);
  const legend = { ...LEGEND, filler: "The sanitize's filler" };
  const kinds = new Map(map.map(({ holds }) => [legend[look(holds)], holds === "even-file" ? "odd-file" : look(holds)]));
  return html`<div class="map" role="img" aria-label="The cartridge from start to end">
      ${map.map(({ holds, cells }) => html`<i class=${look(holds)} style=${{ flexGrow: cells }}></i>`)}
    </div>
    <ul class="legend">${[...kinds].map(([name, holds]) => html`<li><i class=${holds}></i>${name}</li>`)}</ul>`;
}

/** @param {{state: State}} props */
export function CartridgeFacts({ state }) {
  const { media } = state.status;
  if (!media.present) return html`<p class="quiet">There is no cartridge.</p>`;
  const volume = state.contents?.volume;
  const disk = state.appliance?.disks?.find((it) => it.served);
  const rows = [
    disk && ["Disk", diskName(disk)],
    volume && ["Volume", volume.name || "It has no name"],
    ["Size", volume && !volume.has_completion_file ? `${bytes(media.capacity)}, ${bytes(volume.free_bytes)} free` : bytes(media.capacity)],
    media.read_only && ["Access", "Read-only"],
    media.overlay && !media.read_only && ["Access", "Your files are never written. Changes last until the module stops."],
  ];
  return html`<${UsageMap} state=${state} /><${Facts} rows=${rows} />`;
}

/** @param {{state: State}} props */
export function InitializeAction({ state: { contents, actions } }) {
  const initialize = () => ask(initializeQuestion(async (_, ticket) => void (await command(".INITIALIZE", ticket))));
  return (
    contents?.volume?.has_completion_file &&
    html`<${Action} id="initialize" label="Initialize…" does="Drops the sanitize's filler, so that the cartridge can be used again." whyNot=${actions.initialize} onPress=${initialize} />`
  );
}

/** A self-test that passes leaves no trace in the top line, so its end is told. One that fails is in the top line. */
export async function awaitSelfTest() {
  let status;
  do {
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    status = page.link === "live" ? page.state?.status : undefined;
  } while (status && status.progress !== null);
  const hasFailedBit = ((status?.health ?? 1) & 1) !== 0;
  if (status?.state === IDLE && !hasFailedBit) say("The self-test has passed.");
}

/** @param {State} state */
export function eject(state) {
  return report(post("/api/appliance/eject", { ticket: state.status.media.ticket }), "The disk is ejected, and can be pulled.");
}

/** @param {Disk} disk */
function choose(disk) {
  const isPlugged = (/** @type {State} */ state) => state.appliance?.disks?.some(({ id }) => id === disk.id);
  ask({
    verb: "Use this disk",
    title: () => `Serve ${diskName(disk)}?`,
    consequences: (state) => [
      `It has ${bytes(disk.size)}. Every host that reaches the module can then read it and overwrite it.`,
      state.status.media.present && "The disk that is served now is ejected.",
    ],
    whyNot: (state) => (isPlugged(state) ? state.actions.remove : "That disk has been pulled."),
    send: async () => void (await post("/api/appliance/choose", { id: disk.id })),
  });
}

/** @param {{state: State}} props */
export function Disks({ state }) {
  const disks = state.appliance?.disks ?? [];
  const whyNot = state.actions.remove;
  const row = (/** @type {Disk} */ disk) => {
    const [label, onPress] = disk.served ? ["Eject", () => eject(state)] : ["Use…", () => choose(disk)];
    return html`<li key=${disk.id}>
      <div class="grow">
        <p class="name">${diskName(disk)} ${disk.served && html`<${Badge} tone="good">Served<//>`}</p>
        <p class="quiet">${[bytes(disk.size), disk.ejected ? "Ejected: it can be pulled" : disk.contents].filter(Boolean).join(" · ")}</p>
      </div>
      <${Button} key=${label} isOff=${whyNot} onPress=${onPress} aria-label="${label} ${diskName(disk)}">${label}<//>
    </li>`;
  };
  if (disks.length === 0) return html`<p class="quiet">No USB disk is plugged in.</p>`;
  return html`<ul class="rows">${disks.map(row)}</ul>
    ${whyNot ? html`<p class="why-not">${whyNot}</p>` : disks.some((it) => it.served) && html`<p class="quiet">Eject writes everything out, so that you can pull the disk.</p>`}`;
}
