// Requests to the module, and the token for them.

import { useEffect, useRef, useState } from "preact/hooks";
import { sentence } from "./format.js";
import { say, update } from "./store.js";

/** @import { Reply, paths } from "api" */

/**
 * @template {keyof paths} P
 * @typedef {paths[P] extends {post: {requestBody: {content: {"application/json": infer B}}}} ? B : never} BodyOf
 */
/**
 * @template Operation
 * @typedef {Operation extends {responses: {200: {content: {"application/json": infer R}}}} ? R : unknown} ReplyOf
 */

const TOKEN_KEY = "rmm-token";
const NO_ANSWER = "The module did not answer. Check the connection, and look whether it has been done before you try again.";

/** Takes the token out of the start-up link, so that it stays out of the history and off the screen. */
export function adoptToken() {
  const given = new URLSearchParams(location.search).get("token");
  if (given === null) return;
  setToken(given);
  history.replaceState(null, "", location.pathname);
}

/** @param {string} text The token, or a whole link that has it. */
export function setToken(text) {
  sessionStorage.setItem(TOKEN_KEY, text.replace(/^.*token=/, "").replace(/[^\w.-]/g, ""));
}

export function token() {
  return sessionStorage.getItem(TOKEN_KEY) ?? "";
}

/**
 * The address of one of a route's files, for a link, which can send no header.
 * @param {string} route
 * @param {string[]} names
 */
export function linkTo(route, ...names) {
  return `${[route, ...names.map(encodeURIComponent)].join("/")}?token=${token()}`;
}

/** A request that the module has refused, or has not answered. Its message is a sentence for the user. */
export class Refusal extends Error {
  /**
   * @param {number} status 0 if there was no answer.
   * @param {string} [cause]
   */
  constructor(status, cause) {
    const busy = "The module has too many connections. Close some, and try again.";
    super(cause ? sentence(cause) : status === 503 ? busy : NO_ANSWER);
    this.status = status;
  }
}

/** @param {unknown} error */
export function textOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/**
 * @param {string} method
 * @param {string} path
 * @param {unknown} [body] A file, or a value to send as JSON.
 * @param {AbortSignal} [signal]
 */
export async function request(method, path, body, signal) {
  const headers = { Authorization: `Bearer ${token()}` };
  const sent = body instanceof Blob ? body : JSON.stringify(body);
  const response = await fetch(path, { method, headers, body: sent, signal }).catch(() => null);
  if (response?.ok) return response;
  const answer = await response?.json().catch(() => null);
  throw new Refusal(response?.status ?? 0, answer?.error);
}

/** @param {Response} response */
function jsonOf(response) {
  return response.json().catch(() => Promise.reject(new Refusal(0)));
}

/**
 * @template {keyof paths} P
 * @param {P} path
 * @param {BodyOf<P>} body
 * @returns {Promise<ReplyOf<paths[P]["post"]>>}
 */
export async function post(path, body) {
  return jsonOf(await request("POST", path, body));
}

/**
 * Sends a dot command, and fails with the meaning of an error code.
 * @param {string} text
 * @param {string} [ticket]
 * @returns {Promise<Reply>}
 */
export async function command(text, ticket) {
  const reply = await post("/api/command", { command: text, ticket });
  if (!reply.ok) throw new Refusal(409, reply.meaning ?? reply.reply);
  return reply;
}

/**
 * Waits for an action, and shows why it has failed, or else `done`.
 * @param {Promise<unknown>} action
 * @param {string} [done]
 */
export async function report(action, done) {
  update({ message: null });
  try {
    await action;
    if (done) say(done);
  } catch (error) {
    say(textOf(error), true);
  }
}

/**
 * Fetches a route, and again whenever its parameters or `version` change. The last reply stands until the next has
 * come, so a component that must forget it needs a key.
 * @template {keyof paths} P
 * @param {P} route
 * @param {Record<string, string | number>} parameters `name` goes into the path, and the rest into the query.
 * @param {unknown} version
 * @returns {{reply?: ReplyOf<paths[P]["get"]>, error?: string, retry: () => void}}
 */
export function useReply(route, { name, ...query }, version) {
  const search = new URLSearchParams(Object.entries(query).map(([key, value]) => [key, String(value)]));
  const path = `${route.replace("{name}", encodeURIComponent(name))}?${search}`;
  const [outcome, setOutcome] = useState({});
  const [tries, setTries] = useState(0);
  const order = useRef({ asked: 0, shown: 0, unmounted: new AbortController() }).current;
  useEffect(() => () => order.unmounted.abort(), []);
  useEffect(() => {
    const number = ++order.asked;
    const show = (/** @type {object} */ next) => {
      if (number < order.shown) return;
      order.shown = number;
      setOutcome(next);
    };
    request("GET", path, undefined, order.unmounted.signal)
      .then(jsonOf)
      .then((reply) => show({ reply }), (error) => show({ error: textOf(error) }));
  }, [path, version, tries]);
  const retry = () => {
    setOutcome({});
    setTries(tries + 1);
  };
  return { ...outcome, retry };
}
