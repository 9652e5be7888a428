// The picture of the media, its files, its bad blocks and its reports.

import { Refusal, call, withToken } from "./api.js";
import { byId, bytes, make, part, show, table } from "./dom.js";
import { closeInspection, inspect } from "./inspection.js";

/** @typedef {import("./main.js").Status} Status */
/** @typedef {{used: number, file: number | null, bad: number, failed: number, faulty: number}} Cell */

const PAGE = 25;
const MAX_BLOCKS_LISTED = 20;
const [ERASING, SANITIZING, SANITIZED] = [3, 4, 12];
let offset = 0;

/**
 * @param {Cell} cell
 * @param {boolean} isSwept
 */
function look(cell, isSwept) {
  if (cell.failed > 0) return "failed";
  if (cell.bad > 0) return "bad";
  if (cell.faulty > 0) return "faulty";
  if (isSwept) return "swept";
  return cell.file === null ? "" : cell.file % 2 === 1 ? "file" : "file other";
}

/** @param {Status} status */
export async function refreshMedia({ media, state, progress, sanitize, state_warning }) {
  /** @type {{cells: Cell[], files: number | null, free_bytes: number | null}} */
  const { cells, files, free_bytes } = await call("/api/media");
  const swept = [ERASING, SANITIZING].includes(state) ? (cells.length * (progress ?? 0)) / 100 : 0;
  byId("map").classList.toggle("unknown", files === null);
  show("map", ...cells.map((cell, n) => make("i", { class: look(cell, n < swept), title: cell.file ? `File ${cell.file}` : "" })));
  const contents = files === null ? "no directory" : `${files} ${files === 1 ? "file" : "files"}, ${bytes(free_bytes ?? 0)} free`;
  // A plain pass has its lamp. One with exceptions must say them.
  const exceptions = state === SANITIZED && sanitize?.banner.startsWith("PASS,") ? `. Sanitize: ${sanitize.banner}` : "";
  const overlay = media.overlay ? ", an overlay on your files (a sanitize is a rehearsal)" : "";
  const size = `${bytes(media.capacity)}${media.read_only ? ", read-only" : overlay}: ${media.why_not ?? contents}`;
  show("media-summary", media.present ? size + exceptions : `There is no media: ${media.why_not}.`);
  show("media-warning", [media.warning, state_warning].flatMap((it) => (it ? [`Warning: ${it}.`] : [])).join(" "));
  byId("job").hidden = progress === null;
  part("progress", HTMLProgressElement).value = progress ?? 0;
  show("step", `${progress}%`, state === SANITIZING && sanitize ? `, step ${sanitize.step}` : "");

  /** @type {{id: number, circumstance: string, standing: string}[]} */
  let blocks = [];
  if (cells.some((cell) => cell.bad + cell.failed > 0)) {
    blocks = /** @type {{bad_block_table: typeof blocks}} */ (await call("/api/bad-blocks")).bad_block_table;
  }
  blocks.sort((a, b) => Number(b.standing === "failed") - Number(a.standing === "failed"));
  const row = (/** @type {typeof blocks[0]} */ it) => [it.id.toString(16).toUpperCase().padStart(8, "0"), it.circumstance, it.standing];
  const more = blocks.length > MAX_BLOCKS_LISTED ? `${blocks.length - MAX_BLOCKS_LISTED} more are in the report.` : "";
  const list = table(["Bad block (hex)", "Found by", "Standing"], blocks.slice(0, MAX_BLOCKS_LISTED).map(row), "");
  show("bad-blocks", blocks.length > 0 ? list : "", more);
}

/**
 * A link to each of the `names` at `path`.
 * @param {string} path
 * @param {string[]} names
 */
export function reportLinks(path, names) {
  return names.map((name) => make("a", { href: withToken(`${path}/${encodeURIComponent(name)}`), target: "_blank" }, name));
}

/** @param {number | undefined} passed The run whose pass still holds for the media that is in. */
export async function refreshReports(passed) {
  /** @type {{files: string[], keys: string[]}} */
  const { files, keys } = await call("/api/reports");
  const own = files.filter((name) => name.startsWith(`run-${String(passed).padStart(4, "0")}-pass.`));
  const others = files.filter((name) => !own.includes(name) && !name.endsWith(".sig")).slice(-6);
  const line = (/** @type {string} */ title, /** @type {string[]} */ names) => make("p", {}, title, ...reportLinks("/api/reports", names));
  const earlier = "Latest reports, which do not vouch for what the media holds now: ";
  show("reports", own.length > 0 ? line("Certificate: ", [...own, ...keys]) : "", others.length > 0 ? line(earlier, others) : "");
}

export async function refreshFiles() {
  /** @type {{name: string | null, total: number, faults: string[], files: {name: string, size: number, created: string | null}[]}} */
  let volume;
  try {
    volume = await call(`/api/files?offset=${offset}&limit=${PAGE}`);
  } catch (error) {
    if (!(error instanceof Refusal) || error.status === 401) throw error;
    byId("pages").hidden = true;
    closeInspection();
    show("files-title", "Files");
    return show("files", make("p", { class: "quiet" }, `No files now: ${error.message}.`));
  }
  if (offset >= volume.total) offset = 0;
  const rows = volume.files.map(({ name, size, created }, n) => [
    String(offset + n + 1),
    make("a", { href: withToken(`/api/files/${encodeURIComponent(name)}`) }, name),
    bytes(size),
    created?.slice(0, 19).replace("T", " ") ?? "",
    make("button", { "data-file": name, "aria-label": `Inspect ${name}` }, "Inspect"),
  ]);
  const faults = volume.faults.slice(0, 5).map((fault) => make("p", { class: "warning" }, `Directory fault: ${fault}`));
  show("files-title", volume.name ? `Files of “${volume.name}”` : "Files");
  show("files", table(["No.", "Name", "Size", "Created", "Contents"], rows, "There are no files."), ...faults);
  byId("pages").hidden = volume.total <= PAGE;
  part("earlier", HTMLButtonElement).disabled = offset === 0;
  part("later", HTMLButtonElement).disabled = offset + PAGE >= volume.total;
}

/** @param {() => void} refresh */
export function setUpFiles(refresh) {
  byId("files").addEventListener("click", ({ target }) => {
    if (target instanceof HTMLElement && target.dataset.file !== undefined) inspect(target.dataset.file);
  });
  byId("close-inspection").addEventListener("click", closeInspection);
  for (const [id, step] of Object.entries({ earlier: -PAGE, later: PAGE })) {
    byId(id).addEventListener("click", () => {
      offset = Math.max(0, offset + step);
      refresh();
    });
  }
}
