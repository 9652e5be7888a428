// The module's API, and the token for it.

const KEY = "rmm-token";

/** Takes the token out of the start-up link, so that it stays out of the history and off the screen. */
export function adoptToken() {
  const given = new URLSearchParams(location.search).get("token");
  if (given !== null) {
    setToken(given);
    history.replaceState(null, "", "/");
  }
}

/** @param {string} text */
export function setToken(text) {
  sessionStorage.setItem(KEY, text.replace(/^.*token=/, "").replace(/[^\w.-]/g, ""));
}

export function token() {
  return sessionStorage.getItem(KEY) ?? "";
}

/**
 * For a link or an event stream, which can send no header.
 * @param {string} path
 */
export function withToken(path) {
  return `${path}?token=${token()}`;
}

export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * @template T
 * @param {string} path
 * @param {string} [method]
 * @param {object} [body]
 * @param {AbortSignal} [signal]
 * @returns {Promise<T>}
 */
export async function call(path, method = "GET", body = undefined, signal = AbortSignal.timeout(30_000)) {
  const headers = { Authorization: `Bearer ${token()}` };
  const response = await fetch(path, { method, headers, body: JSON.stringify(body), signal });
  const answer = await response.json();
  if (!response.ok) throw new Refusal(response.status, answer.error);
  return answer;
}
