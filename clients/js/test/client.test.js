import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";

import { Client } from "../src/index.js";
import { pick } from "../src/recipe.js";

const vectors = JSON.parse(readFileSync(new URL("../../../tests/data/assignment_vectors.json", import.meta.url)));
const everyone = { ...vectors.snapshot, slices: [[0, 2 ** 32]] };

/** A server whose faults the test chooses: `fault` returns a status, "hang", "cut", or nothing. */
async function stub(t, snapshot = everyone) {
  const state = { snapshot, stored: [], requests: [], fault: () => undefined };
  const server = createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray());
    const exposures = body.length ? JSON.parse(body)[request.url.split("/").at(-1)] : null;
    const etag = `"${state.snapshot.revision}"`;
    const status = state.fault(exposures) ?? (request.headers["if-none-match"] === etag ? 304 : 200);
    state.requests.push({ status, size: exposures?.length, at: performance.now() });
    if (status === "hang") return;
    if (status === "cut") return request.socket.destroy();
    if (status === 200 && exposures) state.stored.push(...exposures);
    response.writeHead(status, { etag, location: "/", ...(status === 429 && { "retry-after": "1" }) });
    response.end(status === 304 ? undefined : JSON.stringify(state.snapshot));
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  const clients = [];
  state.url = `http://127.0.0.1:${server.address().port}`;
  state.connect = async (options) => {
    const client = new Client({ url: state.url, apiKey: "key", experiment: "example", onError() {}, ...options });
    clients.push(client);
    await client.ready();
    return client;
  };
  t.after(async () => {
    await Promise.all(clients.map((client) => client.close(0)));
    server.close().closeAllConnections();
  });
  return state;
}

async function until(condition) {
  for (const deadline = performance.now() + 20_000; !condition(); await sleep(5)) {
    assert.ok(performance.now() < deadline, `never came true: ${condition}`);
  }
}

test("passes the shared vectors", async (t) => {
  const client = await (await stub(t, vectors.snapshot)).connect();
  for (const { cluster_id, unit_id, enrolled, arm } of vectors.cases) {
    const got = client.assignOne(cluster_id, unit_id);
    assert.deepEqual([got.arm, got.enrolled], [arm, enrolled]);
  }
});

test("never picks an arm of probability zero", () => {
  const cuts = [0, 2 ** 31, 2 ** 32, 2 ** 32];
  assert.deepEqual([0, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1].map((x) => pick(cuts, x)), [1, 1, 2, 2]);
});

test("integers mean their digits", async (t) => {
  const server = await stub(t);
  const client = await server.connect();
  assert.deepEqual(client.assign(0, [0, 42, 2n ** 53n + 1n]), client.assign("0", ["0", "42", "9007199254740993"]));
  await client.flush();
  assert.deepEqual(server.stored.slice(0, 3).map((e) => e.unit_id), ["0", "42", "9007199254740993"]);
});

test("bad ids get the default arm, are counted, and spare their neighbours", async (t) => {
  const client = await (await stub(t)).connect({ onError: () => assert.fail("a faulty handler") });
  const bad = ["", null, undefined, false, 42.5, 2 ** 53, "\ud800", "a\0b", "é".repeat(129), {}, Symbol()];
  for (const id of bad) {
    assert.deepEqual(client.assign("c", [id, "good"]).map((a) => a.enrolled), [false, true]);
    assert.equal(client.assignOne(id, "good").arm, "control");
  }
  assert.deepEqual([client.stats.invalid, client.stats.buffered], [2 * bad.length, bad.length]);
  assert.equal(client.assign("c", "video", null).length, 1);
  assert.deepEqual(client.assign("c", { [Symbol.iterator]: () => assert.fail("a faulty iterator") }), []);
});

test("configurations are frozen, and belong to their own arm", async (t) => {
  const snapshot = { ...everyone, arms: ["constructor", "low", "high"], configs: { high: { ladder: [1] } } };
  const client = await (await stub(t, snapshot)).connect();
  assert.equal(client.assignOne("42", "0").config, null);
  assert.throws(() => client.assignOne("0", "0").config.ladder.push(2), TypeError);
});

test("polls by ETag, and follows a change", async (t) => {
  const server = await stub(t);
  const client = await server.connect({ pollIntervalMs: 5 });
  await until(() => server.requests.some((request) => request.status === 304));
  server.snapshot = { ...everyone, revision: 2, status: "stopped", default_arm: 2 };
  await until(() => client.snapshot.revision === 2);
  const shipped = { arm: "high", probability: null, config: null, enrolled: false, revision: 2, reason: "shipped" };
  assert.deepEqual(client.assignOne("c", "u"), shipped);
  assert.equal(client.stats.buffered, 0);
});

