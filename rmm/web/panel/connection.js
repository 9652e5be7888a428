// Follows the module's state, and notices when the module has gone silent.

import { token } from "./api.js";
import { addToLog } from "./parts/log.js";
import { mediumOf, page, update } from "./store.js";

/** @import { State, StateChange } from "api" */

/** The module sends something each second. */
const SILENCE_MS = 3000;
const GIVE_UP_MS = 10_000;
const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 2000;

let hangUp = () => {};

/** Connects with the present token, in place of any earlier connection. */
export function connect(retryMs = FIRST_RETRY_MS) {
  hangUp();
  const socket = new WebSocket(`${location.origin.replace(/^http/, "ws")}/api/state?token=${token()}`);
  /** @type {number[]} */
  let timers = [];
  const setTimers = (/** @type {number[]} */ ...next) => {
    for (const timer of timers) clearTimeout(timer);
    timers = next;
  };
  const lose = () => update({ link: "lost" });
  const watch = () => setTimers(setTimeout(lose, SILENCE_MS), setTimeout(connect, GIVE_UP_MS));
  hangUp = () => {
    setTimers();
    socket.onmessage = null;
    socket.onclose = null;
    socket.close();
  };
  socket.onmessage = ({ data }) => {
    retryMs = FIRST_RETRY_MS;
    watch();
    take(JSON.parse(data));
  };
  socket.onclose = () => {
    lose();
    // A manual `rmm qualify` has ended for good, and its results are to stay.
    if (page.state?.qualify?.conclusion) return setTimers();
    setTimers(setTimeout(() => connect(Math.min(2 * retryMs, LAST_RETRY_MS)), retryMs));
  };
  watch();
}

/** @param {StateChange} change */
function take({ changed, log_begins, events }) {
  const before = page.state;
  const state = /** @type {State} */ ({ ...before, ...changed });
  const mustForget = before?.generation !== state.generation || before.unlocked !== state.unlocked;
  const isOtherMedium = mediumOf(before?.status.media.ticket ?? "") !== mediumOf(state.status.media.ticket);
  const log = log_begins ? new Map() : page.log;
  for (const event of events) addToLog(log, event);
  if (mustForget) Object.assign(page, { kept: new Map(), isShuttingDown: false });
  // An error may name a file, and is about the cartridge that was in.
  if ((mustForget || isOtherMedium) && page.message?.isError) page.message = null;
  if (!state.unlocked) page.question = null;
  update({ state, log, link: "live", lastHeard: new Date() });
}
