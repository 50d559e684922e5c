// Exposures or events waiting to be sent: a bounded buffer, emptied in batches.

import { setTimeout as sleep } from "node:timers/promises";

import { failure } from "./http.js";

const REFUSED_CONTENT = [400, 413, 422];
const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 30_000;

/** Everything that is added ends up counted once: as sent, dropped or rejected. */
export class Outbox {
  buffered = 0;
  sent = 0;
  dropped = 0;
  rejected = 0;
  lastError = null;

  #endpoint;
  #route;
  #capacity;
  #batchSize;
  #timeoutMs;
  #report;
  #limit;
  #calls = [];
  #added = 0;
  #failures = 0;
  #resumeAt = 0;
  #request = null;
  #draining = false;

  constructor(endpoint, route, { bufferSize, batchSize, timeoutMs }, report) {
    this.name = route.split("/").at(-1);
    this.#route = route;
    this.#endpoint = endpoint;
    this.#capacity = bufferSize;
    this.#batchSize = this.#limit = Math.min(batchSize, Math.ceil(bufferSize / 2)); // send before dropping
    this.#timeoutMs = timeoutMs;
    this.#report = report;
  }

  /** One call's items, which `write` makes when they are sent. All are kept or none, and the oldest stay. */
  add(size, write) {
    if (this.buffered + size > this.#capacity) {
      this.dropped += size;
      return;
    }
    this.#calls.push({ size, write });
    this.#added += size;
    this.buffered += size;
    if (this.buffered >= this.#batchSize) this.sendWaiting();
  }

  /** Send what is waiting, and then any full batches, until a request fails. */
  async sendWaiting() {
    if (!this.buffered || this.#draining || performance.now() < this.#resumeAt) return;
    this.#draining = true;
    await sleep(0); // the caller's turn of the event loop does not pay for serialising
    const last = this.#added;
    while ((this.#waitsFor(last) || this.buffered >= this.#batchSize) && performance.now() >= this.#resumeAt) {
      await this.#send(this.#timeoutMs);
    }
    this.#draining = false;
  }

  /** Send what is waiting now, with retries. True if none of it is still waiting. */
  async flush(timeoutMs) {
    const [deadline, last] = [performance.now() + timeoutMs, this.#added];
    const left = () => Math.max(deadline - performance.now(), 0);
    while (this.#waitsFor(last)) {
      if (!left()) return false;
      // A long back-off must not use up the time: the server may be back already.
      const pause = Math.min(this.#resumeAt - performance.now(), timeoutMs / 4, left() / 2);
      if (pause > 0) await sleep(pause);
      await within(left(), this.#send(Math.min(this.#timeoutMs, left() + 1)));
    }
    return true;
  }

  /** Count what is left, and all that comes later, as dropped. */
  abandon() {
    this.dropped += this.buffered;
    this.#capacity = this.buffered = 0;
    this.#calls = [];
  }

  #waitsFor(last) {
    return this.#added - this.buffered < last;
  }

  /** One request at a time. Calls leave the buffer only once it is answered; the server ignores repeats. */
  #send(timeoutMs) {
    this.#request ??= this.#post(timeoutMs)
      .catch((error) => this.#backOff(error, 0))
      .finally(() => (this.#request = null));
    return this.#request;
  }

  async #post(timeoutMs) {
    const [calls, items] = this.#nextBatch();
    if (!calls) return;
    const [headers, body] = [{ "content-type": "application/json" }, JSON.stringify({ [this.name]: items })];
    const reply = await this.#endpoint.request(this.#route, headers, timeoutMs, body);
    if (reply.status === 200) {
      this.#removeBatch(calls, items.length, 0);
      this.#limit = Math.min(2 * this.#limit, this.#batchSize);
    } else if (!REFUSED_CONTENT.includes(reply.status)) {
      this.#backOff(failure(reply), 1000 * Number(reply.headers.get("retry-after")) || 0);
    } else if (calls > 1) {
      // A batch is stored whole or not at all, so halve it until the call at fault stands alone.
      this.#limit = items.length >> 1;
    } else {
      this.#removeBatch(calls, 0, items.length);
      this.#report(failure(reply));
    }
  }

  #nextBatch() {
    const items = [];
    let calls = 0;
    for (const { size, write } of this.#calls) {
      if (calls && items.length + size > this.#limit) break;
      for (const item of write()) items.push(item);
      calls += 1;
    }
    return [calls, items];
  }

  #removeBatch(calls, sent, rejected) {
    this.#failures = this.#resumeAt = 0;
    this.lastError = null;
    if (!this.#calls.length) return; // abandoned meanwhile
    this.#calls.splice(0, calls);
    this.buffered -= sent + rejected;
    this.sent += sent;
    this.rejected += rejected;
  }

  #backOff(error, atLeastMs) {
    if (!this.#failures) this.#report(error);
    const pause = Math.min(FIRST_PAUSE_MS * 2 ** this.#failures, LONGEST_PAUSE_MS) * (1 - Math.random() / 2);
    this.#resumeAt = performance.now() + Math.max(pause, Math.min(atLeastMs, LONGEST_PAUSE_MS));
    this.#failures += 1;
    this.lastError = String(error);
  }
}

/** Wait for `promise`, but no longer than `ms`. */
export async function within(ms, promise) {
  let timer;
  await Promise.race([promise, new Promise((resolve) => (timer = setTimeout(resolve, Math.min(ms, 2 ** 31 - 1))))]);
  clearTimeout(timer);
}
