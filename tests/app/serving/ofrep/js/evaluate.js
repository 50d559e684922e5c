// Evaluates flags through the provider for servers, which asks for each, and the one for browsers, which asks for all.

import { json } from "node:stream/consumers";

import { OFREPProvider } from "@openfeature/ofrep-provider";
import { OFREPWebProvider } from "@openfeature/ofrep-web-provider";
import { OpenFeature as server } from "@openfeature/server-sdk";
import { OpenFeature as web } from "@openfeature/web-sdk";

const { url, key, flags, context } = await json(process.stdin);
const options = { baseUrl: url, headers: [["X-API-Key", key]], timeoutMs: 60_000 };

async function evaluate(sdk, provider) {
  await sdk.setContext(context);
  await sdk.setProviderAndWait(provider);
  const client = sdk.getClient();
  const found = [];
  for (const flag of flags) {
    const { value, reason, flagMetadata } = await client.getStringDetails(flag, "unset");
    found.push([value, reason, flagMetadata.reason, await client.getObjectValue(`${flag}:config`, { unset: 1 })]);
  }
  await sdk.close();
  return found;
}

const found = {
  server: await evaluate(server, new OFREPProvider(options)),
  web: await evaluate(web, new OFREPWebProvider({ ...options, cacheMode: "disabled" })),
};
console.log(JSON.stringify(found));
