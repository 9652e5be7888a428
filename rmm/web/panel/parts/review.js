// The review of the blocks that a sanitize could not erase.

import { Refusal, linkTo, post, report, request } from "../api.js";
import { blockName, counted, number, someOf } from "../format.js";
import { kept } from "../store.js";
import { ask } from "./question.js";
import { OPERATOR } from "./questions.js";
import { Action, Button, Callout, Card, html } from "./widgets.js";

/** @import { BadBlock, Records, State } from "api" */
/** @typedef {{sha256?: string, summary: string, dump: string, isTicked: boolean}} Reading */

const SYNC = 0xeb25;
const HEADER = 24;
const LINE = 16;
const MAX_LINES = 200;
const CAUSES = { "erase-failure": "an erase failed", "write-failure": "a write failed", "read-failure": "a read failed", "data-error": "it gave other data than were written" };

/** @param {number} byte */
function hex(byte) {
  return byte.toString(16).toUpperCase().padStart(2, "0");
}

/**
 * Counts the packet headers of Chapter 10: a sync pattern, and a sum of eleven words that is right.
 * @param {Uint8Array} data
 */
function packetHeaders(data) {
  const word = (/** @type {number} */ at) => data[at] | (data[at + 1] << 8);
  let count = 0;
  for (let at = 0; at + HEADER <= data.length; at += 1) {
    if (word(at) !== SYNC) continue;
    let sum = 0;
    for (let n = 0; n < HEADER - 2; n += 2) sum += word(at + n);
    if ((sum & 0xffff) === word(at + HEADER - 2)) count += 1;
  }
  return count;
}

/** @param {Uint8Array} data */
function describe(data) {
  const counts = new Array(256).fill(0);
  for (const byte of data) counts[byte] += 1;
  const commonest = counts.indexOf(Math.max(...counts));
  const others = data.length - counts[commonest];
  if (others === 0) return `All its ${counted(data.length, "byte")} are ${hex(commonest)}.`;
  const headers = packetHeaders(data);
  const judgement = headers > 0 ? `This is recorded data: it has ${counted(headers, "packet header")}.` : "It has no packet header, but may still be recorded data.";
  return `${number(others)} of its ${counted(data.length, "byte")} ${others === 1 ? "differs" : "differ"} from ${hex(commonest)}. ${judgement}`;
}

/**
 * The bytes in hex and as text. A line that repeats the one before it is left out.
 * @param {Uint8Array} data
 */
function dump(data) {
  const lines = [];
  let previous = "";
  for (let offset = 0; offset < data.length; offset += LINE) {
    if (lines.length >= MAX_LINES) return [...lines, "There is more. Download the block to see it all."].join("\n");
    const line = [...data.subarray(offset, offset + LINE)];
    const digits = line.map(hex).join(" ");
    const text = line.map((byte) => (byte >= 32 && byte < 127 ? String.fromCharCode(byte) : ".")).join("");
    if (digits !== previous) lines.push(`${offset.toString(16).padStart(6, "0")}  ${digits}  ${text}`);
    else if (lines.at(-1) !== "(the same again)") lines.push("(the same again)");
    previous = digits;
  }
  return lines.join("\n");
}

/**
 * @param {number} id
 * @returns {Promise<Reading>}
 */
async function read(id) {
  try {
    const response = await request("GET", `/api/failed-blocks/${id}`);
    const body = await response.arrayBuffer().catch(() => null);
    if (!body) throw new Refusal(0);
    const data = new Uint8Array(body);
    return { sha256: response.headers.get("x-content-sha256") ?? "", summary: describe(data), dump: dump(data), isTicked: false };
  } catch (error) {
    if (!(error instanceof Refusal && error.status === 500)) throw error;
    return { summary: `${error.message} Nothing shows what it still holds.`, dump: "", isTicked: false };
  }
}

