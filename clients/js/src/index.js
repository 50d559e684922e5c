// The client: a snapshot that one timer keeps fresh, and two outboxes that another empties.
// The interface is documented in index.d.ts.

import { randomUUID } from "node:crypto";
import process from "node:process";

import { Endpoint, failure } from "./http.js";
import { Outbox, within } from "./outbox.js";
import { Recipe } from "./recipe.js";
import { covariate, idText, milliseconds, number, segment, validLabels } from "./values.js";

const FIRST_SNAPSHOT_RETRY_MS = 1000;
const ASSIGN_OPTIONS = ["segments", "attributes", "covariates", "startedAt", "log"];
const TRACK_OPTIONS = ["unitId", "value", "id", "at"];
const ID_RULE = "An id is a safe integer, a BigInt, or 1 to 256 bytes of text with no NUL.";
const DEFAULTS = {
  pollIntervalMs: 5000,
  flushIntervalMs: 1000,
  batchSize: 5000,
  bufferSize: 200_000,
  timeoutMs: 10_000,
};

const openClients = new Set();

export class Client {
  // The timers do not keep a process alive, so a script that ends without closing is flushed here. The client
  // stays open, since the process may go on: AWS Lambda waits for this event after each invocation.
  static {
    process.on("beforeExit", () => openClients.forEach((client) => client.#flushWhatIsNew()));
  }

  #endpoint;
  #route;
  #exposures;
  #events;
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
  #warned = new Set();
  #addedSinceIdle = false;

  constructor({ url, apiKey, experiment, control = "control", snapshot, onError = warn, ...settings }) {
    this.#settings = withDefaults(settings);
    if (!experiment) throw new TypeError("experiment must be the experiment's key");
    this.#endpoint = new Endpoint(url, apiKey);
    this.#route = `experiments/${encodeURIComponent(experiment)}`;
    const outbox = (route) => new Outbox(this.#endpoint, route, this.#settings, (error) => this.#report(error));
    [this.#exposures, this.#events] = [outbox(`${this.#route}/exposures`), outbox("events")];
    const unenrolled = { probability: null, config: null, enrolled: false, revision: null };
    this.#control = Object.freeze({ arm: control, ...unenrolled, reason: "no_snapshot" });
    this.#onError = onError;
    this.#recipe = snapshot ? new Recipe(snapshot) : null;
    openClients.add(this);
    this.#firstPoll = this.#keepPolling();
    const send = () => this.#outboxes.forEach((outbox) => outbox.sendWaiting());
    this.#flushTimer = setInterval(send, this.#settings.flushIntervalMs).unref();
  }

  async ready(timeoutMs = 2000) {
    await within(timeoutMs, this.#firstPoll);
    return this.#recipe !== null;
  }

  assign(clusterId, unitIds, options) {
    try {
      return this.#assign(clusterId, asArray(unitIds), this.#options("assign", options, ASSIGN_OPTIONS));
    } catch (error) {
      this.#countInvalid(1, error);
      return [];
    }
  }

  assignOne(clusterId, unitId, options) {
    return this.assign(clusterId, [unitId], options)[0] ?? this.#recipe?.invalidId ?? this.#control;
  }

  track(name, clusterId, options) {
    try {
      this.#track(name, clusterId, this.#options("track", options, TRACK_OPTIONS));
    } catch (error) {
      this.#countInvalid(1, error);
    }
  }

  get snapshot() {
    return this.#recipe?.snapshot ?? null;
  }

  get stats() {
    const { buffered, sent, dropped, rejected, lastError } = this.#exposures;
    return {
      buffered,
      sent,
      dropped,
      rejected,
      invalid: this.#invalid,
      snapshotAgeMs: this.#confirmedAt === null ? null : performance.now() - this.#confirmedAt,
      lastError: this.#pollError ?? lastError ?? this.#events.lastError,
      eventsBuffered: this.#events.buffered,
      eventsSent: this.#events.sent,
      eventsDropped: this.#events.dropped,
      eventsRejected: this.#events.rejected,
    };
  }

  refresh() {
    // In turn, so that a slow answer cannot replace a newer one.
    this.#refreshing = this.#refreshing.then(() => this.#refresh());
    return this.#refreshing;
  }

  async flush(timeoutMs = 5000) {
    return (await Promise.all(this.#outboxes.map((outbox) => outbox.flush(timeoutMs)))).every(Boolean);
  }

  async close(timeoutMs = 5000) {
    openClients.delete(this);
    clearTimeout(this.#pollTimer);
    clearInterval(this.#flushTimer);
    const flushed = await this.flush(timeoutMs);
    if (!flushed) this.#reportUnsent("Closed");
    this.#outboxes.forEach((outbox) => outbox.abandon());
    return flushed;
  }

  get #outboxes() {
    return [this.#exposures, this.#events];
  }

  /** Once for each new call, or a server that is down would keep the process from ever ending. */
  async #flushWhatIsNew() {
    if (!this.#addedSinceIdle) return;
    this.#addedSinceIdle = false;
    if (!(await this.flush())) this.#reportUnsent("The process may end");
  }

  #reportUnsent(what) {
    for (const { buffered, name } of this.#outboxes) {
      if (buffered) this.#report(new Error(`${what} with ${buffered} ${name} unsent.`));
    }
  }

  #assign(clusterId, ids, options) {
    const recipe = this.#recipe;
    if (!recipe) return ids.map(() => this.#control);
    const cluster = idText(clusterId);
    const texts = ids.map((id) => cluster && idText(id));
    const units = texts.filter(Boolean);
    if (units.length < ids.length) this.#countInvalid(ids.length - units.length, new TypeError(ID_RULE));
    if (!units.length) return ids.map(() => recipe.invalidId);
    const { segments, attributes, startedAt, log = true } = options;
    const now = Date.now();
    const began = this.#time("startedAt", startedAt, now);
    const assignments = recipe.assign(cluster, units, merged(segments, attributes), began);
    if (log && assignments[0].enrolled) this.#expose(cluster, units, assignments, now, began, options);
    let next = 0;
    return texts.map((text) => (text ? assignments[next++] : recipe.invalidId));
  }

  #expose(cluster_id, units, assignments, now, began, options) {
    const warn = (message) => this.#warnOnce(message);
    const segments = validLabels("segments", options.segments, segment, warn);
    const covariates = validLabels("covariates", options.covariates, covariate, warn);
    this.#addedSinceIdle = true;
    this.#exposures.add(units.length, () => {
      const exposed_at = new Date(now).toISOString();
      const started_at = began === now ? undefined : new Date(began).toISOString();
      return assignments.map(({ arm, revision }, i) => {
        return { cluster_id, unit_id: units[i], arm, revision, exposed_at, started_at, segments, covariates };
      });
    });
  }

  #track(name, clusterId, { unitId, value, id, at }) {
    const event = { id: idText(id ?? randomUUID()), name: idText(name), cluster_id: idText(clusterId) };
    if (isGiven(unitId)) event.unit_id = idText(unitId);
    if (isGiven(value)) event.value = number(value);
    if (Object.values(event).includes(null)) throw new TypeError(`An event's value is a finite number. ${ID_RULE}`);
    event.at = new Date(this.#time("at", at, Date.now())).toISOString();
    this.#addedSinceIdle = true;
    this.#events.add(1, () => [event]);
  }

  /** Otherwise `assignOne(session, video, { device: "tv" })` would lose its segment silently. */
  #options(method, options, known) {
    if (!isGiven(options)) return {};
    const stray = typeof options === "object" ? Object.keys(options).find((name) => !known.includes(name)) : "";
    if (stray === undefined) return options;
    const fault = stray ? `has no option named ${stray}` : "takes its options as an object";
    this.#warnOnce(`${method} ${fault}. They are ${known.join(", ")}.`, method);
    return typeof options === "object" ? options : {};
  }

  #time(name, value, now) {
    const time = isGiven(value) ? milliseconds(value, now) : now;
    if (time === null) this.#warnOnce(`${name} was not a time from 2000 up to a day ahead, so now was used instead.`);
    return time ?? now;
  }

  #warnOnce(message, kind = message) {
    if (this.#warned.has(kind)) return;
    this.#warned.add(kind);
    this.#report(new TypeError(message));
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
      const reply = await this.#endpoint.request(`${this.#route}/snapshot`, headers, this.#settings.timeoutMs);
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

function isGiven(value) {
  return value !== undefined && value !== null;
}

/** The attributes over the segments. As in JSON, one that is undefined is not there. */
function merged(segments, attributes) {
  if (!segments || !attributes) return attributes || segments || {};
  return { ...segments, ...Object.fromEntries(Object.entries(attributes).filter(([, value]) => value !== undefined)) };
}