test("keeps its snapshot when the next cannot be had or followed", async (t) => {
  const server = await stub(t);
  const client = await server.connect();
  const newer = [{ recipe: 3 }, { audience: { a: { $new: 1 } } }];
  for (const change of [...newer, { arm_cuts: [] }, { row_cuts: null }, { default_arm: 3 }, { configs: null }]) {
    server.snapshot = { ...everyone, revision: 2, ...change };
    assert.equal(await client.refresh(), false);
  }
  for (const fault of [401, 500, 302, "cut"]) {
    server.fault = () => fault;
    assert.equal(await client.refresh(), false);
  }
  assert.equal(client.assignOne("0", "0").arm, "high");
  assert.ok(client.stats.lastError);
});

test("gives control with no snapshot, or serves a saved one, and recovers", async (t) => {
  const server = await stub(t);
  server.fault = () => "hang";
  const client = await server.connect({ control: "baseline", timeoutMs: 50, pollIntervalMs: 5 });
  const restored = await server.connect({ snapshot: everyone, timeoutMs: 50 });
  assert.deepEqual([client.assignOne("0", "0").arm, restored.assignOne("0", "0").arm], ["baseline", "high"]);
  server.fault = () => undefined;
  await until(() => client.assignOne("0", "0").arm === "high");
});

test("sends full batches at once, and the rest on close", async (t) => {
  const server = await stub(t);
  const client = await server.connect({ batchSize: 4, flushIntervalMs: 60_000 });
  const segments = { device: "tv", broken: "" };
  client.assign("a", [1, 2], { segments });
  segments.device = "phone";
  client.assign("b", [1, 2]);
  client.assign("b", [3], { log: false });
  await until(() => client.stats.sent === 4);
  client.assign("c", [1]);
  assert.equal(await client.close(), true);
  assert.deepEqual(server.requests.slice(1).map((request) => request.size), [4, 1]);
  const { exposed_at, ...first } = server.stored[0];
  const { arm } = client.assignOne("a", 1);
  assert.deepEqual(first, { cluster_id: "a", unit_id: "1", arm, revision: 1, segments: { device: "tv" } });
  assert.ok(Math.abs(Date.parse(exposed_at) - Date.now()) < 60_000);
});

test("retries through faults, as slowly as the server asks", async (t) => {
  const server = await stub(t);
  const client = await server.connect({ flushIntervalMs: 5 });
  const faults = [429, "cut", 302];
  server.fault = () => faults.shift();
  client.assign("c", [1, 2, 3]);
  await until(() => client.stats.sent === 3);
  assert.equal(server.stored.length, 3);
  assert.ok(server.requests[2].at - server.requests[1].at >= 1000);
});

test("one refused call does not cost the others", async (t) => {
  const server = await stub(t);
  const client = await server.connect();
  server.fault = (exposures) => (exposures.some((e) => e.cluster_id === "13") ? 422 : undefined);
  for (let cluster = 0; cluster < 100; cluster++) client.assign(cluster, [1, 2]);
  assert.equal(await client.flush(20_000), true);
  assert.deepEqual([client.stats.sent, client.stats.rejected, server.stored.length], [198, 2, 198]);
});

test("the buffer is bounded, and every exposure is counted", async (t) => {
  const server = await stub(t);
  const client = await server.connect({ bufferSize: 10 });
  server.fault = () => "hang";
  for (let cluster = 0; cluster < 8; cluster++) client.assign(cluster, [1, 2]);
  assert.deepEqual([client.stats.buffered, client.stats.dropped], [10, 6]);
  assert.equal(await client.close(50), false);
  assert.equal(client.assignOne("0", "0").arm, "high");
  assert.deepEqual([client.stats.buffered, client.stats.dropped], [0, 17]);
});

test("a script that forgets to close still flushes, and ends", async (t) => {
  const server = await stub(t);
  const script = `
    import { Client } from ${JSON.stringify(new URL("../src/index.js", import.meta.url))};
    const client = new Client({ url: "${server.url}", apiKey: "key", experiment: "example" });
    await client.ready(20000);
    client.assign("c", [1, 2]);`;
  await promisify(execFile)(process.execPath, ["--input-type=module", "--eval", script], { timeout: 30_000 });
  assert.equal(server.stored.length, 2);
});