/** @param {{id: number, sha256?: string}[]} blocks */
function accept(blocks) {
  ask({
    verb: "Accept",
    word: "ACCEPT",
    title: (cartridge) => `Accept ${counted(blocks.length, "block")} of ${cartridge}?`,
    consequences: () => [
      `You state that nothing of value is in ${someOf(blocks.slice(0, 8).map(({ id }) => blockName(id)), blocks.length)}.`,
      "What they hold stays on the disk. The certificate lists them under your name, and this cannot be undone.",
    ],
    isTiedTo: "once",
    fields: [{ ...OPERATOR, rule: "It is needed. Up to 200 characters.", isNeeded: true }],
    whyNot: (state) => state.actions.accept,
    send: async ({ operator }, ticket) => void (await post("/api/accept", { ticket, operator, blocks })),
  });
}

/** @param {{state: State, records: Records}} props */
export function Review({ state, records }) {
  const [readings, setReadings] = kept(`review ${state.status.media.ticket}`, /** @type {Map<number, Reading>} */ (new Map()));
  const set = (/** @type {number} */ id, /** @type {Reading} */ reading) => setReadings(readings.set(id, reading));
  const blocks = records.failed_blocks;
  const readEach = async (/** @type {BadBlock[]} */ wanted) => {
    for (const { id } of wanted) set(id, await read(id));
  };
  const row = (/** @type {BadBlock} */ block) => {
    const { id, board, chip } = block;
    const reading = readings.get(id);
    return html`<li key=${id}><div class="grow">
      <div class="card-head">
        <div>
          <p class="name">Block ${blockName(id)}</p>
          <p class="quiet">Board ${board}, chip ${chip}, block ${block.block}: ${CAUSES[block.circumstance]}</p>
        </div>
        <${Button} data-read=${id} onPress=${() => report(readEach([block]))} aria-label="Read block ${blockName(id)}">Read<//>
      </div>
      ${reading &&
      html`<p>${reading.summary} ${reading.dump && html`<a href=${linkTo("/api/failed-blocks", String(id))} download="block-${blockName(id)}.bin">Download</a>`}</p>
        ${reading.dump && html`<pre class="screen dump" tabindex="0" role="group" aria-label="The bytes of block ${blockName(id)}">${reading.dump}</pre>`}
        <label class="tick">
          <input type="checkbox" data-tick=${id} checked=${reading.isTicked} onChange=${() => set(id, { ...reading, isTicked: !reading.isTicked })} />
          Block ${blockName(id)} holds nothing of value
        </label>`}
    </div></li>`;
  };
  const ticked = blocks.filter(({ id }) => readings.get(id)?.isTicked).map(({ id }) => ({ id, sha256: readings.get(id)?.sha256 }));
  const unread = blocks.filter(({ id }) => !readings.has(id));
  const rest = records.failed_block_count - blocks.length;
  const tools = unread.length > 1 && html`<${Button} onPress=${() => report(readEach(unread))}>Read these ${unread.length}<//>`;
  return html`<${Card} id="review" title="Blocks that could not be erased" tools=${tools}>
    <p>Data may remain in each. Read it, and judge what it holds. The run goes on once every block is accepted. If one holds anything of value, accept nothing: sanitize again, or destroy the cartridge.</p>
    ${records.obstacles.map((text) => html`<${Callout} tone="fault"><p>${text}</p><//>`)}
    <ul class="rows">${blocks.map(row)}</ul>
    ${rest > 0 && html`<p class="quiet">${number(rest)} more follow, once these are accepted. The report lists them all.</p>`}
    <${Action} id="accept" kind="danger" label="Accept…" does="Accepts ${counted(ticked.length, "block")} in your name."
      whyNot=${state.actions.accept ?? (ticked.length === 0 ? (readings.size === 0 ? "Read a block, and tick it first." : "No block is ticked.") : null)} onPress=${() => accept(ticked)} />
  <//>`;
}
