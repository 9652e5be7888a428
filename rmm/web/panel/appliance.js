// The USB disks, the machine, and the reports of disks that have gone.

import { call } from "./api.js";
import { byId, bytes, confirmed, make, notify, part, show, table } from "./dom.js";
import { reportLinks } from "./media.js";
import { PATIENT, shown } from "./operator.js";

/** @typedef {{id: string, path: string, model: string, serial: string | null, size: number, contents: string, served: boolean, ejected: boolean}} Disk */

/** @param {Disk} disk */
function row({ id, path, model, serial, size, contents, served, ejected }) {
  const name = `${model || path} ${serial ?? "(no serial number)"}`;
  return [
    make("span", { class: served ? "served" : "" }, name),
    served ? "Served" : ejected ? "Ejected: it can be pulled" : contents,
    bytes(size),
    make("button", served ? { id: "eject" } : { "data-disk": id, "aria-label": `Use ${name}` }, served ? "Eject" : "Use"),
  ];
}

export async function refreshAppliance() {
  /** @type {{disks: Disk[] | null, controls_machine: boolean, time: string, time_is_known: boolean}} */
  const { disks, controls_machine, time, time_is_known } = await call("/api/appliance");
  byId("appliance").hidden = disks === null && !controls_machine;
  show("disks", disks ? table(["USB disk", "Contents", "Size", "Action"], disks.map(row), "No USB disk is plugged in.") : "");
  const doubt = `Reports are dated by the machine's clock, which says ${time.slice(0, 16).replace("T", " ")} UTC and has no battery or time server.`;
  show("machine-time", time_is_known ? "" : doubt);
  byId("machine").hidden = !controls_machine;
  byId("set-clock").hidden = time_is_known;
  byId("archive").hidden = disks === null;
  if (part("archive", HTMLDetailsElement).open) await refreshArchive();
}

async function refreshArchive() {
  /** @type {{disks: {folder: string, files: string[], keys: string[]}[]}} */
  const { disks } = await call("/api/archive");
  const rows = disks.map(({ folder, files, keys }) => [
    folder,
    make("div", {}, ...reportLinks(`/api/archive/${encodeURIComponent(folder)}`, [...files, ...keys])),
  ]);
  show("archived", table(["Disk", "Reports"], rows, "No disk has been sanitized here."));
}

/** @param {string} id */
async function choose(id) {
  const consequence = "Every host that reaches the module can then read it and overwrite it. A disk that is served now is ejected.";
  if (await confirmed("Serve this disk?", consequence)) await call("/api/appliance/choose", "POST", { id }, PATIENT);
}

async function shutDown() {
  if (!(await confirmed("Shut the machine down?", "To start it again, take its power away and give it back."))) return "";
  await call("/api/appliance/shutdown", "POST", {}, PATIENT);
  return "The machine is shutting down. Wait until its lamps are still before you take the power away.";
}

/** @param {() => void} refresh */
export function setUpAppliance(refresh) {
  const follow = (/** @type {Promise<unknown>} */ order) => order.then(() => notify("")).then(refresh, notify);
  byId("disks").addEventListener("click", ({ target }) => {
    if (!(target instanceof HTMLButtonElement)) return;
    follow(target.dataset.disk ? choose(target.dataset.disk) : call("/api/appliance/eject", "POST", { ticket: shown.ticket }, PATIENT));
  });
  byId("set-clock").addEventListener("click", () => follow(call("/api/appliance/clock", "POST", { time: new Date().toISOString() })));
  byId("shut-down").addEventListener("click", () => shutDown().then(notify, notify));
}