test("a process that goes on after beforeExit, as on AWS Lambda, keeps its client", async (t) => {
  const server = await stub(t);
  const script = `
    import { once } from "node:events";
    import { Client } from ${JSON.stringify(new URL("../src/index.js", import.meta.url))};
    const client = new Client({ url: "${server.url}", apiKey: "key", experiment: "example" });
    await client.ready(20000);
    for (const invocation of [1, 2, 3]) {
      client.assign("c", [invocation]);
      await once(process, "beforeExit");
      await new Promise((resume) => setTimeout(resume, 1));
    }`;
  await promisify(execFile)(process.execPath, ["--input-type=module", "--eval", script], { timeout: 30_000 });
  assert.deepEqual(server.stored.map((exposure) => exposure.unit_id), ["1", "2", "3"]);
});

test("a server that is down does not keep the process from ending", async (t) => {
  const server = await stub(t);
  server.fault = (exposures) => (exposures ? 503 : undefined);
  const script = `
    import { Client } from ${JSON.stringify(new URL("../src/index.js", import.meta.url))};
    const client = new Client({ url: "${server.url}", apiKey: "key", experiment: "example" });
    const flush = client.flush.bind(client);
    client.flush = () => flush(50);
    await client.ready(20000);
    client.assign("c", [1, 2]);`;
  const options = { timeout: 30_000 };
  const { stderr } = await promisify(execFile)(process.execPath, ["--input-type=module", "--eval", script], options);
  assert.match(stderr, /2 exposures unsent/);
});

test("attributes match as their JSON would", async (t) => {
  const audience = { joined: { $gte: "2026-01-01", $lt: "2026-02" }, device: "tv", id: "9007199254740993" };
  const client = await (await stub(t, { ...everyone, recipe: 2, audience })).connect();
  const attributes = { joined: new Date(Date.UTC(2026, 0, 5)), device: undefined, id: 2n ** 53n + 1n };
  assert.equal(client.assignOne("c", "u", { segments: { device: "tv" }, attributes }).reason, "assigned");
});

test("an unknown option is reported once, and costs no arm", async (t) => {
  const errors = [];
  const client = await (await stub(t)).connect({ onError: (error) => errors.push(error.message) });
  for (const unit of [1, 2]) assert.ok(client.assignOne("c", unit, { device: "tv" }).enrolled);
  client.track("stall", "c", "video-1");
  assert.equal(errors.length, 2);
  assert.match(errors[0], /no option named device.*segments/);
  assert.match(errors[1], /as an object.*unitId/);
});

test("unusable facts cost neither the arm nor the exposure", async (t) => {
  const server = await stub(t);
  const client = await server.connect();
  const covariates = { past: 1.5, plan: "pro", new: true, nan: NaN, list: [1], none: null };
  client.assign("c", ["u"], { covariates, startedAt: Date.now() / 1000, attributes: 7 });
  client.assign("c", ["v"], { covariates: 7, startedAt: new Date(Date.UTC(2026, 0)) });
  await client.flush();
  const [first, second] = server.stored;
  assert.deepEqual([first.covariates, first.started_at], [{ past: 1.5, plan: "pro", new: 1 }, undefined]);
  assert.deepEqual([second.covariates, second.started_at], [undefined, "2026-01-01T00:00:00.000Z"]);
});

test("events keep their ids through retries, and have a buffer of their own", async (t) => {
  const server = await stub(t);
  const client = await server.connect({ bufferSize: 4 });
  const attempts = [];
  server.fault = (events) => (events && attempts.push(events) === 1 ? "cut" : undefined);
  for (const bad of [{ unitId: 1.5 }, { value: "3" }, { value: Infinity }, { id: "" }]) client.track("stall", "c", bad);
  for (let unitId = 0; unitId < 6; unitId++) client.track("stall", "c", { unitId, value: 0 });
  await until(() => attempts.length);
  client.assign("c", [1]);
  assert.equal(await client.flush(20_000), true);
  const { invalid, eventsSent, eventsDropped, sent } = client.stats;
  assert.deepEqual([invalid, eventsSent, eventsDropped, sent], [4, 4, 2, 1]);
  const events = server.stored.filter((item) => item.name);
  assert.deepEqual([events.slice(0, 2), new Set(events.map(({ id }) => id)).size], [attempts[0], 4]);
});

test("bad options are refused at once", () => {
  const good = { url: "http://127.0.0.1:8000", apiKey: "key", experiment: "example" };
  for (const bad of [{ url: "127.0.0.1" }, { apiKey: "key\n" }, { batchSize: 0 }, { pollInterval: 5 }]) {
    assert.throws(() => new Client({ ...good, ...bad }), new RegExp(Object.keys(bad)[0]));
  }
});
