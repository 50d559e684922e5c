// The client: a snapshot that one timer keeps fresh, and an outbox that another empties.
// The interface is documented in index.d.ts.

import process from "node:process";

import { Endpoint, failure } from "./http.js";
import { Outbox, within } from "./outbox.js";
import { Recipe, idText } from "./recipe.js";

const FIRST_SNAPSHOT_RETRY_MS = 1000;
const MAX_SEGMENTS = 32;
const DEFAULTS = {
  pollIntervalMs: 5000,
  flushIntervalMs: 1000,
  batchSize: 5000,
  bufferSize: 200_000,
  timeoutMs: 10_000,
};

// The timers do not keep a process alive, so a script that ends without closing is flushed here.
const openClients = new Set();
process.on("beforeExit", () => openClients.forEach((client) => client.close()));

export class Client {
  #endpoint;
  #outbox;
  #settings;
  #control;
  #onError;
  #recipe;
  #firstPoll;
  #pollTimer;
  #flushTimer;
  #refreshing = Promise.resolve();
  #etag = null;
  #confirmedAt = null;
  #pollError = null;
  #invalid = 0;

  constructor({ url, apiKey, experiment, control = "control", snapshot, onError = warn, ...settings }) {
    this.#settings = withDefaults(settings);
    this.#endpoint = new Endpoint(url, apiKey, experiment);
    this.#outbox = new Outbox(this.#endpoint, this.#settings, (error) => this.#report(error));
    this.#control = Object.freeze({ arm: control, probability: null, config: null, enrolled: false, revision: null });
    this.#onError = onError;
    this.#recipe = snapshot ? new Recipe(snapshot) : null;
    openClients.add(this);
    this.#firstPoll = this.#keepPolling();
    this.#flushTimer = setInterval(() => this.#outbox.sendWaiting(), this.#settings.flushIntervalMs).unref();
  }

  async ready(timeoutMs = 2000) {
    await within(timeoutMs, this.#firstPoll);
    return this.#recipe !== null;
  }

  assign(clusterId, unitIds, options) {
    try {
      return this.#assign(clusterId, asArray(unitIds), options ?? {});
    } catch (error) {
      this.#countInvalid(1, error);
      return [];
    }
  }

  assignOne(clusterId, unitId, options) {
    return this.assign(clusterId, [unitId], options)[0] ?? this.#recipe?.default ?? this.#control;
  }

  get snapshot() {
    return this.#recipe?.snapshot ?? null;
  }

  get stats() {
    const { buffered, sent, dropped, rejected, lastError } = this.#outbox;
    return {
      buffered,
      sent,
      dropped,
      rejected,
      invalid: this.#invalid,
      snapshotAgeMs: this.#confirmedAt === null ? null : performance.now() - this.#confirmedAt,
      lastError: this.#pollError ?? lastError,
    };
  }

  refresh() {
    // In turn, so that a slow answer cannot replace a newer one.
    this.#refreshing = this.#refreshing.then(() => this.#refresh());
    return this.#refreshing;
  }

  flush(timeoutMs = 5000) {
    return this.#outbox.flush(timeoutMs);
  }

  async close(timeoutMs = 5000) {
    openClients.delete(this);
    clearTimeout(this.#pollTimer);
    clearInterval(this.#flushTimer);
    const flushed = await this.flush(timeoutMs);
    if (!flushed) this.#report(new Error(`Closed with ${this.#outbox.buffered} exposures unsent.`));
    this.#outbox.abandon();
    return flushed;
  }

  #assign(clusterId, ids, { segments, log = true }) {
    const recipe = this.#recipe;
    if (!recipe) return ids.map(() => this.#control);
    const [cluster, texts] = [idText(clusterId), ids.map(idText)];
    const units = cluster ? texts.filter(Boolean) : [];
    if (units.length < ids.length) {
      const reason = "An id is a safe integer, a BigInt, or 1 to 256 bytes of text, no NUL.";
      this.#countInvalid(ids.length - units.length, new TypeError(reason));
    }
    const assignments = units.length ? recipe.assign(cluster, units) : null;
    if (!assignments) return ids.map(() => recipe.default);
    if (log) this.#outbox.add({ cluster, units, assignments, at: Date.now(), segments: validSegments(segments) });
    let next = 0;
    return texts.map((text) => (text ? assignments[next++] : recipe.default));
  }

  #countInvalid(units, error) {
    const first = !this.#invalid;
    this.#invalid += units;
    if (first) this.#report(error);
  }

  async #keepPolling() {
    await this.refresh();
    if (!openClients.has(this)) return;
    const pause = Math.min(this.#settings.pollIntervalMs, this.#recipe ? Infinity : FIRST_SNAPSHOT_RETRY_MS);
    this.#pollTimer = setTimeout(() => void this.#keepPolling(), pause).unref();
  }

  async #refresh() {
    try {
      const headers = this.#etag ? { "if-none-match": this.#etag } : {};
      const reply = await this.#endpoint.request("snapshot", headers, this.#settings.timeoutMs);
      if (reply.status === 200) {
        this.#recipe = new Recipe(JSON.parse(reply.text));
        this.#etag = reply.headers.get("etag");
      } else if (reply.status !== 304) {
        throw failure(reply);
      }
    } catch (error) {
      if (this.#pollError === null) this.#report(error);
      this.#pollError = String(error);
      return false;
    }
    [this.#confirmedAt, this.#pollError] = [performance.now(), null];
    return true;
  }

  async #report(error) {
    try {
      await this.#onError(error);
    } catch {
      // A faulty handler must not reach playback either.
    }
  }
}

function warn(error) {
  console.warn(`mixwell-client: ${error}${error.cause ? ` (${error.cause})` : ""}`);
}

function withDefaults(settings) {
  const given = Object.entries(settings).filter(([, value]) => value !== undefined);
  for (const [name, value] of given) {
    if (!Object.hasOwn(DEFAULTS, name)) throw new TypeError(`there is no option named ${name}`);
    if (!(value > 0 && value < 2 ** 31)) throw new RangeError(`${name} must be above zero and below 2³¹`);
  }
  return { ...DEFAULTS, ...Object.fromEntries(given) };
}

/** A lone id is one unit, not a unit for each of its letters. */
function asArray(unitIds) {
  return typeof unitIds === "object" && unitIds?.[Symbol.iterator] ? [...unitIds] : [unitIds];
}

/** A copy, since the caller may reuse its object, less what would make the server refuse the exposure. */
function validSegments(segments) {
  if (typeof segments !== "object" || segments === null) return undefined;
  const text = (value) => (typeof value === "boolean" ? String(value) : idText(value));
  const pairs = Object.entries(segments).map((pair) => pair.map(text));
  return Object.fromEntries(pairs.filter(([name, value]) => name && value).slice(0, MAX_SEGMENTS));
}
