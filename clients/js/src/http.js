// Requests to the server.

export class Endpoint {
  #base;
  #headers;

  constructor(url, apiKey) {
    if (!/^https?:\/\/[^@]+$/.test(url)) {
      throw new TypeError("url must be the server's address, such as http://127.0.0.1:8000");
    }
    if (typeof apiKey !== "string" || !/^[ -~]+$/.test(apiKey)) {
      throw new TypeError("apiKey must be the key alone, with no line break");
    }
    this.#base = new URL(`${String(url).replace(/\/+$/, "")}/v1/`);
    this.#headers = { authorization: `Bearer ${apiKey}` };
  }

  /** GET, or POST if there is a body. Redirects are not followed: they can turn a POST into a GET. */
  async request(route, headers, timeoutMs, body) {
    const response = await fetch(new URL(route, this.#base), {
      method: body === undefined ? "GET" : "POST",
      headers: { ...this.#headers, ...headers },
      body,
      redirect: "manual",
      signal: AbortSignal.timeout(Math.ceil(timeoutMs)),
    });
    return { status: response.status, headers: response.headers, text: await response.text() };
  }
}

export function failure({ status, text }) {
  return new Error(`HTTP ${status}: ${text.slice(0, 300)}`);
}
